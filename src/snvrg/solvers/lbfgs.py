"""L-BFGS on all samples, alone or under the preconditioner of `Auto`."""

import math
import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from snvrg.optim.randomness import Purpose, generator
from snvrg.solvers.preconditioner import Preconditioner, Secants, remembered, sketches_of
from snvrg.solvers.snapshot import Curvature, Snapshot, take_snapshot
from snvrg.solvers.solver import FullBatchSolver, Solver


class _OutOfBudget(Exception):
    """Ends a line search."""


class LBFGS(FullBatchSolver):
    """A step is one iteration of Liu and Nocedal's method, with SciPy's strong Wolfe line search.

    With `precondition`, the updates start from a preconditioner that each iteration renews.
    Otherwise they start from `curvatures`, a guess at the Hessian's diagonal, if that is given.
    """

    iteration_share = 0.25
    _saved = (*Solver._saved, "_secants", "_preconditioner", "_damping", "_failures", "_passes")

    def __init__(
        self,
        *arguments: Any,
        memory: int = 20,
        precondition: bool = False,
        curvatures: Tensor | None = None,
    ) -> None:
        super().__init__(*arguments)
        self.memory, self.precondition, self._curvatures = memory, precondition, curvatures
        self._secants: Secants | None = None
        self._preconditioner: Preconditioner | None = None
        self._step: Tensor | None = None
        self._damping, self._failures, self._passes = 1.0, 0.0, 0
        everything = np.arange(self.size)
        random = generator(self.seed, Purpose.SHUFFLE)  # the curvature is learnt chunk by chunk
        self._order = random.permutation(everything) if precondition else everything

    @property
    def idle(self) -> int:
        return math.ceil(2 * self._failures)

    @property
    def is_stuck(self) -> bool:
        """A line search that the budget has cut short shows nothing."""
        return self._failures >= 4 and self.affords_a_pass()

    @property
    def overlooked_fall(self) -> float:
        """About as much as the last tenth of its iterations have gained."""
        recent = self.history[-1 - len(self.history) // 10 :]
        return recent[0].loss - recent[-1].loss if recent else 0.0

    def step_to_minimum(self) -> Tensor:
        """Both the stopping rule and the next iteration ask for it."""
        if self._step is None:
            self._step = super().step_to_minimum()
        return self._step

    def step_for(self, gradient: Tensor) -> Tensor:
        if self._secants:
            return -self._secants.solve_scaled(gradient, self._initial)
        if self._preconditioner or self._curvatures is not None:
            return -self._initial(gradient)
        return super().step_for(gradient)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._step = None

    def _initial(self, vector: Tensor) -> Tensor:
        """The inverse Hessian from which the updates start."""
        if self._preconditioner:
            return self._preconditioner.solve(self.layout, vector)
        return vector.clone() if self._curvatures is None else vector / self._curvatures

    def _direction(self, here: Snapshot) -> Tensor:
        if self._secants:
            return self.step_to_minimum()
        trust = 1e-3**self._failures
        direction = self._initial(here.gradient)
        if self._curvatures is not None:  # correlated columns make such a step far too long
            promised = float(direction @ here.gradient)
            if promised > here.magnitude:
                trust *= here.magnitude / promised
        elif not self._preconditioner:
            trust /= here.grad_norm
        return direction * -trust

    def _iterate(self, here: Snapshot) -> None:
        from scipy.optimize import line_search

        direction, self._step = self._direction(here), None
        known, lowest = {0.0: (0.0, float(here.gradient @ direction))}, None

        def at(point: np.ndarray) -> tuple[float, float]:
            nonlocal lowest
            length = float(point[0])
            if length not in known:
                in_the_noise = -known[0.0][1] < here.rounding and len(known) > 2
                if in_the_noise or not self.affords_a_pass():
                    raise _OutOfBudget
                there, curvature = self._take(here.x + length * direction)
                rise = min(here.rise_to(there), 1e100)
                known[length] = rise, float(there.gradient @ direction) if there.finite else 1e100
                if rise < (lowest[0] if lowest else 0):
                    lowest = rise, there, curvature
            return known[length]

        if known[0.0][1] < 0:
            with warnings.catch_warnings(), np.errstate(all="ignore"), suppress(_OutOfBudget):
                warnings.filterwarnings("ignore", ".*(line search|Rounding errors)")
                rise, derivative = lambda t: at(t)[0], lambda t: np.array([at(t)[1]])
                line_search(rise, derivative, np.zeros(1), np.ones(1), maxiter=40)
        if lowest is None:
            self._secants, self._failures = None, self._failures + 1
            return
        _, there, curvature = lowest
        idle = there.loss >= here.loss - here.rounding and there.grad_norm >= here.grad_norm
        self._failures = self._failures + 0.25 if idle else 0  # a quarter of a failure
        self._secants = remembered(self._secants, here, there, self.memory)
        self._damping = self._damping * 0.3 if len(known) == 2 else min(1, self._damping * 10)
        self._keep(there, curvature)

    def _take(self, x: Tensor) -> tuple[Snapshot, Curvature]:
        self._passes += 1
        random = partial(generator, self.seed, Purpose.CURVATURE, self._passes)
        sketches = None
        if self.precondition:
            sketches = sketches_of(self.layout, self._preconditioner, random())
        x = self.agreed(x)
        return take_snapshot(self.objective, x, self._order, self.weight_decay, sketches, random)

    def _keep(self, snapshot: Snapshot, curvature: Curvature) -> None:
        super()._keep(snapshot, curvature)
        if self.precondition:
            self._preconditioner = Preconditioner.of(
                self.layout, curvature, self.weight_decay, self._damping, self._preconditioner
            )
