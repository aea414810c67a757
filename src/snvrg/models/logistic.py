"""Logistic regression with a nonconvex penalty."""

from torch import Tensor

from snvrg.models.mlp import MLP


class PenalizedLogistic(MLP):
    """A linear classifier with the penalty `strength`·Σ w²/(1 + w²) on its weights and biases."""

    def __init__(
        self, input_shape: tuple[int, ...], num_classes: int | None, strength: float
    ) -> None:
        if not num_classes or not strength >= 0:
            raise ValueError("it needs classes, and a strength of 0 or more")
        super().__init__(input_shape, num_classes)
        self.strength = strength

    def penalty(self) -> Tensor:
        """A run adds this to every sample's loss."""
        weight, bias = (parameter.square() for parameter in self.parameters())
        return self.strength * ((weight / (1 + weight)).sum() + (bias / (1 + bias)).sum())
