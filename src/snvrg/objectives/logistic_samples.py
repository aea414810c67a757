"""Logistic regression on a caller's matrix, in closed form and without a copy of it."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn
from torch.nn import functional

from snvrg.objectives.objective import Objective
from snvrg.objectives.per_sample.autograd import SampleBackend, SampleGradients
from snvrg.objectives.per_sample.inputs import Call, Inputs
from snvrg.objectives.per_sample.matrix import MatrixReader

LEAST_LOG = {torch.float32: -36.0, torch.float64: -160.0}
"""Smaller probabilities would change nothing, but make subnormal numbers, which are slow."""
SPARSE_COST = 8
"""A multiplication in a sparse loop takes about as long as so many in a matrix product."""


class LogisticBackend(SampleBackend):
    """The weighted cross-entropy of one linear layer. One output is the second of two classes.

    Args:
        matrix: an array or a CSR matrix of the layer's dtype.
        rows: those of the matrix that are the samples.
        labels, weights: one for each sample. The weights' mean is 1.
    """

    reads_in_order = True

    def __init__(
        self, layer: nn.Linear, matrix: Any, rows: np.ndarray, labels: Any, weights: Any
    ) -> None:
        super().__init__(layer, self._no_losses)
        layout = self.layout
        layout.is_linear, layout.fixed_blocks = True, {0}
        self._block, self._rows = layout.blocks[0], rows
        self._read = MatrixReader(matrix, self._block, layout.device)
        self._labels, self._weights = layout.on_device(labels), layout.on_device(weights)
        self.hessian_work, self.least_batch = layout.size**2, self._read.least_batch
        if scipy.sparse.issparse(matrix) and layout.size == self._block.width:
            counts = np.diff(matrix.indptr).astype(float) + self._block.bias
            self.hessian_work = SPARSE_COST * counts @ counts / len(counts) / 2

    def objective(self) -> Objective:
        objective = Objective(self._block.layer, self._no_losses, len(self._rows))
        objective.per_sample, objective.chunk_size = self, self._read.chunk_size
        return objective

    def examine(self, objective: Objective) -> None:
        """All is known."""

    def evaluate(
        self, x: Tensor, indices: np.ndarray, weights: Tensor | None = None, curvature: bool = False
    ) -> SampleGradients:
        return self._gradients(self._batch(x, indices), weights, curvature)

    def _gradients(self, batch: Any, weights: Tensor | None, curvature: bool) -> SampleGradients:
        inputs, scores, labels, own = batch
        head = _of_margins if scores.shape[1] == 1 else _of_softmax
        losses, output_grads, curvatures = head(scores, labels, curvature)
        output_grads *= (own if weights is None else own * weights)[:, None]
        calls = [Call(0, inputs, output_grads, True)]
        second = None if curvatures is None else curvatures.mul_(own)
        return SampleGradients(losses.mul_(own), calls, True, None, second)

    def with_hessian(self, x: Tensor, indices: np.ndarray) -> SampleGradients:
        inputs, scores, _, weights = batch = self._batch(x, indices)
        scores, weights = scores.cpu().double(), weights.cpu().double()
        if scores.shape[1] == 1:
            hessian = inputs.gram(weights * scores[:, 0].sigmoid() * scores[:, 0].neg().sigmoid())
        else:
            p = scores.softmax(1)
            rows = inputs.rows(self.layout.on_device(np.arange(len(p)))).cpu().double()
            rows *= weights.sqrt()[:, None]
            mixed = (p[:, :, None] * rows[:, None]).flatten(1)
            hessian = torch.block_diag(*(mixed.T @ rows).split(rows.shape[1])) - mixed.T @ mixed
        return self._gradients(batch, None, False)._replace(hessian=hessian)

    def _batch(self, x: Tensor, indices: np.ndarray) -> tuple[Inputs, Tensor, Tensor, Tensor]:
        inputs, places = self._read(self._rows[indices]), self.layout.on_device(indices)
        labels, weights = (each.index_select(0, places) for each in (self._labels, self._weights))
        return inputs, inputs.times(self._block.of(x)), labels, weights

    def _no_losses(self, _: Tensor) -> Tensor:
        raise NotImplementedError("Only the solvers take this objective.")


def _of_margins(scores: Tensor, labels: Tensor, curvature: bool) -> tuple[Tensor, Tensor, Any]:
    """The losses, their gradients in the scores, and the traces of their Hessians there."""
    signs = 1 - 2 * labels
    against = scores[:, 0] * signs
    wrong = against.sigmoid()
    curvatures = against.neg().sigmoid_().mul_(wrong) if curvature else None
    return functional.softplus(against, threshold=40), wrong.mul_(signs)[:, None], curvatures


def _of_softmax(scores: Tensor, labels: Tensor, curvature: bool) -> tuple[Tensor, Tensor, Any]:
    """The same, as (class, sample), in which order torch's loops are several times as fast."""
    logs, right = scores.T.log_softmax(0), labels[None]
    losses, p = logs.gather(0, right)[0].neg_(), logs.clamp_(min=LEAST_LOG[logs.dtype]).exp_()
    gradients = p.scatter(0, right, 0)
    wrong = gradients.sum(0, keepdim=True)  # 1 − p would lose a small one's digits
    gradients.scatter_(0, right, -wrong)
    return losses, gradients.T, (p - p.square()).sum(0) if curvature else None
