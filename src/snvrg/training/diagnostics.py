"""How good is the estimate? Measured on a look ahead that is then undone."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from snvrg.optim.randomness import Purpose, generator
from snvrg.optim.sampler import draw
from snvrg.optim.vectors import Vector, entries, flatten
from snvrg.training.loop import TrainingModule

PROBES = 16
"""Positions measured in one loop. Each takes a full gradient."""
MINIBATCHES = 8


def estimator_errors(module: TrainingModule) -> list[dict[str, Any]]:
    """‖v − ∇F(x)‖² along the next outer loop, beside that of a minibatch of equal cost.

    The minibatch has as many samples as an average step of that loop has gradient evaluations.
    """
    if not module.stepper.has_estimate:
        return []
    with _undone(module):
        loop = module.stepper.next_loop(module.take_next_step)
    with _undone(module):
        return _along(loop, module) if loop else []


def _along(loop: dict[int, tuple[int, int]], module: TrainingModule) -> list[dict[str, Any]]:
    progress, size = module.progress, len(module.parts.data.train)
    spent, start = progress.grad_evals, min(loop)
    batch_size = min(size, round(sum(cost for _, cost in loop.values()) / len(loop)))
    # An odd stride meets every place in the inner loops, whose lengths are mostly powers of two.
    probed, rows = list(loop)[:: -(-len(loop) // PROBES) | 1], []
    trained = [p for p in module.model.parameters() if p.requires_grad]

    def probe(estimate: Vector) -> None:
        if (step := progress.step) not in probed:
            return
        truth = module.measurer.gradient(None)
        random = generator(module.settings.seed, Purpose.DIAGNOSTIC, step)
        batches = (draw(random, size, batch_size) for _ in range(MINIBATCHES))
        errors = [
            float((module.measurer.gradient(batch) - truth).square().sum()) for batch in batches
        ]
        ours = flatten(entries(estimate, trained))
        rows.append(
            {
                "grad_evals": spent,
                "position": step - start,
                "level": loop[step][0],
                "estimator_error": float((ours - truth).square().sum()),
                "minibatch_error": float(np.mean(errors)),
                "minibatch_size": batch_size,
            }
        )

    module.optimizer.observer = probe
    for _ in range(progress.step, probed[-1] + 1):
        module.take_next_step()
    return rows


@contextmanager
def _undone(module: TrainingModule) -> Iterator[None]:
    """Restore what a checkpoint would."""
    module.modes.train()
    weights, state = copy.deepcopy((module.model.state_dict(), module.optimizer.state_dict()))
    counters, scheduled = dict(vars(module.progress)), module.step_sizes.scheduled
    try:
        with module.objective.uncounted():
            yield
    finally:
        module.optimizer.observer = None
        module.model.load_state_dict(weights)
        module.optimizer.load_state_dict(state)
        module.step_sizes.restore(scheduled)
        vars(module.progress).update(counters)
