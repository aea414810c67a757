"""The inputs and the outputs of a model's linear layers, as it calls them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from snvrg.optim.solvers.inputs import Inputs, inputs_of
from snvrg.optim.solvers.layout import Block


class Call(NamedTuple):
    """One use of a linear layer. `slopes` are the losses' derivatives in its outputs."""

    block: int
    inputs: Inputs
    slopes: Tensor
    fixed: bool  # whether its inputs depend on no parameter


class Seen(NamedTuple):
    """A call, before the backward pass."""

    block: int
    inputs: Inputs
    outputs: Tensor
    fixed: bool
    version: int

    def call(self, slopes: Tensor, dtype: torch.dtype) -> Call:
        if self.fixed and getattr(self.inputs.stored, "_version", 0) != self.version:
            raise RuntimeError("A linear layer's input was changed in place after its use.")
        rows = slopes.detach().reshape(-1, slopes.shape[-1])
        rows = rows.to(dtype, copy=True, memory_format=torch.contiguous_format)
        return Call(self.block, self.inputs, rows, self.fixed)


@contextmanager
def watching(blocks: Sequence[tuple[int, Block]], x: Tensor) -> Iterator[list[Seen]]:
    """Record the calls of these numbered layers, whose weights are those of x."""
    seen: list[Seen] = []
    for number, block in blocks:
        vars(block.layer)["forward"] = partial(_forward, seen, number, block, x)
    try:
        yield seen
    finally:
        for _, block in blocks:
            del vars(block.layer)["forward"]


def _forward(seen: list[Seen], number: int, block: Block, x: Tensor, input: Any) -> Tensor:
    """A layer's `forward`. On fixed inputs, autograd stops at its outputs."""
    if not (torch.is_grad_enabled() and block.is_intact and all(input.shape)):
        return nn.Linear.forward(block.layer, input)
    inputs = inputs_of(input, block.bias, x.dtype)
    fixed = not getattr(input, "requires_grad", False)
    if fixed:
        outputs = inputs.times(block.of(x)).reshape(*input.shape[:-1], -1).requires_grad_()
    else:
        outputs = nn.Linear.forward(block.layer, input)
    seen.append(Seen(number, inputs, outputs, fixed, getattr(inputs.stored, "_version", 0)))
    return outputs.clone()  # what follows may work in place
