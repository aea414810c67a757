"""A convolution's filters as a matrix with one row for each, which is how Muon steps them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from snvrg.optim.closures import Closure
from snvrg.optim.conventions import Combined


class OnFlatFilters(Combined):
    """Around an optimizer that takes only two dimensions. The model never sees the flat shapes."""

    def __init__(self, build: Callable[[list[Tensor]], Any], parameters: list[Tensor]) -> None:
        self._filters = [p for p in parameters if p.dim() > 2]
        with _flat(self._filters):
            super().__init__([build(parameters)])

    def step(self, closure: Closure | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        with _flat(self._filters):
            super().step()
        return loss


@contextmanager
def _flat(filters: Sequence[Tensor]) -> Iterator[None]:
    """The steps are copied back, so that each keeps its memory and its layout."""
    originals = [(p.data, p.grad) for p in filters]
    for p, (data, grad) in zip(filters, originals, strict=True):
        p.data = data.flatten(1).clone()
        p.grad = None if grad is None else grad.flatten(1)
    try:
        yield
    finally:
        for p, (data, grad) in zip(filters, originals, strict=True):
            p.data = data.copy_(p.data.view_as(data))
            p.grad = grad
