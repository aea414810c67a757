"""Newton's method in a trust region, for problems with few parameters."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from snvrg.objectives.objective import Objective
from snvrg.optim.randomness import Purpose, generator
from snvrg.solvers.snapshot import Snapshot, take_snapshot
from snvrg.solvers.solver import FullBatchSolver

MOST_PARAMETERS, MOST_WORK = 320, 5 * 10**6
"""The second bounds the samples times the parameters that go into one Hessian."""
PATIENCE, ROUGH = 30, 6
"""It has stalled after so many passes without progress, or steps that met a kink."""


def has_cheap_hessian(objective: Objective) -> bool:
    """Whether it costs little more than a gradient, or little at all."""
    work = objective.per_sample.hessian_work
    return work <= 2000 or work * (objective.size or 1) <= 1e8


class Newton(FullBatchSolver):
    """Each step minimises the quadratic model within a radius, as in Moré's (1978) method.

    The radius is measured in each parameter's own scale, the root of the largest curvature that it
    has had. So it is in units of the root of the loss, whatever the parameters' units are.
    """

    has_hessian = True
    _model: "_Quadratic"

    def __init__(self, *arguments: Any, caution: float = 1.0) -> None:
        super().__init__(*arguments)
        self._order, self._in_hessian = np.arange(self.size), self.size
        if not has_cheap_hessian(self.objective):
            self._order = generator(self.seed, Purpose.SHUFFLE).permutation(self.size)
            self._in_hessian = MOST_WORK // self.layout.size
        self._scales = np.zeros(self.layout.size)
        self._radius, self._idle, self._rough = caution, 0, 0.0

    @property
    def idle(self) -> int:
        return self._idle

    @property
    def is_stuck(self) -> bool:
        return self._idle >= PATIENCE or self._rough >= ROUGH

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
        return self.layout.on_device(self._model.within(math.inf)[0])

    def step_for(self, gradient: Tensor) -> Tensor:
        return self.layout.on_device(self._model.step_for(_on_host(gradient)))

    def _iterate(self, here: Snapshot) -> None:
        step, length, promised = self._model.within(self._radius)
        there, hessian = self._take(here.x + self.layout.on_device(step))
        ratio = -here.rise_to(there) / promised if promised > 0 else 0
        if ratio < 0.25:
            self._radius = length / 4
        elif ratio > 0.75:
            self._radius = max(self._radius, 2 * length)
        self._idle = 0 if there.gains_on(here) and ratio > 0 else self._idle + 1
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

    def _take(self, x: Tensor) -> tuple[Snapshot, np.ndarray]:
        snapshot, curvature = take_snapshot(
            self.objective, x, self._order, self.weight_decay, hessians=self._in_hessian
        )
        hessian = np.diag(_on_host(self.layout.zeros() + self.weight_decay))
        of_losses = curvature.hessian
        if of_losses is not None:
            hessian += (of_losses + of_losses.T).nan_to_num_(0, 0, 0).numpy() / 2
        return snapshot, hessian

    def _keep(self, snapshot: Snapshot, hessian: np.ndarray) -> None:
        if self.best is None:
            self._radius *= math.sqrt(snapshot.magnitude or 1)
        super()._keep(snapshot, hessian)
        gradient, self._hessian = _on_host(snapshot.gradient), hessian
        # A loss that is bounded below must curve, by about gradient²/loss.
        curvatures = np.maximum(
            abs(hessian.diagonal()), gradient**2 / 2 / (snapshot.magnitude or 1)
        )
        self._scales = np.maximum(self._scales, np.sqrt(curvatures))
        units = np.minimum(
            self._scales, np.where(curvatures > 0, 1e5 * np.sqrt(curvatures), np.inf)
        )
        units = np.where(units > 0, units, units.max() or 1)
        self._model = _Quadratic(snapshot, hessian, units)


class _Quadratic:
    """The loss near a point. Lengths are measured in each parameter's own `units`."""

    def __init__(self, here: Snapshot, hessian: np.ndarray, units: np.ndarray) -> None:
        self._units, self._gradient = units, _on_host(here.gradient) / units
        self._noise, self._magnitude = 10 * torch.finfo(here.x.dtype).eps, here.magnitude
        self._diagonal = abs(hessian.diagonal()) / units**2
        self._hessian = hessian / units / units[:, None] + np.diag(self._noise * self._diagonal)
        root, failed = torch.linalg.cholesky_ex(torch.from_numpy(self._hessian))
        self._whole_step = None  # it spares the eigenvalues, which cost ten times as much
        if not failed and (root.diagonal().numpy() ** 2 > 1e4 * self._noise * self._diagonal).all():
            column = torch.from_numpy(self._gradient)[:, None]
            self._whole_step = -torch.cholesky_solve(column, root)[:, 0].numpy()

    def within(self, radius: float) -> tuple[np.ndarray, float, float]:
        """The best step, its length, and the fall that it promises."""
        step = self._whole_step
        if step is not None and np.linalg.norm(step) <= radius:
            promised = -self._gradient @ step / 2
            return step / self._units, float(np.linalg.norm(step)), float(promised)
        own, vectors, gradient = self._eigen
        values = abs(own) if math.isinf(radius) else own  # so that there is a step at a saddle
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
            promised = -(gradient + own * turned / 2) @ turned
        return vectors @ turned / self._units, float(np.linalg.norm(turned)), float(promised)

    def step_for(self, gradient: np.ndarray) -> np.ndarray:
        """The whole step for another gradient than its own."""
        values, vectors, _ = self._eigen
        curvatures = abs(values) + 1e-15 * max(abs(values).max(), 1e-100)
        return -vectors @ (vectors.T @ (gradient / self._units) / curvatures) / self._units

    @cached_property
    def _eigen(self) -> Any:
        """Where parameters cancel each other, as a softmax's do, the gradient is only noise."""
        values, vectors = np.linalg.eigh(self._hessian)
        gradient, sizes = vectors.T @ self._gradient, self._diagonal @ vectors**2
        is_flat = abs(values) < 10 * self._noise * sizes
        is_noise = abs(gradient) < self._noise * np.sqrt(self._magnitude * sizes)
        return values, vectors, np.where(is_flat & is_noise, 0, gradient)


def _on_host(vector: Tensor) -> np.ndarray:
    return vector.cpu().double().numpy()
