"""Fully connected models."""

import math
from collections.abc import Sequence

from torch import nn


class MLP(nn.Sequential):
    """ReLU layers of the `hidden` sizes. Without any it is a linear model."""

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int | None,
        hidden: Sequence[int] = (),
        num_outputs: int = 1,
    ) -> None:
        if not isinstance(hidden, Sequence) or not all(type(n) is int and n > 0 for n in hidden):
            raise ValueError(f"hidden={hidden} must be a list of layer sizes, such as [128,64]")
        layers: list[nn.Module] = [nn.Flatten()]
        width = math.prod(input_shape)
        for size in hidden:
            layers += [nn.Linear(width, size), nn.ReLU()]
            width = size
        super().__init__(*layers, nn.Linear(width, num_classes or num_outputs))
