"""Whether a model is linear, which lets it take sparse batches and have a known minimum."""

from typing import Any

import torch
from torch import Tensor, nn

from snvrg.compat import may_have_hooks


class AgainstZero(nn.Module):
    """One margin z as the scores (0, z) of two classes. Their cross-entropy is log(1 + e^(−yz))."""

    def forward(self, margins: Tensor) -> Tensor:
        return torch.cat([torch.zeros_like(margins), margins], dim=-1)


def linear_layer(model: nn.Module) -> nn.Linear | None:
    """Its one layer, if it does nothing else but flatten the inputs or add a score of zero."""
    layers: list[Any] = [model]
    if isinstance(model, nn.Sequential) and type(model).forward is nn.Sequential.forward:
        layers = list(model)
    if (
        layers
        and type(layers[0]) is nn.Flatten
        and (layers[0].start_dim, layers[0].end_dim) == (1, -1)
    ):
        layers.pop(0)
    if layers and type(layers[-1]) is AgainstZero:
        layers.pop()
    hooked = may_have_hooks(model, ("_forward_hooks", "_forward_pre_hooks"))
    alone = len(layers) == 1 and type(layers[0]) is nn.Linear and not hooked
    return layers[0] if alone and len(list(model.parameters())) <= 2 else None
