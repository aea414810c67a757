"""When a solver stops, whether it has then succeeded, and how to say so."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple

import torch
from torch import Tensor

from snvrg.objectives.objective import Objective
from snvrg.solvers.runaway import LONG_STEP, runs_off
from snvrg.solvers.snapshot import Snapshot

if TYPE_CHECKING:
    from snvrg.solvers.solver import Solver

Status = Literal["converged", "budget", "stalled", "non_finite", "no_minimum", "stopped"]
MESSAGES = {
    "converged": "The full gradient has passed the stopping test.",
    "solved": "The loss is as low as the dtype can tell. For a smaller gradient, or to be sure "
    "that a minimum exists, use float64.",
    "budget": "The budget was spent before a full pass showed convergence. Raise {budget}.",
    "stalled": "Neither the loss nor its gradient falls any more, though the gradient is not zero. "
    "The loss may have a kink here, or a wall behind which it is not finite, or too few digits.",
    "non_finite": "The loss or its gradient is not finite. Look for NaN, infinity or huge values "
    "in the data, or start from smaller weights.",
    "no_minimum": "The loss has no minimum here: it does not rise as the weights run off to "
    "infinity. Separable classes do that, and need {penalty}. On a plateau, start elsewhere.",
    "stopped": "The callback stopped it.",
}

GRADIENT, FALL = 1e-6, 1e-7
"""The default test: of the gradient's norm, and of the share of the loss that is left to gain."""
SHORT_STEP = 1e-6
"""Of the weights' norm. A step to the minimum that is no longer passes the default test too."""
VANISHED = {torch.float32: 1e-16, torch.float64: 1e-20}
"""Of the loss's unit. Toward a flat minimum of zero, the steps never become a small share."""


def message(status: Status, success: bool, *, budget: str, penalty: str) -> str:
    """`budget` and `penalty` are what the caller's user would have to change."""
    if success and status != "converged":
        return MESSAGES["solved"]
    return MESSAGES[status].format(budget=budget, penalty=penalty)


class Record(NamedTuple):
    passes: float
    loss: float
    grad_norm: float


Watch = Callable[[Record, Tensor], bool]


class Tolerances(NamedTuple):
    """What counts as converged. With neither `gradient` nor `fall`, the default test applies.

    Attributes:
        gradient: on the gradient's norm. It suffices by itself.
        fall: on the fall of the loss that the next step promises.
        entry: on each entry of the gradient, alike or one for each. It must hold with `fall`.
    """

    gradient: float | None = None
    fall: float | None = None
    entry: float | Tensor = math.inf


DEFAULT_TEST = Tolerances()


@dataclass
class PassLog:
    """What the rule remembers of earlier passes. A solver saves it with its own state.

    Attributes:
        iterations: from one full pass to the next is a solver's `iteration_share` of one.
        unit: of the loss, if that is small. It follows from the first loss.
        promised: the fall that the last pass promised.
        small_norms: those of the gradients that were small while the step was not.
    """

    iterations: float = -1
    unit: float | None = None
    promised: float = 0.0
    small_norms: list[float] = field(default_factory=list)


class StoppingRule:
    """It goes by the gradient, by the step that a solver would still take, and by its promise.

    Args:
        has_minimum: whether that is known, so that no pass is spent on finding out.
        watch: is told of each full pass, and may say to stop.
        least_start_loss: a result below it needs no pass to show that the start was no better.

    Attributes:
        hand_over_at: the passes after which a solver counts as stalled, so that another goes on.
    """

    def __init__(
        self,
        tolerances: Tolerances = DEFAULT_TEST,
        *,
        max_passes: float = math.inf,
        max_iterations: float = math.inf,
        has_minimum: bool = False,
        watch: Watch | None = None,
        least_start_loss: float = -math.inf,
    ) -> None:
        self.least_start_loss = least_start_loss
        self.tolerances = tolerances
        self.max_passes = max_passes
        self.hand_over_at = math.inf
        self.log = PassLog()
        self.max_iterations = max_iterations
        self._has_minimum = has_minimum
        self._watch = watch

    @property
    def largest_gradient(self) -> float:
        """No point with a larger norm has converged."""
        if self.tolerances.gradient is not None:
            return self.tolerances.gradient
        if self.tolerances.fall is not None:
            return math.inf
        return GRADIENT * (self.log.unit or 1)

    def learn_units(self, magnitude: float) -> None:
        """From the mean absolute value of the first losses."""
        if self.log.unit is None and magnitude > 0:
            self.log.unit = min(1.0, 10 * magnitude)

    def accepts(self, snapshot: Snapshot) -> bool:
        """Whether the gradient's norm alone shows convergence."""
        return snapshot.grad_norm <= (self.tolerances.gradient or 0)

    def affords(self, objective: Objective, passes: int) -> bool:
        most = (self.max_passes - passes) * (objective.size or 0)
        return self.log.iterations < self.max_iterations and objective.gradient_evaluations <= most

    def check(self, solver: "Solver") -> Status | None:
        """After each full pass: the reason to stop, if there is one."""
        best = solver.best
        assert best is not None
        self.log.iterations += solver.iteration_share if self.log.iterations >= 0 else 1
        record = Record(solver.passes, best.loss, best.grad_norm)
        told_to_stop = self._watch is not None and self._watch(record, best.x)
        if self.accepts(best):
            return "converged"
        if told_to_stop:
            return "stopped"
        if best.grad_norm <= self.largest_gradient:
            if self._little_is_left(solver, best):
                return "converged"
            if self._gradient_keeps_falling(best) and self._runs_off(solver):
                return "no_minimum"
        if solver.idle >= 2 and self.tolerances.gradient != 0 and _rounding_hides_the_rest(solver):
            return "stalled"
        if self.log.iterations >= self.max_iterations:
            return "budget"
        if solver.is_stuck or solver.passes >= self.hand_over_at:
            return "stalled"
        return None

    def verdict(self, solver: "Solver", status: Status) -> tuple[Status, bool]:
        """Once a solver has stopped: its final status, and whether it is at a solution."""
        if status in ("non_finite", "stopped"):
            return status, False
        if self._losses_have_vanished(solver):
            return "converged", True
        if status == "no_minimum":
            return status, False
        if status != "converged" and not _rounding_hides_the_rest(solver):
            return status, False
        if not self._has_minimum and (solver.is_on_a_plateau or self._runs_off(solver)):
            return "no_minimum", False
        return status, True

    def _little_is_left(self, solver: "Solver", best: Snapshot) -> bool:
        fall, length = solver.remaining()
        if self.tolerances.fall is None:
            share = FALL
            if solver.has_hessian:  # a thousandth then costs one more step at most
                share = max(FALL / 1000, torch.finfo(best.x.dtype).eps)
            return fall <= share * best.magnitude or length <= SHORT_STEP
        # A promise that still grows comes from a solver that is only finding flat directions.
        is_reliable = solver.has_hessian or fall <= self.log.promised
        self.log.promised = fall
        are_small = bool((best.gradient.abs() <= self.tolerances.entry).all())
        left = max(fall, solver.overlooked_fall)
        return is_reliable and left <= self.tolerances.fall and are_small

    def _losses_have_vanished(self, solver: "Solver") -> bool:
        """And not because the weights run off. It stops no solver, as tiny targets look alike."""
        best = solver.best
        assert best is not None
        if best.grad_norm > self.largest_gradient:
            return False
        share = best.magnitude / (self.log.unit or 1)
        if share <= VANISHED[best.x.dtype] and best.x.norm() < solver.start.norm():
            return True
        is_rounding = share <= max(
            VANISHED[best.x.dtype], (10 * torch.finfo(best.x.dtype).eps) ** 2
        )
        return is_rounding and solver.remaining().length < LONG_STEP

    def _gradient_keeps_falling(self, best: Snapshot) -> bool:
        """At every fourth small gradient of the default test: whether it has halved over those."""
        if self.tolerances.fall is not None:
            return False
        norms = self.log.small_norms
        norms.append(best.grad_norm)
        return len(norms) % 4 == 0 and norms[-1] < norms[-4] / 2

    def _runs_off(self, solver: "Solver") -> bool:
        all_decay = bool((torch.as_tensor(solver.weight_decay) > 0).all())
        return not (all_decay or self._has_minimum) and runs_off(solver)


def _rounding_hides_the_rest(solver: "Solver") -> bool:
    """In the loss, or in the weights."""
    best = solver.best
    assert best is not None
    fall, length = solver.remaining()
    return fall <= 4 * best.rounding or length <= 100 * torch.finfo(best.x.dtype).eps
