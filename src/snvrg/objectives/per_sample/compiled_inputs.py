"""Some rows of a CSR matrix on the host, which compiled loops read in place."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from snvrg.objectives.per_sample.inputs import SparseInputs
from snvrg.objectives.per_sample.layout import LinearBlock
from snvrg.optim.sparse import SparseRows


class CompiledInputs(SparseInputs):
    """`rows` has the matrix's pointers, columns and values, and the numbers of its chosen rows."""

    def __init__(self, rows: Any, block: LinearBlock) -> None:
        from snvrg.kernels import linear

        self._batch, self._width, self.bias, self._loops = rows, block.width, block.bias, linear

    @cached_property
    def stored(self) -> SparseRows:  # type: ignore[override]
        return self._entries(self._batch)

    def times(self, weights: Tensor) -> Tensor:
        matrix = weights.numpy()
        products = self._loops.sparse_products(self._batch, matrix).T
        products = products + matrix[:, -1] if self.bias else products
        return torch.from_numpy(np.ascontiguousarray(products, matrix.dtype))

    def combined(self, factors: Tensor) -> Tensor:
        scores = np.ascontiguousarray(factors.numpy().T, np.float64)
        total = np.zeros((len(scores), self._width), self._batch[2].dtype)
        self._loops.add_sparse(self._batch, scores, total)
        if self.bias:
            total[:, -1] = scores.sum(1)
        return torch.from_numpy(total)

    def gram(self, weights: Tensor) -> Tensor:
        half = self._loops.sparse_gram(
            self._batch, weights.double().numpy(), self._width, self.bias
        )
        return torch.from_numpy(half + half.T)

    def _rows(self, chosen: Tensor) -> Tensor:
        return self._entries((*self._batch[:3], self._batch[3][chosen.numpy()])).dense()

    def _entries(self, batch: Any) -> SparseRows:
        rows, columns, values = map(torch.from_numpy, self._loops.sparse_entries(batch))
        return SparseRows(rows, columns, values, (len(batch[3]), self._width - self.bias))
