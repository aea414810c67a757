"""When `minimize` stops, and whether it has then succeeded."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from snvrg.objectives.objective import Objective
from snvrg.solvers.snapshot import take_snapshot
from snvrg.solvers.solver import Record, Solver, Status

Watch = Callable[[Record, torch.Tensor], bool]
GRADIENT, FALL = 1e-6, 1e-7
"""The default test: of the gradient's norm, and of the share of the loss that is left to gain."""
BOUND_FALL = 100
LONG_STEP = 2e-3
"""Of the weights' norm. A step to the minimum that is longer may be one of an endless row."""


class Goal(NamedTuple):
    """When to stop. With neither a tolerance nor a bound, the default test applies.

    Attributes:
        tolerance: on the gradient's norm. The solvers test it themselves.
        bound: on each entry of the gradient, and on `BOUND_FALL` times the fall that is left.
        has_minimum: whether that is known, so that no pass is spent on finding out.
        max_iterations: an iteration leads from one full pass to the next.
    """

    max_passes: float = math.inf
    tolerance: float | None = None
    bound: float | None = None
    has_minimum: bool = False
    max_iterations: float = math.inf


class Judge:
    """It goes by the step that a solver would still take, and by the fall which that promises.

    Args:
        watch: is told of each full pass, and may say to stop.
    """

    def __init__(self, goal: Goal, watch: Watch) -> None:
        self._goal, self._watch = goal, watch
        self._unit: float | None = None
        self._small: list[float] = []  # the gradient's norms in a row that passed the test
        self._promised = 0.0
        self.hand_over_at, self.iterations = math.inf, -1

    def __call__(self, solver: Solver, idle: int) -> Status | None:
        best = solver.best
        assert best is not None
        self.iterations += 1
        if self._watch(Record(solver.passes, best.loss, best.grad_norm), best.x):
            return "stopped"
        self._unit = self._unit or min(1.0, 10 * (solver.first_magnitude or 1))
        if (bound := self._goal.bound) is not None:
            if self._is_within(bound, solver):
                return "converged"
        elif self._goal.tolerance is None and best.grad_norm <= GRADIENT * self._unit:
            fall, length = _left(solver)
            # With a Hessian, a thousandth of that costs one more step at most.
            share = max(FALL / 1000, torch.finfo(best.x.dtype).eps) if solver.has_hessian else FALL
            if fall <= share * best.magnitude or length <= GRADIENT:
                return "converged"
            self._small.append(best.grad_norm)
            falling = len(self._small) % 4 == 0 and self._small[-1] < self._small[-4] / 2
            if falling and self.runs_off(solver):
                return "no_minimum"
        if idle >= 2 and self._goal.tolerance != 0 and is_as_low_as_can_be(solver):
            return "stalled"
        if self.iterations >= self._goal.max_iterations:
            return "budget"
        return "stalled" if solver.passes >= self.hand_over_at else None

    def _is_within(self, bound: float, solver: Solver) -> bool:
        """A promise that still grows comes from a solver that is only finding flat directions."""
        assert solver.best is not None
        earlier, self._promised = self._promised, _left(solver)[0]
        holds = solver.has_hessian or self._promised <= earlier
        largest = max(float(solver.best.gradient.abs().max()), BOUND_FALL * self._promised)
        return holds and largest <= bound

    def runs_off(self, solver: Solver) -> bool:
        """Whether the loss is no higher far along that step. If in doubt, it spends a pass."""
        best = solver.best
        assert best is not None
        if not (self.may_run_off(solver) and self.affords(solver.objective, 1)):
            return False
        far = best.x + solver.step_to_minimum() * max(10, 1 / _left(solver)[1])
        there = take_snapshot(solver.objective, far, np.arange(solver.size), solver.weight_decay)[0]
        solver.layout.load(best.x)
        return best.rise_to(there) <= 0

    def may_run_off(self, solver: Solver) -> bool:
        decays = bool((torch.as_tensor(solver.weight_decay) > 0).all())
        return not (decays or self._goal.has_minimum) and _left(solver)[1] >= LONG_STEP

    def affords(self, objective: Objective, passes: int) -> bool:
        left = (self._goal.max_passes - passes) * (objective.size or 0)
        within = self.iterations < self._goal.max_iterations
        return within and objective.gradient_evaluations <= left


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
