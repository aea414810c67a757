"""What the solvers share: an objective, a reason to stop, and a state that can be saved."""

import math
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from snvrg.compat import without_profiling
from snvrg.objectives.backend import Value
from snvrg.objectives.objective import Objective
from snvrg.optim.checks import non_negative
from snvrg.optim.stepping import Step, Stepper, stepper_for
from snvrg.solvers.preconditioner import Factor, Preconditioner, Secants
from snvrg.solvers.snapshot import Snapshot

Status = Literal["converged", "budget", "stalled", "non_finite", "no_minimum", "stopped"]
REASONS: dict[Status, str] = {
    "converged": "The full gradient's norm is within the tolerance.",
    "budget": "The budget was spent before a check found the gradient's norm within the tolerance.",
    "stalled": "Neither the loss nor its gradient falls any more. The tolerance may be too fine "
    "for the dtype (try float64), or the loss may have a kink here, or no lower bound.",
    "non_finite": "The loss or its gradient is not finite. Look for NaN or infinity in the data, "
    "or start from smaller weights.",
    "no_minimum": "The loss has no minimum here: it does not rise as the weights run off to "
    "infinity. Separable classes do that, and need a weight_decay. On a plateau, start elsewhere.",
    "stopped": "The callback stopped it.",
}


class Record(NamedTuple):
    passes: float
    loss: float
    grad_norm: float


class Solver(torch.optim.Optimizer):
    """It minimises the objective plus weight_decay/2·‖x‖², and chooses its own batches and steps.

    Attributes:
        status: why it has stopped, if it has.
        best: the lowest point at which it has evaluated all samples.
        judge: may stop it after a full pass, given the number of those without any progress.
            Whoever sets one has examined the objective.
        first_magnitude: that of the first snapshot, which shows the loss's units.
    """

    has_hessian = False  # whether `step_to_minimum` rests on it
    _saved: ClassVar[tuple[str, ...]] = ("steps", "status", "best", "x")
    _on_host: ClassVar[tuple[str, ...]] = ()  # in float64, which a Mac's GPU lacks
    _kinds: ClassVar[tuple[type, ...]] = (Snapshot, Preconditioner, Factor, Secants)

    def __init__(
        self,
        objective: Objective,
        weight_decay: float | Tensor = 0.0,
        tolerance: float = 1e-6,
        seed: int = 0,
    ) -> None:
        non_negative(weight_decay=float(torch.as_tensor(weight_decay).min()), tolerance=tolerance)
        self.objective, self.layout = objective, objective.per_sample.layout
        super().__init__(self.layout.parameters, {})
        self.size = objective.size or 0
        self.weight_decay, self.tolerance, self.seed = weight_decay, tolerance, seed
        self.status: Status | None = None
        self.best: Snapshot | None = None
        self.steps, self.x = 0, self.layout.read()
        self.start = self.x
        self.judge: Callable[[Any, int], Status | None] | None = None
        self.first_magnitude: float | None = None

    @property
    def passes(self) -> float:
        return self.objective.gradient_evaluations / self.size

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take a step, and return the loss that it last measured."""
        if closure:
            closure()  # a host's hooks
        return torch.tensor(self.advance(), dtype=torch.float64)

    def advance(self) -> float:
        """`step`, without torch's wrapper."""
        if self.status:
            return self.best.loss if self.best else math.nan
        if self.steps == 0:
            self.x = self.start = self.layout.read()  # a host may have changed the weights since
            if not self.judge:
                self.objective.per_sample.examine(self.objective)
        loss = self._advance()
        self.layout.load(self.x)
        self.steps += 1
        return loss

    def step_to_minimum(self) -> Tensor:
        """From `best`, by what it knows of the curvature."""
        raise NotImplementedError

    def fall_back(self, loss: float = math.inf, start_loss: float | None = None) -> bool:
        """Give the model the lowest point known to be no worse than the start, and say so.

        The model stays as it is if its own `loss` is as low.
        """
        lowest, x = self._start_loss() if start_loss is None else start_loss, self.start
        if self.best and self.best.loss <= lowest:
            lowest, x = self.best.loss + self.best.rounding, self.best.x
        if loss <= lowest < math.inf:
            return False
        self.layout.load(x.clone())  # the model may have been changed since it last had x
        return True

    def state_dict(self) -> dict[str, Any]:
        saved = {name: _plain(getattr(self, name)) for name in self._saved}
        saved["gradient_evaluations"] = self.objective.gradient_evaluations
        return {**super().state_dict(), "algorithm": type(self).__name__, "solver": saved}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("algorithm") != type(self).__name__:
            raise ValueError(f"This state is not one of {type(self).__name__}.")
        saved = dict(state_dict["solver"])
        self.objective.gradient_evaluations = saved.pop("gradient_evaluations")
        for name, value in saved.items():
            own = value.to("cpu", copy=True) if name in self._on_host else self._restored(value)
            setattr(self, name, own)

    def _advance(self) -> float:
        raise NotImplementedError

    def _reason_to_stop(self, idle: int) -> Status | None:
        judged = self.judge(self, idle) if self.judge and self.best else None
        return "converged" if self.best and self.best.grad_norm <= self.tolerance else judged

    def _start_loss(self) -> float:
        """Or any number above it, if `best` cannot be."""
        return math.inf

    def _agreed(self, value: Value) -> Value:
        return self.objective.backend.agreed(value, self.layout.device)

    def _restored(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.to(self.layout.device, copy=True)
        if isinstance(value, dict):
            kind = next(each for each in self._kinds if each.__name__ == value["kind"])
            return kind(*self._restored(value["fields"]))
        return [self._restored(each) for each in value] if isinstance(value, list) else value


class FullBatchSolver(Solver):
    """One that evaluates all samples at every point."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.history: list[Record] = []
        self._max_evaluations = math.inf

    def solve(self, max_evaluations: float) -> None:
        """Step until it stops, or until the cost left is less than a pass."""
        self._max_evaluations = max_evaluations
        self.advance()
        while not self.status and self._affords_a_pass():
            self.advance()
        self.status = self.status or "budget"

    def _affords_a_pass(self) -> bool:
        return self.objective.gradient_evaluations + self.size <= self._max_evaluations

    def _move_to(self, snapshot: Snapshot) -> None:
        self.best, self.x = snapshot, snapshot.x
        self.first_magnitude = self.first_magnitude or snapshot.magnitude
        self.history.append(Record(self.passes, snapshot.loss, snapshot.grad_norm))


@stepper_for.register(Solver)
class SolverStepper(Stepper):
    optimizer: Solver
    draws_batches = True

    @property
    def status(self) -> str | None:
        status = self.optimizer.status
        return status and {"converged": "converged", "non_finite": "diverged"}.get(
            status, "finished"
        )

    def step(self, indices: Any, step: Step | None = None) -> Tensor:
        return (step or without_profiling(self.optimizer))()

    def summary(self, diverged: bool, out_of_budget: bool) -> dict[str, Any]:
        solver = self.optimizer
        status = solver.status or ("budget" if out_of_budget else None)
        if diverged:  # SAGA's step size may be the user's
            status = None if solver.steps and not solver.status else "non_finite"
        return {"stop_reason": status, "stop_message": REASONS[status]} if status else {}


def _plain(value: Any) -> Any:
    """As `torch.load` reads it with `weights_only`."""
    if isinstance(value, tuple) or is_dataclass(value):
        parts = (
            value if isinstance(value, tuple) else [getattr(value, f.name) for f in fields(value)]
        )
        return {"kind": type(value).__name__, "fields": _plain(list(parts))}
    return [_plain(each) for each in value] if isinstance(value, list) else value
