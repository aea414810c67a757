"""Logistic regression on a caller's matrix, as an objective for the solvers."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from snvrg.estimators.columns import Columns, without_centres
from snvrg.models.losses import Derivatives, cross_entropy
from snvrg.objectives.objective import Objective
from snvrg.objectives.per_sample.layout import FlatLayout
from snvrg.objectives.per_sample.linear import LinearBackend, LinearBatch, LinearProblem, no_losses
from snvrg.objectives.per_sample.matrix import MatrixReader

SPARSE_COST = 8
"""A multiplication in a sparse loop takes about as long as so many in a matrix product."""


class LogisticProblem(LinearProblem):
    """The weighted cross-entropy of one linear layer. One output is the second of two classes.

    Args:
        matrix: an array or a CSR matrix of the layer's dtype.
        rows: those of the matrix that are the samples.
        labels, weights: one for each sample. The weights' mean is 1.
        columns: their centres are subtracted.
    """

    def __init__(
        self,
        layer: nn.Linear,
        matrix: Any,
        rows: np.ndarray,
        labels: np.ndarray,
        weights: np.ndarray,
        columns: Columns,
    ) -> None:
        if scipy.sparse.issparse(matrix):
            matrix = without_centres(matrix, columns.centres)
        layout = FlatLayout(layer)
        block = layout.blocks[0]
        self._layout, self._layer, self._rows = layout, layer, rows
        self._read = MatrixReader(
            matrix, block, layout.device, columns.centres, columns.are_near_zero
        )
        self._labels, self._weights = layout.on_device(labels), layout.on_device(weights)
        self._hessian_work = layout.size**2
        if scipy.sparse.issparse(matrix) and block.outputs == 1:
            counts = np.diff(matrix.indptr).astype(float) + block.bias
            self._hessian_work = SPARSE_COST * counts @ counts / len(counts) / 2

    def objective(self) -> Objective:
        """A new one, which has cost nothing yet."""
        backend = LinearBackend(self._layer, self)
        backend.reads_in_order = True
        backend.hessian_work, backend.least_batch = self._hessian_work, self._read.least_batch
        objective = Objective(
            self._layer, no_losses, len(self._rows), chunk_size=int(self._read.chunk_size)
        )
        objective.per_sample = backend
        return objective

    def batch(self, indices: np.ndarray) -> LinearBatch:
        places = self._layout.on_device(indices)
        return LinearBatch(
            self._read(self._rows[indices]),
            self._labels.index_select(0, places),
            self._weights.index_select(0, places),
        )

    def derivatives(self, scores: Tensor, targets: Tensor, curvature: bool) -> Derivatives:
        return cross_entropy.derivatives(scores, targets, curvature)

    def hessian(self, scores: Tensor, batch: LinearBatch) -> Tensor:
        assert batch.weights is not None
        weights = batch.weights.cpu().double()
        diagonal, vector = cross_entropy.second_derivatives(scores.cpu().double())
        if vector is None:
            return batch.inputs.gram(weights * diagonal[:, 0])
        rows = batch.inputs.rows(self._layout.on_device(np.arange(len(scores)))).cpu().double()
        rows *= weights.sqrt()[:, None]
        blocks = [(rows * column[:, None]).T @ rows for column in diagonal.T]
        mixed = (vector[:, :, None] * rows[:, None]).flatten(1)
        return torch.block_diag(*blocks) - mixed.T @ mixed
