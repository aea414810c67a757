"""Newton's method in a trust region, for problems with few parameters."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from snvrg.objectives.per_sample.hessians import HessianBackend
from snvrg.optim.randomness import Purpose, generator
from snvrg.solvers.snapshot import Snapshot, take_snapshot
from snvrg.solvers.solver import FullBatchSolver

MOST_PARAMETERS, MOST_WORK = 300, 5 * 10**6
"""The second bounds the samples times the parameters that go into one Hessian."""
PATIENCE, ROUGH = 30, 6
"""It has stalled after so many passes without progress, or steps that met a kink."""


class Newton(FullBatchSolver):
    """Each step minimises the quadratic model within a radius, as in Moré's (1978) method.

    The radius is measured in each parameter's own scale, the root of the largest curvature that it
    has had. So it is in units of the root of the loss, whatever the parameters' units are.
    """

    def __init__(self, *arguments: Any, caution: float = 1.0) -> None:
        super().__init__(*arguments)
        self._backend = HessianBackend(self.objective.per_sample)
        self._order = generator(self.seed, Purpose.SHUFFLE).permutation(self.size)
        self._scales = np.zeros(self.layout.size)
        self._radius, self._idle, self._rough = caution, 0, 0.0

    @property
    def is_on_a_plateau(self) -> bool:
        """Whether a parameter has gone where it no longer has any effect, or none has any."""
        assert self.best is not None
        curvatures, x = abs(self._hessian.diagonal()), _on_host(self.best.x)
        reach = np.maximum(abs(x), abs(x - _on_host(self.start)))
        lost = curvatures < 1e-6 * self._scales**2
        if (curvatures * np.maximum(reach, 1) ** 2 < 1e-12 * self.best.magnitude).all():
            return not self._rough
        return bool((lost & (curvatures * reach**2 < 1e-6 * self.best.magnitude)).any())

    def step_to_minimum(self) -> Tensor:
        return self.layout.on_device(self._within(math.inf)[0])

    def _advance(self) -> float:
        if (here := self.best) is None:
            start, hessian = self._take(self.x)
            if not start.finite:
                self.status = "non_finite"
                return math.nan
            self._keep(start, hessian)
            self._radius *= math.sqrt(start.magnitude or 1)
        else:
            self._try(here)
        assert self.best is not None
        self.status = self._reason_to_stop(self._idle)
        if not self.status and (self._idle >= PATIENCE or self._rough >= ROUGH):
            self.status = "stalled"
        return self.best.loss

    def _try(self, here: Snapshot) -> None:
        step, length, promised = self._within(self._radius)
        there, hessian = self._take(here.x + self.layout.on_device(step))
        ratio = -here.rise_to(there) / promised if promised > 0 else 0
        if ratio < 0.25:
            self._radius = length / 4
        elif ratio > 0.75:
            self._radius = max(self._radius, 2 * length)
        gained = there.loss < here.loss - here.rounding or there.grad_norm < 0.9 * here.grad_norm
        self._idle = 0 if gained and ratio > 0 else self._idle + 1
        if there.finite and abs(there.loss - here.loss) > 1000 * here.rounding:
            self._look_for_a_kink(step, _on_host(there.gradient - here.gradient), hessian)
        if ratio > 0:
            self._keep(there, hessian)

    def _look_for_a_kink(self, step: np.ndarray, change: np.ndarray, there: np.ndarray) -> None:
        """The gradient then changes by more than the Hessians at both ends account for."""
        smooth = abs(step @ self._hessian @ step) + abs(step @ there @ step)
        self._rough = (
            self._rough + 1 if abs(step @ change) > 3 * smooth else max(0, self._rough - 0.5)
        )

    def _within(self, radius: float) -> tuple[np.ndarray, float, float]:
        """The step, its length, and the fall that it promises."""
        values, gradient = self._values, self._gradient
        if math.isinf(radius):  # so that there is a step, even at a saddle
            values = abs(values)
        least = max(0, -values.min()) + 1e-15 * max(abs(values).max(), 1e-100)
        low, high = least, least + np.linalg.norm(gradient) / radius
        with np.errstate(all="ignore"):
            shift = low
            if np.linalg.norm(gradient / (values + low)) > radius:
                for _ in range(60):
                    shift = math.sqrt(low) * math.sqrt(high)
                    too_long = np.linalg.norm(gradient / (values + shift)) > radius
                    low, high = (shift, high) if too_long else (low, shift)
            turned = -gradient / (values + shift)
            promised = -(gradient + self._values * turned / 2) @ turned
        return self._vectors @ turned / self._units, float(np.linalg.norm(turned)), float(promised)

    def _take(self, x: Tensor) -> tuple[Snapshot, np.ndarray]:
        objective, general = self.objective, self.objective.per_sample
        self._backend.begin(MOST_WORK // self.layout.size)
        objective.per_sample = self._backend
        try:
            snapshot = take_snapshot(objective, x, self._order, self.weight_decay)[0]
        finally:
            objective.per_sample = general
        hessian = self._backend.hessian.nan_to_num(0, 0, 0).numpy()
        return snapshot, hessian + np.diag(_on_host(self.layout.zeros() + self.weight_decay))

    def _keep(self, snapshot: Snapshot, hessian: np.ndarray) -> None:
        self._move_to(snapshot)
        gradient, self._hessian = _on_host(snapshot.gradient), hessian
        # A loss that is bounded below must curve, by about gradient²/loss.
        curvatures = np.maximum(
            abs(hessian.diagonal()), gradient**2 / 2 / (snapshot.magnitude or 1)
        )
        self._scales = np.maximum(self._scales, np.sqrt(curvatures))
        units = np.minimum(
            self._scales, np.where(curvatures > 0, 1e5 * np.sqrt(curvatures), np.inf)
        )
        self._units = units = np.where(units > 0, units, units.max() or 1)
        rounding = np.diag(10 * torch.finfo(self.layout.dtype).eps * abs(hessian.diagonal()))
        self._values, self._vectors = np.linalg.eigh((hessian + rounding) / units / units[:, None])
        self._gradient = self._vectors.T @ (gradient / units)


def _on_host(vector: Tensor) -> np.ndarray:
    return vector.cpu().double().numpy()
