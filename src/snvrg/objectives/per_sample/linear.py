"""Each sample's loss and gradient under one linear layer, in closed form."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from snvrg.models.losses import Derivatives
from snvrg.models.penalty import NonconvexPenalty
from snvrg.objectives.per_sample.autograd import SampleBackend, SampleGradients
from snvrg.objectives.per_sample.inputs import Call, Inputs

if TYPE_CHECKING:
    from snvrg.objectives.objective import Objective


class LinearBatch(NamedTuple):
    """`weights` are the samples' own, if they do not all count alike."""

    inputs: Inputs
    targets: Tensor
    weights: Tensor | None = None


class LinearProblem:
    """The samples and the loss of a linear model: those of a run, or of an estimator."""

    penalty = NonconvexPenalty()

    def works_on(self, device: torch.device) -> bool:
        return True

    def batch(self, indices: np.ndarray) -> LinearBatch:
        raise NotImplementedError

    def derivatives(self, scores: Tensor, targets: Tensor, curvature: bool) -> Derivatives:
        raise NotImplementedError

    def hessian(self, scores: Tensor, batch: LinearBatch) -> Tensor:
        """Of the batch's sum, in float64 and on the host. Only Newton's method needs it."""
        raise NotImplementedError


def no_losses(_: Tensor) -> Tensor:
    raise NotImplementedError("This objective has only its closed form, which the solvers take.")


class LinearBackend(SampleBackend):
    """On a device where the `problem` does not work, autograd differentiates the `losses`."""

    def __init__(
        self,
        model: nn.Module,
        problem: LinearProblem,
        losses: Callable[[Tensor], Tensor] = no_losses,
    ) -> None:
        super().__init__(model, losses)
        self.problem, self._block = problem, self.layout.blocks[0]
        self._usual, self.layout.is_linear, self.layout.fixed_blocks = [0], True, {0}

    def examine(self, objective: "Objective") -> None:
        """All is known."""

    def evaluate(
        self, x: Tensor, indices: np.ndarray, weights: Tensor | None = None, curvature: bool = False
    ) -> SampleGradients:
        if not self.problem.works_on(x.device):
            return super().evaluate(x, indices, weights, curvature)
        batch = self.problem.batch(indices)
        scores = batch.inputs.times(self._block.of(x))
        return self._gradients(x, batch, scores, weights, curvature)

    def with_hessian(self, x: Tensor, indices: np.ndarray) -> SampleGradients:
        batch = self.problem.batch(indices)
        scores = batch.inputs.times(self._block.of(x))
        hessian = self.problem.hessian(scores, batch)
        return self._gradients(x, batch, scores, None, False)._replace(hessian=hessian)

    def _gradients(
        self, x: Tensor, batch: LinearBatch, scores: Tensor, weights: Tensor | None, curvature: bool
    ) -> SampleGradients:
        """`weights` are the caller's, and apply only to the gradients."""
        losses, output_grads, traces = self.problem.derivatives(scores, batch.targets, curvature)
        factors = weights
        if batch.weights is not None:
            factors = batch.weights if weights is None else batch.weights * weights
            losses *= batch.weights
            if traces is not None:
                traces *= batch.weights
        if factors is not None:
            output_grads *= factors[:, None]

        rest, rest_curvature = None, None
        if self.problem.penalty.strength:
            total = len(losses) if weights is None else weights.sum()
            value, rest, diagonal = self.problem.penalty.derivatives(x, total)
            losses = losses + value
            rest_curvature = diagonal.abs_() if curvature else None
        calls = [Call(0, batch.inputs, output_grads, True)]
        return SampleGradients(losses, calls, True, rest, traces, rest_curvature)
