"""Which solvers `minimize` and the estimators run, from where, and which result they keep."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from snvrg.compat import tensor_float_32
from snvrg.objectives.objective import Objective
from snvrg.solvers.auto import Auto, Lessons
from snvrg.solvers.constants import AutoConstants
from snvrg.solvers.lbfgs import LBFGS
from snvrg.solvers.newton import MOST_PARAMETERS, Newton, has_cheap_hessian
from snvrg.solvers.snapshot import Snapshot, take_snapshot
from snvrg.solvers.stopping import Record, Status, StoppingRule

HAND_OVER = 30
"""The passes after which a small linear model goes on with Newton's method."""
FEW_SAMPLES = 4
"""For each parameter."""
HUGE = 1e8
"""A linear model's loss above this may be that of an exponential, which smaller weights mend."""
CAUTIONS = (0.03, 1e-3)
"""Factors on Newton's first radius, for further tries after it has found no minimum."""
Kind = TypeVar("Kind", Auto, LBFGS, Newton)


class HeadStart(NamedTuple):
    """L-BFGS goes first for so many passes, from this guess at the Hessian's diagonal."""

    passes: float
    curvatures: Tensor | None = None
    memory: int = 20


class SolverChain:
    """Each solver goes on from where the last one failed. `constants` are those of `Auto`.

    Attributes:
        lessons: those of `Auto`. It starts from any that are set before the run.
    """

    def __init__(
        self,
        objective: Objective,
        weight_decay: float | Tensor,
        rule: StoppingRule,
        seed: int,
        **constants: Any,
    ) -> None:
        self._objective, self._layout = objective, objective.per_sample.layout
        self._weight_decay, self._rule, self._seed = weight_decay, rule, seed
        self._constants = AutoConstants(most_fall=10, **constants)  # 10 mends likelihoods
        self.status: Status = "budget"
        self.success = False
        self.best: Snapshot | None = None
        self.history: list[Record] = []
        self.lessons: Lessons | None = None

    def run(self, method: str = "auto", head_start: HeadStart | None = None) -> None:
        with _without_autocast(self._layout.device), tensor_float_32(False):
            self._run(method, head_start)

    def _run(self, method: str, head_start: HeadStart | None) -> None:
        objective, layout = self._objective, self._layout
        objective.per_sample.examine(objective)
        start = layout.read()
        objective.valid_point = start
        first = objective.per_sample.first_losses
        if not first.isfinite().all() or (layout.is_linear and first.abs().max() > HUGE):
            self._shrink(start)
        self._run_solvers(method, head_start)
        if self.status == "non_finite" and first.isfinite().all() and self._shrink(start):
            self.lessons = None
            self._run_solvers(method, head_start)
        layout.load((self.best.x if self.best else start).clone())

    def _run_solvers(self, method: str, head_start: HeadStart | None) -> None:
        """The first that suits the problem, and if that stalls, the next."""
        if method == "lbfgs":
            self._solve(LBFGS)
            return
        if self._ends_within(head_start or self._usual_head_start()):
            return
        layout, start = self._layout, self._layout.read()
        if layout.size > MOST_PARAMETERS:
            self._run_auto()
        elif has_cheap_hessian(self._objective) or not self._has_layers():
            self._run_newton(start)
            if self._has_stalled():
                self._run_auto()
        else:
            self._run_auto(HAND_OVER if layout.is_linear else math.inf)
            if self._has_stalled():
                self._run_newton(start)

    def _usual_head_start(self) -> HeadStart:
        """`Auto` gains only with layers to precondition, or many samples that say much the same."""
        size, samples = self._layout.size, self._objective.size or 0
        gains_little = not self._has_layers() and samples <= FEW_SAMPLES * size
        return HeadStart(math.inf if gains_little and size > MOST_PARAMETERS else 0)

    def _has_layers(self) -> bool:
        layout = self._layout
        return layout.is_linear or len(layout.fixed_blocks) < len(layout.blocks)

    def _ends_within(self, head_start: HeadStart) -> bool:
        """It leaves at least half of the iterations to the next solver."""
        if not head_start.passes:
            return False
        passes = min(head_start.passes, self._rule.max_iterations / LBFGS.iteration_share / 2)
        self._solve(LBFGS, passes, memory=head_start.memory, curvatures=head_start.curvatures)
        # A first snapshot of a few samples would spoil what it has found.
        self._constants = replace(self._constants, grows=False)
        if math.isfinite(passes) and self.status == "stalled":
            self.success = False  # the next solver knows better what is left to gain
        return not self._has_stalled()

    def _run_auto(self, passes: float = math.inf) -> None:
        solver = self._solve(Auto, passes, constants=self._constants, lessons=self.lessons)
        self.lessons = solver.lessons

    def _run_newton(self, start: Tensor) -> None:
        """A long first step may have led onto a plateau, so it tries shorter ones from `start`."""
        self._solve(Newton)
        for caution in CAUTIONS:
            if self.status == "no_minimum" and self._affords(10):
                self._layout.load(start)
                self._solve(Newton, caution=caution)

    def _has_stalled(self) -> bool:
        """Short of a solution, and with enough of the budget left for another solver."""
        return self.status == "stalled" and not self.success and self._affords(3)

    def _affords(self, passes: int) -> bool:
        return self._rule.affords(self._objective, passes)

    def _solve(self, kind: type[Kind], passes: float = math.inf, **settings: Any) -> Kind:
        """From the model's weights, which it leaves at the lowest point of all solvers.

        After so many `passes`, the solver counts as stalled.
        """
        solver = kind(self._objective, self._weight_decay, self._rule, self._seed, **settings)
        self._rule.hand_over_at = solver.passes + passes
        try:
            solver.solve()
        except BaseException:
            solver.fall_back()
            if self.best and not (solver.best and solver.best.loss < self.best.loss):
                self._layout.load(self.best.x.clone())
            raise
        assert solver.status is not None
        lowest = self.best.loss if self.best else math.inf
        if not self.best or (solver.best and solver.best.loss <= lowest + self.best.rounding):
            self.best, self.status, self.success = solver.best, solver.status, solver.success
            self.history += [each for each in solver.history if each.loss < lowest]
        elif solver.status == "stopped":
            self.status = "stopped"
        self._layout.load(self.best.x if self.best else solver.start)
        return solver

    def _shrink(self, start: Tensor) -> bool:
        """Go toward zero for as long as that mends an overflow. Says whether it has moved."""
        everything, decay = np.arange(self._objective.size or 0), self._weight_decay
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
