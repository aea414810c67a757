"""A model's parameters as one vector, in which each linear layer is a matrix."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from snvrg.objectives.per_sample.inputs import Call
from snvrg.optim.vectors import Vector


class LinearBlock(NamedTuple):
    """A layer's weight, with its bias as a last column."""

    layer: nn.Linear
    start: int
    outputs: int
    width: int
    bias: bool
    parameters: list[Tensor]

    @property
    def is_intact(self) -> bool:
        """Whether the layer has its own parameters now, which `functional_call` would change."""
        present = self.layer.weight, self.layer.bias
        return all(a is b for a, b in zip(self.parameters, present, strict=False))

    def of(self, vector: Tensor) -> Tensor:
        return vector[self.start : self.start + self.outputs * self.width].view(self.outputs, -1)


class FlatLayout:
    """The `blocks` come first, and then all other trained parameters.

    Attributes:
        fixed_blocks: the layers whose inputs depend on no parameter, once a back end has looked.
        is_linear: whether those hold all parameters.
        loaded: the vector that the model was last given.
    """

    def __init__(self, model: nn.Module | Iterable[Tensor]) -> None:
        given = model.parameters() if isinstance(model, nn.Module) else model
        given = [given] if isinstance(given, Tensor) else given
        self.parameters: list[Tensor] = [p for p in dict.fromkeys(given) if p.requires_grad]
        _check(self.parameters)
        self.dtype, self.device = self.parameters[0].dtype, self.parameters[0].device
        self.blocks: list[LinearBlock] = []
        self.fixed_blocks: set[int] = set()
        self.is_linear, self.loaded = False, torch.empty(0)
        self.size, left = 0, dict.fromkeys(self.parameters)
        for layer in model.modules() if isinstance(model, nn.Module) else ():
            own = list(layer.parameters(recurse=False))
            if isinstance(layer, nn.Linear) and _is_plain(layer) and all(p in left for p in own):
                (outputs, width), bias = layer.weight.shape, layer.bias is not None
                held = [layer.weight, layer.bias] if bias else [layer.weight]
                self.blocks.append(LinearBlock(layer, self.size, outputs, width + bias, bias, held))
                self.size += outputs * (width + bias)
                left = {p: None for p in left if p not in set(own)}
        self._others: dict[Tensor, slice] = {}
        for parameter in left:
            self._others[parameter] = slice(self.size, self.size + parameter.numel())
            self.size += parameter.numel()

    def zeros(self) -> Tensor:
        return torch.zeros(self.size, dtype=self.dtype, device=self.device)

    def parts(self, vector: Tensor) -> Vector:
        """Each parameter's view of the vector."""
        parts: Vector = {p: vector[place].view(p.shape) for p, place in self._others.items()}
        for block in self.blocks:
            matrix = block.of(vector)
            views = (matrix[:, :-1], matrix[:, -1]) if block.bias else (matrix,)
            parts.update(zip(block.parameters, views, strict=True))
        return parts

    def joined(self, parts: Vector) -> Tensor:
        """The vector with these parts, and zeros for the absent ones."""
        vector = self.zeros()
        views = self.parts(vector)
        for parameter, value in parts.items():
            views[parameter].copy_(value.detach())
        return vector

    def read(self) -> Tensor:
        return self.joined({p: p for p in self.parameters})

    def load(self, x: Tensor) -> None:
        """Give the model these weights. Nobody writes to a point, so its identity names it."""
        if x is not self.loaded:
            for parameter, value in self.parts(x).items():
                parameter.detach().copy_(value)
            torch.clear_autocast_cache()  # it holds low-precision copies of the old values
            self.loaded = x

    def gradient(self, calls: Iterable[Call], rest: Tensor | None) -> Tensor:
        """The sum of some samples' gradients."""
        blocks, total = self.blocks, rest
        for call in calls:
            if call.fixed:
                part = call.inputs.combined(call.output_grads)
                if part.numel() == self.size:
                    total = part.view(-1) if total is None else part.view(-1).add_(total)
                else:
                    total = self.zeros() if total is None else total.clone()
                    blocks[call.block].of(total).add_(part)
        return self.zeros() if total is None else total

    def on_device(self, values: np.ndarray) -> Tensor:
        dtype = self.dtype if values.dtype.kind == "f" else None
        return torch.from_numpy(values).to(self.device, dtype)


def _is_plain(layer: nn.Linear) -> bool:
    own = type(layer).forward is nn.Linear.forward and "forward" not in vars(layer)
    names = {name for name, _ in layer.named_parameters(recurse=False)}
    expected = {"weight"} if layer.bias is None else {"weight", "bias"}
    return own and names == expected and layer.weight.numel() > 0


def _check(parameters: Sequence[Tensor]) -> None:
    if not parameters:
        raise ValueError("The model has no parameter that requires a gradient.")
    if any(map(nn.parameter.is_lazy, parameters)):
        raise ValueError("The model has lazy parameters. Call it once first.")
    kinds = {(p.dtype, p.device) for p in parameters}
    if len(kinds) > 1 or parameters[0].dtype not in (torch.float32, torch.float64):
        found = ", ".join(sorted(f"{dtype} on {device}" for dtype, device in kinds))
        raise ValueError(
            f"The parameters must be all float32 or all float64, on one device, not {found}."
        )
