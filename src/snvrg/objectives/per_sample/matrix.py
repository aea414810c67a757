"""Rows of a caller's matrix as a linear layer's inputs. On the host the matrix is never copied."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from snvrg.objectives.per_sample.compiled_inputs import CompiledInputs
from snvrg.objectives.per_sample.inputs import CentredInputs, Inputs, SparseInputs
from snvrg.objectives.per_sample.layout import LinearBlock
from snvrg.optim.sparse import SparseRows

HOST_CHUNK, DEVICE_CHUNK = 2**21, 2**26
"""The numbers in a chunk's inputs and outputs: few enough for the cache, or enough for a GPU."""


class MatrixReader:
    """`matrix` is an array, in any order and perhaps a memory map, or a CSR matrix.

    An array's rows are given less the `centre`. Unless that `is_near` to zero, they are copied for
    it, since a product would lose its digits.
    """

    def __init__(
        self,
        matrix: Any,
        block: LinearBlock,
        device: torch.device,
        centre: np.ndarray,
        is_near: bool,
    ) -> None:
        self._matrix, self._block, self._device = matrix, block, device
        self._centre, self._is_near = _as_tensor(centre.astype(matrix.dtype)).to(device), is_near
        self._on_device: Tensor | None = None
        self._compiled: Any = None
        per_sample, on_host = block.width, device.type == "cpu"
        is_sparse = scipy.sparse.issparse(matrix)
        if is_sparse:
            per_sample = max(1, matrix.nnz // matrix.shape[0])
        numbers = HOST_CHUNK if on_host else DEVICE_CHUNK
        self.chunk_size = max(512, min(numbers // 64, numbers // (per_sample + 4 * block.outputs)))
        # A sparse batch then has a number for each column, and a dense one outweighs a factor.
        self.least_batch = max(1, block.width // per_sample) if is_sparse else min(block.width, 512)
        self.chunk_size = max(self.chunk_size, 4 * self.least_batch)
        if is_sparse and on_host:
            columns = matrix.indices.view(f"u{matrix.indices.itemsize}")
            self._compiled = matrix.indptr.astype(np.uint64), columns, matrix.data
        elif not (is_sparse or on_host):
            with suppress(torch.cuda.OutOfMemoryError):  # each batch is then sent by itself
                self._on_device = _as_tensor(matrix).to(device)

    def __call__(self, rows: np.ndarray) -> Inputs:
        matrix, bias = self._matrix, self._block.bias
        if self._compiled:
            return CompiledInputs((*self._compiled, rows), self._block)
        if scipy.sparse.issparse(matrix):
            dtype = self._block.layer.weight.dtype
            return SparseInputs(SparseRows.of(matrix[rows]).to(self._device, dtype), bias)
        if self._on_device is not None:
            stored = self._on_device[torch.from_numpy(rows).to(self._device)]
        elif rows[-1] - rows[0] == len(rows) - 1 and (np.diff(rows) == 1).all():
            stored = _as_tensor(matrix[rows[0] : rows[-1] + 1]).to(self._device)
        else:  # `take` is faster, but would first copy a matrix in any other order
            chosen = matrix.take(rows, 0) if matrix.flags.c_contiguous else matrix[rows]
            stored = _as_tensor(chosen).to(self._device)
        if self._is_near:
            return CentredInputs(stored, bias, self._centre)
        return Inputs(stored - self._centre, bias)


def _as_tensor(array: np.ndarray) -> Tensor:
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not writ")  # nothing writes to it
        return torch.from_numpy(array)
