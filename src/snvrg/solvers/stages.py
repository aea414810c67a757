"""Which solvers `minimize` runs, from where, and what it makes of their ends."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from snvrg.compat import tensor_float_32
from snvrg.objectives.objective import Objective
from snvrg.solvers.auto import Auto
from snvrg.solvers.constants import AutoConstants
from snvrg.solvers.judge import Goal, Judge, Watch, is_as_low_as_can_be
from snvrg.solvers.lbfgs import LBFGS
from snvrg.solvers.newton import MOST_PARAMETERS, Newton, has_cheap_hessian
from snvrg.solvers.snapshot import Snapshot, take_snapshot
from snvrg.solvers.solver import REASONS, Record, Status

HAND_OVER = 30
"""The passes after which a small linear model goes on with Newton's method."""
HUGE = 1e8
"""A linear model's loss above this may be that of an exponential, which smaller weights mend."""
_SOLVED = "It is solved as far as the dtype allows. For a smaller gradient, use float64."
_STUCK = (
    "Neither the loss nor its gradient falls any more, though the gradient is not zero. The loss "
    "may have a kink here, or a wall behind which it is not finite, or too few digits."
)
_SPENT = "The budget was spent before it converged. Raise max_passes."


class Stages:
    """Each solver goes on from where the last one failed. `constants` are those of `Auto`."""

    def __init__(
        self,
        objective: Objective,
        weight_decay: float | Tensor,
        goal: Goal,
        seed: int,
        watch: Watch,
        **constants: Any,
    ) -> None:
        self._objective, self._layout = objective, objective.per_sample.layout
        self._arguments = objective, weight_decay, goal.tolerance or 0.0, seed
        self._goal, self._judge = goal, Judge(goal, watch)
        self._affords = partial(self._judge.affords, objective)
        self._constants = AutoConstants(most_fall=10, **constants)  # 10 mends likelihoods
        self.status: Status = "budget"
        self.success = self._in_doubt = False
        self.best: Snapshot | None = None
        self.history: list[Record] = []

    @property
    def message(self) -> str:
        if self.success and self.status != "converged":
            return _SOLVED
        return {"stalled": _STUCK, "budget": _SPENT}.get(self.status, REASONS[self.status])

    @property
    def iterations(self) -> int:
        return max(0, self._judge.iterations)

    def run(self, method: str = "auto") -> None:
        with _without_autocast(self._layout.device), tensor_float_32(False):
            self._run(method)

    def _run(self, method: str) -> None:
        objective, layout = self._objective, self._layout
        objective.per_sample.examine(objective)
        start = objective.valid_point = layout.read()
        first = objective.per_sample.first_losses
        if not first.isfinite().all() or (layout.is_linear and first.abs().max() > HUGE):
            self._shrink(start)
        self._run_all(method)
        if self.status == "non_finite" and first.isfinite().all() and self._shrink(start):
            self._run_all(method)
        layout.load((self.best.x if self.best else start).clone())

    def _run_all(self, method: str) -> None:
        layout, start = self._layout, self._layout.read()
        auto = partial(Auto, constants=self._constants)
        kinds: list[Callable[..., Any]] = [LBFGS] if method == "lbfgs" else [auto]
        if method == "auto" and layout.size <= MOST_PARAMETERS:
            is_a_network = len(layout.fixed_blocks) < len(layout.blocks)
            has_layers = layout.is_linear or is_a_network
            newton_first = has_cheap_hessian(self._objective) or not has_layers
            kinds = [Newton, auto] if newton_first else [auto, Newton]
        is_small_and_linear = layout.size <= MOST_PARAMETERS and layout.is_linear
        for number, kind in enumerate(kinds):
            hands_over = number == 0 and kinds[-1] is Newton and layout.is_linear
            self._judge.hand_over_at = HAND_OVER if hands_over else math.inf
            self._solve(kind)
            for caution in (0.03, 1e-3) if kind is Newton else ():
                if self.status == "no_minimum" and self._affords(10):
                    layout.load(start)
                    self._solve(partial(Newton, caution=caution))
            if (
                self.success
                and self._in_doubt
                and kind is not Newton
                and is_small_and_linear
                and self._affords(3)
            ):
                self._solve(Newton)  # whose step shows a direction without end more exactly
            if self.success or self.status != "stalled" or not self._affords(3):
                return

    def _solve(self, kind: Callable[..., Any]) -> None:
        solver = kind(*self._arguments)
        solver.judge = self._judge
        try:
            solver.solve(self._goal.max_passes * solver.size)
            status, success = self._verdict(solver)
            self._in_doubt = success and self._judge.may_run_off(solver)
        except BaseException:
            solver.fall_back()
            if self.best and not (solver.best and solver.best.loss < self.best.loss):
                self._layout.load(self.best.x.clone())
            raise
        lowest = self.best.loss if self.best else math.inf
        if not self.best or (solver.best and solver.best.loss <= lowest + self.best.rounding):
            self.best, self.status, self.success = solver.best, status, success
            self.history += [each for each in solver.history if each.loss < lowest]
        elif status == "stopped":
            self.status = status
        self._layout.load(self.best.x if self.best else solver.start)

    def _verdict(self, solver: Any) -> tuple[Status, bool]:
        status = solver.status
        if status in ("non_finite", "no_minimum", "stopped"):
            return status, False
        solved = status == "converged" or is_as_low_as_can_be(solver)
        on_a_plateau = not self._goal.has_minimum and getattr(solver, "is_on_a_plateau", False)
        if on_a_plateau or (solved and self._judge.runs_off(solver)):
            return "no_minimum" if solved else status, False
        return status, solved

    def _shrink(self, start: Tensor) -> bool:
        """Go toward zero for as long as that mends an overflow. Says whether it has moved."""
        everything, decay = np.arange(self._objective.size or 0), self._arguments[1]
        chosen, lowest = start, math.inf
        for factor in (1, 0) if self._layout.is_linear else (1, 0.1, 1e-2, 1e-3):
            if not self._affords(5):
                break
            found = take_snapshot(self._objective, start * factor, everything, decay)[0]
            if found.finite and (lowest == math.inf or found.loss < lowest - 0.9 * abs(lowest)):
                chosen, lowest = found.x, found.loss
            elif lowest < math.inf:
                break
        self._layout.load(chosen)
        return not chosen.equal(start)


@contextmanager
def _without_autocast(device: torch.device) -> Iterator[None]:
    """The caller's would reach the solver's algebra. One inside `losses` still applies."""
    with ExitStack() as stack:
        for kind in {"cpu", device.type}:
            with suppress(RuntimeError, AssertionError):  # a device that has none
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield
