"""MARS, against a transcription of its authors' description."""

import numpy as np
import pytest

from snvrg.errors import UserError
from snvrg.training.methods.base import Setup

import contract
from helpers import settings_of


@pytest.mark.parametrize(("gamma", "exact"), [(0.5, False), (0.5, True), (0, True)])
def test_it_follows_the_equations(gamma, exact):
    given = {"gamma": gamma, "exact": exact, "lr": 0.3, "batch_size": 4, "weight_decay": 0.1}
    method = settings_of(
        "optimizer=mars", *(f"optimizer.{k}={v}" for k, v in given.items())
    ).optimizer
    model, sampler = contract.network(), method.sampler(contract.SIZE, 0)
    optimizer, x = method.build(Setup(model, contract.SIZE, 0, None)), contract.point(model)
    optimizer.check_batches, m, v, before, last, clipped = False, 0, 0, None, None, []
    for t in range(1, 13):
        batch = sampler.batch(t - 1)
        contract.train(model, optimizer, [(contract.X[batch], contract.Y[batch])])
        c = g = contract.gradient(x, batch)
        if t > 1:
            c = g + gamma * 0.95 / 0.05 * (
                g - (contract.gradient(before, batch) if exact else last)
            )
        clipped.append(np.linalg.norm(c) > 1)
        c = c / max(1, np.linalg.norm(c))
        m, v = 0.95 * m + 0.05 * c, 0.99 * v + 0.01 * c**2
        before, last = x, g
        x = x - 0.3 * (m / (1 - 0.95**t) / (np.sqrt(v / (1 - 0.99**t)) + 1e-8) + 0.1 * x)
    assert np.allclose(contract.point(model), x, rtol=0, atol=1e-4)
    assert not gamma or (any(clipped) and not all(clipped))
    assert optimizer.gradient_evaluations == 4 * (23 if gamma and exact else 12)
    assert method.weight_decay_in_loss == 0  # it is not in the loss


def test_a_setting_that_it_would_ignore_is_refused():
    with pytest.raises(UserError, match=r"optimizer\.decoupled_decay is not a setting"):
        settings_of("optimizer=mars", "optimizer.decoupled_decay=0.1")
