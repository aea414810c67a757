"""How good is the estimate? Measured on a look ahead that is then undone."""

import copy
import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from snvrg.optim.base import VarianceReducedOptimizer
from snvrg.optim.neon import SNVRGNeon
from snvrg.optim.randomness import Purpose, generator
from snvrg.optim.sampler import draw
from snvrg.optim.solvers.auto import Auto
from snvrg.optim.vectors import Vector, entries, flatten
from snvrg.training.module import OptimizationModule

PROBES = 16
"""Positions measured in one loop. Each takes a full gradient."""
MINIBATCHES = 8
LONGEST_LOOP = 4096


def estimator_errors(module: OptimizationModule) -> list[dict[str, Any]]:
    """‖v − ∇F(x)‖² along the next outer loop, beside that of a minibatch of equal cost.

    The minibatch has as many samples as an average step of that loop has gradient evaluations.
    """
    optimizer = module.optimizer
    if not isinstance(optimizer, VarianceReducedOptimizer | Auto) or isinstance(
        optimizer, SNVRGNeon
    ):
        return []
    with _undone(module):
        return _along_a_loop(module)


def _next_loop(module: OptimizationModule) -> dict[int, tuple[int, int]]:
    """For each of its steps, the level and the cost."""
    optimizer, first = module.optimizer, module.progress.step
    if isinstance(optimizer, Auto):  # it knows a loop only once it has begun it
        with _undone(module):
            while not optimizer.status and not (
                module.progress.step > first and _has_just_begun(optimizer)
            ):
                module.step_unseen()
            if optimizer.status:
                return {}
            schedule, start = optimizer.schedule, module.progress.step - 1
            reuses = optimizer.attempt.snapshot and optimizer.attempt.snapshot.slopes
        levels = map(schedule.level, range(schedule.steps_per_loop))
        return {
            step: (level, schedule.batch_sizes[level] * (2 if level > bool(reuses) else 1))
            for step, level in enumerate(levels, start)
        }
    schedule = optimizer.schedule

    def next_restart(step: int) -> int | None:
        return next((s for s in range(step, step + LONGEST_LOOP) if schedule.level(s) == 0), None)

    start = next_restart(first) or first
    return {
        step: (level := schedule.level(step), schedule.batch_size(step) * (2 if level else 1))
        for step in range(start, next_restart(start + 1) or start + 4 * PROBES)
    }


def _has_just_begun(solver: Auto) -> bool:
    return solver.attempt.loop is not None and solver.attempt.loop.position == 1


def _along_a_loop(module: OptimizationModule) -> list[dict[str, Any]]:
    progress, size = module.progress, len(module.assembly.data.train)
    if not (loop := _next_loop(module)):
        return []
    spent, start = progress.grad_evals, min(loop)
    batch_size = min(size, round(sum(cost for _, cost in loop.values()) / len(loop)))
    # An odd stride meets every place in the inner loops, whose lengths are mostly powers of two.
    probed, rows = list(loop)[:: -(-len(loop) // PROBES) | 1], []
    trained = [p for p in module.model.parameters() if p.requires_grad]

    def probe(estimate: Vector) -> None:
        if (step := progress.step) not in probed:
            return
        truth, random = (
            module.measurer.gradient(None),
            generator(module.settings.seed, Purpose.DIAGNOSTIC, step),
        )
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
        module.step_unseen()
    return rows


@contextmanager
def _undone(module: OptimizationModule) -> Iterator[None]:
    """Restore what a checkpoint would."""
    module.modes.train()
    weights, state = copy.deepcopy((module.model.state_dict(), module.optimizer.state_dict()))
    counters = dataclasses.asdict(module.progress)
    try:
        yield
    finally:
        module.optimizer.observer = None
        module.model.load_state_dict(weights)
        module.optimizer.load_state_dict(state)
        vars(module.progress).update(counters)
