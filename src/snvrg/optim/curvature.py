"""Searches for a direction of negative curvature: Neon2 and Oja's method."""

import math
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from snvrg.compat import tensor_float_32
from snvrg.errors import UserError, first_line
from snvrg.optim.checks import positive, whole
from snvrg.optim.isolation import rewinding_randomness
from snvrg.optim.sampler import draw
from snvrg.optim.tracing import uncompiled
from snvrg.optim.vectors import Vector, dimension, entries, flatten, unflatten

if TYPE_CHECKING:
    from snvrg.objectives.objective import Objective

_USE_OJA = "Search with Oja, which is exact there (optimizer.search=oja)."
_NO_SECOND_DERIVATIVE = re.compile("derivative for|double backward|differentiate twice")


class NegativeCurvature(NamedTuple):
    """A unit vector v, as a tensor for each parameter, and the measured vᵀ∇²F·v."""

    direction: Vector
    curvature: float


@dataclass(frozen=True)
class CurvatureSearch(ABC):
    """A stochastic power method on I − step_size·∇²F, with a verification of what it finds.

    An attempt starts from a random y in d dimensions, and repeats y ← y − step_size·∇²f_I·y on
    fresh batches. If y has grown 10·√d-fold within `steps`, the curvature along it is measured on
    a larger batch, and the direction is returned if that is at most −¾·tolerance.

    Args:
        tolerance: ε_H. A Hessian with an eigenvalue below −ε_H should yield a direction.
        step_size: at most 1/L, for a batch's smoothness L. The optimizer's is a safe choice.
        batch_size: the samples in one step.
        attempts: the fresh starts before the search gives up.
        steps: in one attempt. By default ln(100·d) / ln(1 + step_size·tolerance), in which the
            eigenvalue −ε_H makes a start of a tenth of its typical share grow enough.
        verify_batch_size: by default all n samples, or 10·batch_size of a stream.
    """

    tolerance: float
    step_size: float
    batch_size: int
    attempts: int = 2
    steps: int | None = None
    verify_batch_size: int | None = None

    def __post_init__(self) -> None:
        positive(tolerance=self.tolerance, step_size=self.step_size)
        for name in ("batch_size", "attempts", "steps", "verify_batch_size"):
            if getattr(self, name) is not None:
                whole(name, getattr(self, name))

    @uncompiled
    def find(
        self, objective: "Objective", seed: int | np.random.Generator = 0
    ) -> NegativeCurvature | None:
        """Search at the current point, which stays as it is. The cost goes to `objective`."""
        random = np.random.default_rng(seed)
        verify = self.verify_batch_size or objective.size or 10 * self.batch_size
        with objective.restoring_buffers(), tensor_float_32(False):
            for _ in range(self.attempts):
                y = self._attempt(objective, random)
                if y is None:
                    continue
                product = self._verify(objective, draw(random, objective.size, verify), y)
                curvature = float(y @ product)
                if curvature <= -0.75 * self.tolerance:
                    return NegativeCurvature(unflatten(y, objective.parameters), curvature)
                if 2 < curvature * self.step_size < math.inf:
                    # Too long a step made a positive curvature grow, and hide the others.
                    return replace(self, step_size=1 / curvature).find(objective, random)
        return None

    def _attempt(self, objective: "Objective", random: np.random.Generator) -> Tensor | None:
        size, first = dimension(objective.parameters), objective.parameters[0]
        rate = math.log1p(self.step_size * self.tolerance)
        y = torch.from_numpy(random.standard_normal(size)).to(first.device, first.real.dtype)
        y, growth = y / y.norm(), 0.0
        for _ in range(self.steps or math.ceil(math.log(100 * size) / rate)):
            batch = draw(random, objective.size, self.batch_size)
            y = y - self.step_size * self._product(objective, batch, y)
            length = float(y.norm())
            if not 0 < length < math.inf:
                return None
            y, growth = y / length, growth + math.log(length)
            if growth >= math.log(10 * math.sqrt(size)):
                return y
        return None

    def _verify(self, objective: "Objective", batch: np.ndarray, y: Tensor) -> Tensor:
        """The product that decides whether `y` is returned."""
        return self._product(objective, batch, y)

    @abstractmethod
    def _product(self, objective: "Objective", batch: np.ndarray, y: Tensor) -> Tensor:
        """The batch's Hessian times a unit vector, for 2 gradient evaluations a sample."""


class Neon2(CurvatureSearch):
    """Neon2 (Allen-Zhu and Li, 2018; Algorithm 7 of the paper), which needs only gradients.

    It takes ∇f_I(x + ρ·y) − ∇f_I(x) for ρ·∇²f_I·y. Algorithm 7 lets ρ grow from a radius that
    underflows in floating point. Here y is rescaled after each step and its growth is counted
    aside, which is the same iteration where the gradient is linear. ρ = √eps·max(1, ‖x‖), for
    the dtype's eps, balances rounding against the change of the Hessian.

    The arguments are those of `CurvatureSearch`. It is for a smooth loss of which torch has no
    second derivative; otherwise take `Oja`. Where ReLU or max pooling switches between the two
    points, the gradient jumps, and in float32 the jumps over ρ swamp the product. So below
    float64 a verification also takes the difference toward −y, and raises if the two disagree.
    Autocast, which rounds so small a difference away, is refused.

    Examples:
        >>> from snvrg import Objective
        >>> x, signs = torch.zeros(2, requires_grad=True), torch.tensor([1.0, -1.0])
        >>> saddle = Objective([x], lambda _: (signs * x.square()).sum(), size=1)
        >>> found = Neon2(tolerance=1.0, step_size=0.25, batch_size=1).find(saddle)
        >>> round(found.curvature, 2), found.direction[x].abs().round().tolist()
        (-2.0, [0.0, 1.0])
    """

    def _attempt(self, objective: "Objective", random: np.random.Generator) -> Tensor | None:
        one = objective.parameters[0].new_ones(1, 1)
        if (one @ one).dtype != one.dtype:
            raise UserError(f"Autocast rounds away the differences that Neon2 measures. {_USE_OJA}")
        return super()._attempt(objective, random)

    def _verify(self, objective: "Objective", batch: np.ndarray, y: Tensor) -> Tensor:
        if y.dtype == torch.float64:  # ρ is then so small that a kink seldom lies within it
            return self._product(objective, batch, y)
        with rewinding_randomness(objective.parameters):
            behind = -self._product(objective, batch, -y)
        ahead = self._product(objective, batch, y)
        error, length = float((ahead - behind).norm()), float(ahead.norm())
        # A quarter of the tolerance is the margin by which a direction is accepted.
        if error > max(self.tolerance / 4, length / 10):
            raise UserError(
                "Neon2 cannot measure the curvature here: its estimate of a Hessian's product of "
                f"length {length:.2g} changes by {error:.2g} between the two sides of the point. "
                f"Kinks, as of ReLU or max pooling, do that. {_USE_OJA}"
            )
        return ahead

    def _product(self, objective: "Objective", batch: np.ndarray, y: Tensor) -> Tensor:
        parameters = objective.parameters
        x = flatten(p.detach() for p in parameters)
        radius = math.sqrt(torch.finfo(x.dtype).eps) * x.norm().clamp(min=1)
        _, here, there = objective.gradients(batch, unflatten(x + radius * y, parameters))
        return (flatten(entries(there, parameters)) - flatten(entries(here, parameters))) / radius


class Oja(CurvatureSearch):
    """Oja's method (1982), with exact Hessian-vector products, as in the paper's section 9.2.

    A product counts as 2 gradient evaluations a sample. The arguments are those of
    `CurvatureSearch`.

    Examples:
        >>> from snvrg import Objective
        >>> x = torch.zeros(2, requires_grad=True)
        >>> bowl = Objective([x], lambda _: x.square().sum(), size=1)
        >>> print(Oja(tolerance=1.0, step_size=0.25, batch_size=1).find(bowl))
        None
    """

    def _product(self, objective: "Objective", batch: np.ndarray, y: Tensor) -> Tensor:
        try:
            product = objective.hessian_product(batch, unflatten(y, objective.parameters))
        except RuntimeError as error:
            if not _NO_SECOND_DERIVATIVE.search(str(error)):
                raise
            raise UserError(
                f"Oja's search needs the loss's second derivative: {first_line(error)}. Search "
                "with Neon2, which needs only gradients (optimizer.search=neon2)."
            ) from error
        return flatten(entries(product, objective.parameters))
