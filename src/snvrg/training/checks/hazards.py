"""Operators that torch gets wrong, found by watching one forward pass."""

from typing import Any

import torch
from torch import Tensor

from snvrg.batches.intercepting import Arguments, Function, Intercepting, named
from snvrg.models.resnet import NARROW

_LAYOUTS = {4: torch.channels_last, 5: torch.channels_last_3d}


class Hazards(Intercepting):
    """A context that notes what the code inside it calls, through modules or functions alike.

    Attributes:
        narrow_convolution: whether one is of the kind that `NARROW` describes.
        asserts_on_nan: whether `binary_cross_entropy` is among them.
    """

    def __init__(self) -> None:
        super().__init__()
        self.narrow_convolution, self.asserts_on_nan = False, False

    def call(self, func: Function, args: Any, kwargs: Arguments) -> Any:
        name = getattr(func, "__name__", "")
        self.asserts_on_nan |= name == "binary_cross_entropy"
        if name in ("conv2d", "conv3d", "conv_transpose2d", "conv_transpose3d"):
            given = named(args, kwargs, "input", "weight", "bias", "stride")
            self.narrow_convolution |= _is_narrow(
                given["input"], given["weight"], given.get("stride", 1)
            )
        return func(*args, **kwargs)


def _is_narrow(inputs: Tensor, weight: Tensor, stride: Any) -> bool:
    layout = _LAYOUTS[weight.dim()]
    # Either of the two puts the operator in that layout. A 1×1 weight shows it by its strides only.
    channels_last = weight.stride(-1) > 1 or (
        inputs.dim() == weight.dim() and inputs.is_contiguous(memory_format=layout)
    )
    return (
        channels_last
        and weight.dtype != torch.float64  # which oneDNN does not handle
        and weight.shape[1] < NARROW
        and set(weight.shape[2:]) == {1}
        and int(torch.tensor(stride).max()) > 1
    )
