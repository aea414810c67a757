"""The terms of an objective that involve no data."""

import inspect
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from torch import Tensor, nn


@dataclass(frozen=True)
class NonconvexPenalty:
    """`strength`·Σ w²/(1 + w²), over the weights and the biases."""

    strength: float = 0.0

    @property
    def smoothness(self) -> float:
        return 2 * self.strength

    def value(self, parameters: Iterable[Tensor]) -> Tensor | float:
        if not self.strength:
            return 0.0
        squares = (parameter.square() for parameter in parameters)
        return self.strength * sum((each / (1 + each)).sum() for each in squares)

    def derivatives(self, x: Tensor, weight: Tensor | float = 1) -> tuple[Tensor, Tensor, Tensor]:
        """Its value at a vector, and `weight` times its gradient and its Hessian's diagonal."""
        squares, factor = x.square(), 2 * self.strength * weight
        inverse = (1 + squares).reciprocal_()
        value, gradient = self.strength * (squares @ inverse), factor * x * inverse.square()
        return value, gradient, factor * (1 - 3 * squares) * inverse**3

    @staticmethod
    def kernel(weights: np.ndarray, gradient: np.ndarray, strength: float) -> float:
        """Write the gradient, and return the value. Numba compiles it."""
        kind = weights.dtype.type
        one, twice, total = kind(1), kind(2 * strength), kind(0)
        for j in range(len(weights)):
            inverse = one / (one + weights[j] * weights[j])
            total += weights[j] * weights[j] * inverse
            gradient[j] = twice * weights[j] * inverse * inverse
        return strength * total


class Penalized(nn.Module):
    strength: float

    def penalty(self) -> Tensor | float:
        return NonconvexPenalty(self.strength).value(self.parameters())


def known_penalty(model: nn.Module) -> NonconvexPenalty | None:
    """`None` if the model has a penalty whose formula we do not know."""
    if isinstance(model, Penalized) and type(model).penalty is Penalized.penalty:
        return NonconvexPenalty(model.strength)
    return None if hasattr(model, "penalty") else NonconvexPenalty()


def penalty(model: nn.Module, weight_decay: float = 0.0, of_model: bool = True) -> Tensor | float:
    """The model's `penalty()`, if it has one, plus weight_decay/2·‖x‖²."""
    own = getattr(model, "penalty", None)
    total = own() if of_model and inspect.ismethod(own) else 0.0
    if weight_decay:
        squares = sum(p.square().sum() for p in model.parameters() if p.requires_grad)
        total = total + weight_decay / 2 * squares
    return total
