"""The terms of an objective that involve no data."""

import inspect
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor, nn

if TYPE_CHECKING:
    from snvrg.objectives.per_sample.layout import FlatLayout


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


def biases_and_norms(model: nn.Module) -> set[Tensor]:
    """The parameters with fewer than two dimensions, and any others of a norm or named `bias`."""
    norms = nn.LayerNorm, getattr(nn, "RMSNorm", nn.LayerNorm)
    return {
        parameter
        for layer in model.modules()
        for name, parameter in layer.named_parameters(recurse=False)
        if parameter.dim() < 2 or name == "bias" or isinstance(layer, norms)
    }


@dataclass(frozen=True)
class WeightDecay:
    """`strength`/2·‖x‖², over the trained parameters or only their matrices. False if it is 0."""

    strength: float = 0.0
    matrices_only: bool = False

    def __bool__(self) -> bool:
        return self.strength > 0

    def parameters(self, model: nn.Module) -> list[Tensor]:
        spared = biases_and_norms(model) if self.matrices_only else set()
        return [p for p in model.parameters() if p.requires_grad and p not in spared]

    def value(self, model: nn.Module) -> Tensor | float:
        return self.strength / 2 * sum(p.square().sum() for p in self.parameters(model))

    def for_a_solver(self, model: nn.Module, layout: "FlatLayout") -> float | Tensor:
        """One strength for all entries of the layout's vector, or one for each."""
        if not (self and self.matrices_only):
            return self.strength
        strengths = layout.zeros()
        parts = layout.parts(strengths)
        for parameter in self.parameters(model):
            parts[parameter].fill_(self.strength)
        return strengths


NO_DECAY = WeightDecay()


def penalty(
    model: nn.Module, weight_decay: WeightDecay = NO_DECAY, of_model: bool = True
) -> Tensor | float:
    """The model's `penalty()`, if it has one, plus the weight decay's term."""
    own = getattr(model, "penalty", None)
    total = own() if of_model and inspect.ismethod(own) else 0.0
    if weight_decay:
        total = total + weight_decay.value(model)
    return total
