"""What the solvers share: an objective, the loop that drives them, and a state to save."""

import inspect
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from snvrg.compat import without_profiling
from snvrg.objectives.backend import Value
from snvrg.objectives.objective import Objective
from snvrg.optim.checks import non_negative
from snvrg.optim.stepping import Step, Stepper, stepper_for
from snvrg.solvers.preconditioner import Factor, Preconditioner, Secants
from snvrg.solvers.snapshot import Snapshot, take_snapshot
from snvrg.solvers.state import from_plain, to_plain
from snvrg.solvers.stopping import PassLog, Record, Status, StoppingRule, message


class Remaining(NamedTuple):
    """The fall that the step to the minimum promises, and its length over the weights' norm."""

    fall: float
    length: float


class Solver(torch.optim.Optimizer):
    """It minimises the objective plus weight_decay/2·‖x‖², and chooses its own batches and steps.

    A subclass takes a step in `_advance`, and after each full pass asks `rule.check` for a status.
    `solve` steps to the end, and a host such as Lightning calls `step` until there is a status.

    Attributes:
        status: why it has stopped, if it has.
        success: whether it has stopped at a solution.
        best: the lowest point at which it has evaluated all samples.
        has_hessian: whether `step_to_minimum` rests on it.
        iteration_share: how much of an estimator's `max_iter` one of its iterations uses.
    """

    has_hessian = False
    iteration_share = 1.0
    # torch's wrapper imports its compiler, which takes a hundred times as long as a small fit.
    add_param_group = inspect.unwrap(torch.optim.Optimizer.add_param_group)
    _saved: ClassVar[tuple[str, ...]] = ("steps", "status", "success", "best", "x")
    _on_host: ClassVar[tuple[str, ...]] = ()  # in float64, which a Mac's GPU lacks
    _kinds: ClassVar[dict[str, type]] = {  # checkpoints have these keys
        "Snapshot": Snapshot,
        "Preconditioner": Preconditioner,
        "Factor": Factor,
        "Secants": Secants,
        "PassLog": PassLog,
    }

    def __init__(
        self,
        objective: Objective,
        weight_decay: float | Tensor = 0.0,
        rule: StoppingRule | None = None,
        seed: int = 0,
    ) -> None:
        non_negative(weight_decay=float(torch.as_tensor(weight_decay).min()))
        self.objective, self.layout = objective, objective.per_sample.layout
        super().__init__(self.layout.parameters, {})
        self.size = objective.size or 0
        self.weight_decay, self.seed = weight_decay, seed
        self.rule = rule or StoppingRule()
        self.status: Status | None = None
        self.success = False
        self.best: Snapshot | None = None
        self.steps, self.x = 0, self.layout.read()
        self.start = self.x

    @property
    def passes(self) -> float:
        return self.objective.gradient_evaluations / self.size

    @property
    def idle(self) -> int:
        """The full passes since the last progress."""
        raise NotImplementedError

    @property
    def is_stuck(self) -> bool:
        """Whether it has nothing left to try."""
        return False

    @property
    def is_on_a_plateau(self) -> bool:
        """As far as it can tell."""
        return False

    @property
    def overlooked_fall(self) -> float:
        """How much may be left to gain in directions whose curvature it has not met."""
        return 0.0

    def solve(self) -> None:
        """Step until the rule stops it, or until the rule's budget allows no further step."""
        self.advance()
        while not self.status and self._affords_a_step():
            self.advance()
        if not self.status:
            self._end_of_budget()
            self._conclude()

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
            self.start = self.layout.read()  # a host may have changed the weights since
            self.x = self.start
        if self.objective.gradient_evaluations == 0:  # nobody has looked at the losses yet
            self.objective.per_sample.examine(self.objective)
        loss = self._advance()
        self._conclude()
        self.steps += 1
        return loss

    def affords_a_pass(self) -> bool:
        return self.rule.affords(self.objective, 1)

    def step_to_minimum(self) -> Tensor:
        assert self.best is not None
        return self.step_for(self.best.gradient)

    def step_for(self, gradient: Tensor) -> Tensor:
        """The step that would cancel it, by what the solver knows of the curvature at `best`.

        Here that is only the loss's size.
        """
        assert self.best is not None
        return gradient / -(self.best.magnitude or 1)

    def remaining(self) -> Remaining:
        assert self.best is not None
        vectors = self.step_to_minimum(), self.best.gradient, self.best.x
        step, gradient, x = (each.cpu().double() for each in vectors)
        fall = abs(float(gradient @ step)) / 2
        length = float((step.norm() / x.norm()).nan_to_num(0))
        return Remaining(*self.agreed((fall, length)))

    def probe(self, x: Tensor) -> Snapshot:
        """All samples at a point far from `best`. A loss that raises there counts as infinite."""
        assert self.best is not None
        objective, usual = self.objective, self.objective.valid_point
        objective.valid_point = self.best.x
        try:
            everything = np.arange(self.size)
            return take_snapshot(objective, self.agreed(x), everything, self.weight_decay)[0]
        finally:
            objective.valid_point = usual
            self.layout.load(self.best.x)

    def agreed(self, value: Value) -> Value:
        """Among ranks, the first one's value."""
        return self.objective.backend.agreed(value, self.layout.device)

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
        saved = {name: to_plain(getattr(self, name), self._kinds) for name in self._saved}
        saved["gradient_evaluations"] = self.objective.gradient_evaluations
        saved["log"] = to_plain(self.rule.log, self._kinds)
        return {**super().state_dict(), "algorithm": type(self).__name__, "solver": saved}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("algorithm") != type(self).__name__:
            raise ValueError(f"This state is not one of {type(self).__name__}.")
        saved = dict(state_dict["solver"])
        self.objective.gradient_evaluations = saved.pop("gradient_evaluations")
        self.rule.log = from_plain(saved.pop("log"), self._kinds, self.layout.device)
        for name, value in saved.items():
            device = torch.device("cpu") if name in self._on_host else self.layout.device
            setattr(self, name, from_plain(value, self._kinds, device))

    def _advance(self) -> float:
        raise NotImplementedError

    def _conclude(self) -> None:
        """Have the rule judge an end, if this is one, and give the model the present point."""
        if self.status:
            self.status, self.success = self.rule.verdict(self, self.status)
        self.layout.load(self.x)

    def _affords_a_step(self) -> bool:
        return self.affords_a_pass()

    def _end_of_budget(self) -> None:
        self.status = "budget"

    def _start_loss(self) -> float:
        """Or any number above it, if `best` cannot be."""
        return math.inf


class FullBatchSolver(Solver):
    """One that evaluates all samples at every point."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.history: list[Record] = []

    def _advance(self) -> float:
        if self.best:
            self._iterate(self.best)
        else:
            start, curvature = self._take(self.x)
            if not start.finite:
                self.status = "non_finite"
                return math.nan
            self._keep(start, curvature)
        assert self.best is not None
        self.status = self.rule.check(self)
        return self.best.loss

    def _iterate(self, here: Snapshot) -> None:
        """Look for a lower point, and `_keep` it."""
        raise NotImplementedError

    def _take(self, x: Tensor) -> tuple[Snapshot, Any]:
        """With what it learns of the curvature there."""
        raise NotImplementedError

    def _keep(self, snapshot: Snapshot, curvature: Any) -> None:
        self.best, self.x = snapshot, snapshot.x
        self.rule.learn_units(snapshot.magnitude)
        self.history.append(Record(self.passes, snapshot.loss, snapshot.grad_norm))


@stepper_for.register(Solver)
class SolverStepper(Stepper):
    optimizer: Solver
    draws_batches = True

    @property
    def status(self) -> str | None:
        status = self.optimizer.status
        if status in (None, "converged"):
            return status
        return "diverged" if status == "non_finite" else "finished"

    def step(self, indices: Any, step: Step | None = None) -> Tensor:
        return (step or without_profiling(self.optimizer))()

    def summary(self, diverged: bool, out_of_budget: bool) -> dict[str, Any]:
        solver, status = self.optimizer, self.optimizer.status
        if diverged:
            if solver.steps and not status:  # SAGA's step size may be the user's
                return {}
            status = "non_finite"
        elif not status:
            if not out_of_budget:
                return {}
            status = "budget"
        words = message(
            status,
            solver.success and not diverged,
            budget="the run's budget",
            penalty="an optimizer.weight_decay",
        )
        return {"stop_reason": status, "stop_message": words}
