"""Each sample's loss and gradient in a run: from compiled loops, for our linear models."""

import numpy as np
import torch
from torch import Tensor

from snvrg.models.losses import Derivatives
from snvrg.objectives.closed_form import Linear
from snvrg.objectives.objective import Objective
from snvrg.objectives.parts import Parts
from snvrg.objectives.per_sample.autograd import SampleBackend
from snvrg.objectives.per_sample.compiled_inputs import CompiledInputs
from snvrg.objectives.per_sample.inputs import Inputs
from snvrg.objectives.per_sample.layout import FlatLayout
from snvrg.objectives.per_sample.linear import LinearBackend, LinearBatch, LinearProblem


class CompiledProblem(LinearProblem):
    """A run's samples as its `evaluator` loads them, and its loss's kernel."""

    def __init__(self, parts: Parts) -> None:
        self.evaluator = Linear(parts)
        self.penalty = self.evaluator.penalty
        self._block = FlatLayout(parts.model).blocks[0]

    def works_on(self, device: torch.device) -> bool:
        return device.type == "cpu"

    def batch(self, indices: np.ndarray) -> LinearBatch:
        rows, targets = self.evaluator.load(torch.from_numpy(indices))
        if isinstance(rows, np.ndarray):
            inputs = Inputs(torch.from_numpy(rows), self._block.bias)
        else:
            inputs = CompiledInputs(rows, self._block)
        return LinearBatch(inputs, torch.from_numpy(targets))

    def derivatives(self, scores: Tensor, targets: Tensor, curvature: bool) -> Derivatives:
        found = self.evaluator.kernels.losses_and_output_grads(
            scores.contiguous().numpy(), targets.numpy(), self.evaluator.head, curvature
        )
        losses, output_grads, traces = map(torch.from_numpy, found)
        return Derivatives(losses, output_grads, traces if curvature else None)


def with_sample_gradients(
    objective: Objective, parts: Parts, chunk_size: int | None = None, fast: bool = True
) -> Objective:
    """Make it fit for a solver, once the model is on its device. `fast` allows a closed form."""
    if fast and Linear.suits(parts):
        problem = CompiledProblem(parts)
        objective.per_sample = LinearBackend(parts.model, problem, parts.losses)
        objective.chunk_size = chunk_size or problem.evaluator.chunk_size
        if problem.works_on(objective.per_sample.layout.device):
            _compile(objective.per_sample)
    else:
        objective.per_sample = SampleBackend(parts.model, parts.losses)
    with objective.uncounted():  # a resume needs what it finds, and a refusal should come early
        objective.per_sample.examine(objective)
    return objective


def compiled_evaluator(objective: Objective) -> Linear | None:
    """The compiled loops behind a solver's objective, if it has any."""
    backend = objective.per_sample
    if isinstance(backend, LinearBackend) and isinstance(backend.problem, CompiledProblem):
        return backend.problem.evaluator
    return None


def _compile(backend: SampleBackend) -> None:
    """Use each loop once, off the clock."""
    found = backend.evaluate(backend.layout.read(), np.arange(1), None, True)
    backend.layout.gradient(found.calls, None)
    found.calls[0].inputs.rows(torch.arange(1))
