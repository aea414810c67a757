"""A batch of sparse samples, which a linear layer takes as it is."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from snvrg.optim.vectors import send


class SparseRows:
    """The matrix with `values` at (`rows`, `columns`), plus `shift` in every row.

    torch's own sparse tensors have no shift, for standardised features, and no second derivative.
    """

    def __init__(
        self,
        rows: Tensor,
        columns: Tensor,
        values: Tensor,
        shape: tuple[int, int],
        shift: Tensor | None = None,
    ) -> None:
        self.rows, self.columns, self.values = rows, columns, values
        self.shape, self.shift = shape, shift

    @classmethod
    def of(cls, matrix: Any) -> "SparseRows":
        """From SciPy's CSR."""
        of_entries = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        arrays = of_entries, matrix.indices.astype(np.int64), matrix.data
        rows, columns, values = map(torch.from_numpy, arrays)
        return cls(rows, columns, values, matrix.shape)

    @property
    def device(self) -> torch.device:
        return self.values.device

    def to(self, device: torch.device, dtype: torch.dtype) -> "SparseRows":
        rows, columns = send(self.rows, device), send(self.columns, device)
        return SparseRows(rows, columns, send(self.values.to(dtype), device), self.shape)

    def standardised(self, scale: Tensor, shift: Tensor) -> "SparseRows":
        values = self.values * scale[self.columns]
        return SparseRows(self.rows, self.columns, values, self.shape, shift)

    def dense(self) -> Tensor:
        matrix = self.values.new_zeros(self.shape)
        matrix.view(-1).index_add_(0, self.rows * self.shape[1] + self.columns, self.values)
        return matrix if self.shift is None else matrix.add_(self.shift)

    def flatten(self, *_: int) -> "SparseRows":
        return self

    def __deepcopy__(self, _: Any) -> "SparseRows":
        return self  # nothing writes to it

    @classmethod
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return _linear(*args, **(kwargs or {})) if func is functional.linear else NotImplemented


def _linear(inputs: SparseRows, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    terms = weight.index_select(1, inputs.columns) * inputs.values
    outputs = terms.new_zeros(len(weight), inputs.shape[0]).index_add(1, inputs.rows, terms).T
    if inputs.shift is not None:
        outputs = outputs + weight @ inputs.shift
    return outputs if bias is None else outputs + bias
