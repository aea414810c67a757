from dataclasses import astuple

import numpy as np
import pytest
import torch
from scipy import special
from sklearn.metrics import log_loss
from torch.autograd.functional import hessian, jacobian

from snvrg.components import Target
from snvrg.models import losses
from snvrg.models.penalty import NonconvexPenalty

from helpers import ROOT, config_of

RESIDUALS = np.array([-9.0, -1.5, -1e-3, 0.0, 0.4, 2.0])


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (losses.squared, RESIDUALS**2 / 2),
        (losses.auto, RESIDUALS**2 / 2),
        (losses.huber, special.huber(1.0, RESIDUALS)),
        (losses.tukey, 4.685**2 / 6 * (1 - (1 - (RESIDUALS / 4.685) ** 2).clip(0) ** 3)),
    ],
)
def test_losses_of_residuals_never_broadcast(loss, expected):
    targets = torch.arange(6.0).double()
    outputs = (targets + torch.tensor(RESIDUALS))[:, None]
    assert loss(outputs, targets).item() == pytest.approx(expected.mean(), rel=1e-12)


def test_losses_of_classes():
    scores, labels = torch.randn(7, 2).double(), torch.tensor([0, 1, 1, 0, 1, 0, 0])
    margins = ((scores[:, 1] - scores[:, 0]) * (2 * labels - 1)).numpy()
    assert losses.sigmoid(scores, labels).item() == pytest.approx(special.expit(-margins).mean())
    assert losses.auto(scores, labels).item() == pytest.approx(log_loss(labels, scores.softmax(1)))
    one_hot = np.square(scores.numpy() - np.eye(2)[labels]).mean() / 2
    assert losses.squared(scores, labels).item() == pytest.approx(one_hot)


def test_the_mean_is_over_the_tokens_that_are_not_skipped():
    scores, labels = torch.randn(2, 3, 5).double(), torch.tensor([[1, 4, 0], [2, -100, -100]])
    expected = torch.nn.functional.cross_entropy(scores.flatten(0, 1), labels.flatten())
    for layout in (scores, scores.transpose(1, 2)):
        assert losses.cross_entropy(layout, labels).item() == pytest.approx(expected.item())


@pytest.mark.parametrize(
    "name", sorted({p.stem for p in ROOT.glob("conf/loss/*")} - {"auto", "model"})
)
def test_a_kernel_and_the_declared_properties_are_those_of_the_mean(name):
    given = Target.of("loss", config_of(f"loss={name}"))
    kind = given.callable if isinstance(given.callable, type) else type(given.callable)
    loss, curvatures = kind(**given.arguments), []
    for output in torch.linspace(-7, 7, 57, dtype=torch.float64).add(0.01).requires_grad_():
        if loss.of_classes:
            value = loss(torch.stack([0 * output, output])[None], torch.tensor([1]))
            p = output.sigmoid().item()
            found, factor = loss.kernel(p, np.log(p), sum(astuple(loss))), 1 - p
        else:
            value = loss(output[None], torch.tensor([0.5]).double())
            found, factor = loss.kernel(output.item(), 0.5, sum(astuple(loss))), 1
        (derivative,) = torch.autograd.grad(value, output, create_graph=True)
        assert (found[0], found[1] * factor) == pytest.approx((value.item(), derivative.item()))
        curvatures.append(torch.autograd.grad(derivative, output)[0].item())
    assert (min(curvatures) >= 0) == loss.convex
    assert 0.9 * loss.smoothness < max(map(abs, curvatures)) <= loss.smoothness


@pytest.mark.parametrize("width", [1, 4])
def test_the_closed_forms_of_cross_entropy_are_autograds(width):
    loss, scores = losses.cross_entropy, 5 * torch.randn(6, width).double()
    labels = torch.arange(6) % max(2, width)

    def each(scores):
        whole = torch.nn.functional.pad(scores, (1, 0)) if width == 1 else scores
        return torch.nn.functional.cross_entropy(whole, labels, reduction="none")

    gradients = jacobian(lambda s: each(s).sum(), scores)
    hessians = torch.einsum("iaib->iab", hessian(lambda s: each(s).sum(), scores))
    expected = each(scores), gradients, torch.einsum("iaa->i", hessians)
    torch.testing.assert_close(tuple(loss.derivatives(scores, labels, True)), expected)
    diagonal, vector = loss.second_derivatives(scores)
    outer = 0 if vector is None else vector[:, :, None] * vector[:, None]
    torch.testing.assert_close(diagonal.diag_embed() - outer, hessians)
    if width > 1:
        written = scores.numpy().copy()
        assert loss.mean_in_place(written, labels.numpy()) == pytest.approx(each(scores).mean())
        assert written == pytest.approx(gradients.numpy() / 6)


def test_the_penaltys_three_forms_agree():
    penalty, x = NonconvexPenalty(0.3), torch.linspace(-3, 3, 13, dtype=torch.float64)
    value, gradient, diagonal = penalty.derivatives(x, 2)
    written = np.empty(13)
    assert penalty.kernel(x.numpy(), written, 0.3) == pytest.approx(value.item())
    assert penalty.value([x]).item() == pytest.approx(value.item())
    torch.testing.assert_close(gradient, 2 * torch.from_numpy(written))
    torch.testing.assert_close(gradient, 2 * jacobian(lambda w: penalty.value([w]), x))
    torch.testing.assert_close(diagonal, 2 * hessian(lambda w: penalty.value([w]), x).diag())
    assert diagonal.abs().max() == 2 * penalty.smoothness
