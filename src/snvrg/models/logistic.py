"""Logistic regression with a nonconvex penalty."""

import math

from torch import nn

from snvrg.models.linear import AgainstZero
from snvrg.models.mlp import MLP
from snvrg.models.penalty import Penalized


class PenalizedLogistic(MLP, Penalized):
    """A linear classifier with a weight vector for each class."""

    def __init__(
        self, input_shape: tuple[int, ...], num_classes: int | None, strength: float
    ) -> None:
        if not num_classes or not strength >= 0:
            raise ValueError("it needs classes, and a strength of 0 or more")
        super().__init__(input_shape, num_classes)
        self.strength = strength


class BinaryLogistic(nn.Sequential, Penalized):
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
