"""When `minimize` stops, and whether it has then succeeded."""

from collections.abc import Callable

import numpy as np
import torch

from snvrg.solvers.snapshot import take_snapshot
from snvrg.solvers.solver import Record, Solver, Status

Watch = Callable[[Record, torch.Tensor], bool]
GRADIENT, FALL = 1e-6, 1e-7
"""The default test: of the gradient's norm, and of the share of the loss that is left to gain."""
LONG_STEP = 2e-3
"""Of the weights' norm. A step to the minimum that is longer may be one of an endless row."""


class Judge:
    """It goes by the step that a solver would still take, and by the fall which that promises.

    Args:
        tolerance: the user's, which the solvers test themselves, or `None` for the default test.
        watch: is told of each full pass, and may say to stop.
    """

    def __init__(self, tolerance: float | None, max_evaluations: float, watch: Watch) -> None:
        self._tolerance, self._max_evaluations, self._watch = tolerance, max_evaluations, watch
        self._unit: float | None = None
        self._small: list[float] = []  # the gradient's norms in a row that passed the test
        self.hand_over_at = float("inf")

    def __call__(self, solver: Solver, idle: int) -> Status | None:
        best = solver.best
        assert best is not None
        if self._watch(Record(solver.passes, best.loss, best.grad_norm), best.x):
            return "stopped"
        self._unit = self._unit or min(1.0, 10 * (solver.first_magnitude or 1))
        if self._tolerance is None and best.grad_norm <= GRADIENT * self._unit:
            fall, length = _left(solver)
            if fall <= FALL * best.magnitude or length <= GRADIENT:
                return "converged"
            self._small.append(best.grad_norm)
            falling = len(self._small) % 4 == 0 and self._small[-1] < self._small[-4] / 2
            if falling and self.runs_off(solver):
                return "no_minimum"
        if idle >= 2 and self._tolerance != 0 and is_as_low_as_can_be(solver):
            return "stalled"
        return "stalled" if solver.passes >= self.hand_over_at else None

    def runs_off(self, solver: Solver) -> bool:
        """Whether the loss is no higher far along that step. If in doubt, it spends a pass."""
        best = solver.best
        assert best is not None
        objective, length = solver.objective, _left(solver)[1]
        if (
            not may_run_off(solver)
            or objective.gradient_evaluations + solver.size > self._max_evaluations
        ):
            return False
        far = best.x + solver.step_to_minimum() * max(10, 1 / length)
        there = take_snapshot(objective, far, np.arange(solver.size), solver.weight_decay)[0]
        solver.layout.load(best.x)
        return best.rise_to(there) <= 0


def may_run_off(solver: Solver) -> bool:
    decays = bool((torch.as_tensor(solver.weight_decay) > 0).all())
    return not decays and _left(solver)[1] >= LONG_STEP


def is_as_low_as_can_be(solver: Solver) -> bool:
    """Whether rounding hides what is left, in the loss or in the weights."""
    best = solver.best
    assert best is not None
    fall, length = _left(solver)
    return fall <= 4 * best.rounding or length <= 100 * torch.finfo(best.x.dtype).eps


def _left(solver: Solver) -> tuple[float, float]:
    """The fall that is promised, and the step's length as a share of the weights' norm."""
    best = solver.best
    assert best is not None
    step, gradient, x = (
        v.cpu().double() for v in (solver.step_to_minimum(), best.gradient, best.x)
    )
    return abs(float(gradient @ step)) / 2, float((step.norm() / x.norm()).nan_to_num(0))
