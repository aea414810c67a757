"""Each sample's loss and gradient in a run: from compiled loops, for our linear models."""

import numpy as np
import torch
from torch import Tensor

from snvrg.objectives.closed_form import Linear
from snvrg.objectives.objective import Objective
from snvrg.objectives.parts import Parts
from snvrg.objectives.per_sample.autograd import SampleBackend, SampleGradients
from snvrg.objectives.per_sample.compiled_inputs import CompiledInputs
from snvrg.objectives.per_sample.inputs import Call, Inputs


class LinearSampleBackend(SampleBackend):
    """On a GPU it is the general back end, which needs no look at the samples."""

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts.model, parts.losses)
        self.evaluator, layout = Linear(parts), self.layout
        self._usual, layout.is_linear, layout.fixed_blocks = [0], True, {0}
        if layout.device.type == "cpu":  # compile, off the clock
            found = self.evaluate(layout.read(), np.arange(1), None, True)
            layout.gradient(found.calls, None)
            found.calls[0].inputs.rows(torch.arange(1))

    def examine(self, objective: Objective) -> None:
        """All is known."""

    def evaluate(
        self, x: Tensor, indices: np.ndarray, weights: Tensor | None = None, curvature: bool = False
    ) -> SampleGradients:
        if not x.is_cpu:
            return super().evaluate(x, indices, weights, curvature)
        block, evaluator = self.layout.blocks[0], self.evaluator
        rows, targets = evaluator.load(torch.from_numpy(indices))
        inputs = (
            Inputs(torch.from_numpy(rows), block.bias)
            if isinstance(rows, np.ndarray)
            else CompiledInputs(rows, block)
        )
        products = inputs.times(block.of(x)).contiguous().numpy()
        found = evaluator.kernels.losses_and_output_grads(
            products, targets, evaluator.head, curvature
        )
        losses, output_grads, curvatures = map(torch.from_numpy, found)
        rest = rest_curvature = None
        if weights is not None:
            output_grads *= weights[:, None]
        if evaluator.penalty.strength:
            total = len(indices) if weights is None else weights.sum()
            value, rest, diagonal = evaluator.penalty.derivatives(x, total)
            losses, rest_curvature = losses + value, diagonal.abs_() if curvature else None
        calls, second = [Call(0, inputs, output_grads, True)], curvatures if curvature else None
        return SampleGradients(losses, calls, True, rest, second, rest_curvature)


def with_sample_gradients(
    objective: Objective, parts: Parts, chunk_size: int | None = None, fast: bool = True
) -> Objective:
    """Make it fit for a solver, once the model is on its device. `fast` allows a closed form."""
    if fast and Linear.suits(parts):
        objective.per_sample = backend = LinearSampleBackend(parts)
        objective.chunk_size = chunk_size or backend.evaluator.chunk_size
    else:
        objective.per_sample = SampleBackend(parts.model, parts.losses)
    with objective.uncounted():  # a resume needs what it finds, and a refusal should come early
        objective.per_sample.examine(objective)
    return objective
