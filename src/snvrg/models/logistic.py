"""Logistic regression with a nonconvex penalty."""

import math

from torch import Tensor, nn

from snvrg.models.linear import AgainstZero
from snvrg.models.mlp import MLP


class NonconvexPenalty(nn.Module):
    strength: float

    def penalty(self) -> Tensor | float:
        """`strength`·Σ w²/(1 + w²) over the weights and biases. A run adds it to every loss."""
        if not self.strength:
            return 0.0
        squares = (parameter.square() for parameter in self.parameters())
        return self.strength * sum((each / (1 + each)).sum() for each in squares)


class PenalizedLogistic(MLP, NonconvexPenalty):
    """A linear classifier with a weight vector for each class."""

    def __init__(
        self, input_shape: tuple[int, ...], num_classes: int | None, strength: float
    ) -> None:
        if not num_classes or not strength >= 0:
            raise ValueError("it needs classes, and a strength of 0 or more")
        super().__init__(input_shape, num_classes)
        self.strength = strength


class BinaryLogistic(nn.Sequential, NonconvexPenalty):
    """One weight vector, which starts at zero. A positive margin stands for the second class."""

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int | None,
        strength: float = 0.0,
        bias: bool = False,
    ) -> None:
        if num_classes != 2 or not strength >= 0 or not isinstance(bias, bool):
            raise ValueError(
                "it needs two classes, a strength of 0 or more, and bias true or false"
            )
        super().__init__(nn.Flatten(), nn.Linear(math.prod(input_shape), 1, bias), AgainstZero())
        self.strength = strength
        for parameter in self.parameters():
            nn.init.zeros_(parameter)
