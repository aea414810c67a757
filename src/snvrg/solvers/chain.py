"""Which solvers `minimize` and the estimators run, from where, and which result they keep."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from snvrg.compat import tensor_float_32
from snvrg.objectives.objective import Objective
from snvrg.solvers.auto import Auto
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


class HeadStart(NamedTuple):
    """L-BFGS goes first for so many passes, from this guess at the Hessian's diagonal."""

    passes: float
    curvatures: Tensor


class SolverChain:
    """Each solver goes on from where the last one failed. `constants` are those of `Auto`."""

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

    def run(self, method: str = "auto", head_start: HeadStart | None = None) -> None:
        with _without_autocast(self._layout.device), tensor_float_32(False):
            if not (head_start and head_start.passes and self._ends_within(head_start)):
                self._run(method)

    def _ends_within(self, head_start: HeadStart) -> bool:
        """It leaves at least half of the iterations to the next solver."""
        passes = min(head_start.passes, self._rule.max_iterations / LBFGS.iteration_share / 2)
        self._solve(LBFGS, passes, memory=10, curvatures=head_start.curvatures)
        # A first snapshot of a few samples would spoil what it has found.
        self._constants = replace(self._constants, grows=False)
        return self.status in ("converged", "stopped") or not self._affords(3)

    def _run(self, method: str) -> None:
        objective, layout = self._objective, self._layout
        objective.per_sample.examine(objective)
        start = layout.read()
        objective.valid_point = start
        first = objective.per_sample.first_losses
        if not first.isfinite().all() or (layout.is_linear and first.abs().max() > HUGE):
            self._shrink(start)
        self._run_solvers(method)
        if self.status == "non_finite" and first.isfinite().all() and self._shrink(start):
            self._run_solvers(method)
        layout.load((self.best.x if self.best else start).clone())

    def _run_solvers(self, method: str) -> None:
        """The first that suits the problem, and if that stalls, the other."""
        layout, start = self._layout, self._layout.read()
        if method == "lbfgs":
            self._solve(LBFGS)
        elif self._all_samples_go_first():
            if layout.size > MOST_PARAMETERS:
                self._solve(LBFGS)
            else:
                self._run_newton(start)
            if self._has_stalled():
                self._solve(Auto, constants=self._constants)
        elif layout.size > MOST_PARAMETERS:
            self._solve(Auto, constants=self._constants)
        else:
            passes = HAND_OVER if layout.is_linear else math.inf
            self._solve(Auto, passes, constants=self._constants)
            if self._has_stalled():
                self._run_newton(start)

    def _all_samples_go_first(self) -> bool:
        """Whether `Auto` would gain less from its batches than a step on all samples does.

        It gains where it has layers to precondition, or many samples that say much the same.
        """
        layout = self._layout
        is_a_network = len(layout.fixed_blocks) < len(layout.blocks)
        has_layers = layout.is_linear or is_a_network
        if layout.size <= MOST_PARAMETERS:
            return has_cheap_hessian(self._objective) or not has_layers
        return not has_layers and (self._objective.size or 0) <= FEW_SAMPLES * layout.size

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

    def _solve(
        self, kind: type[Auto | LBFGS | Newton], passes: float = math.inf, **settings: Any
    ) -> None:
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
