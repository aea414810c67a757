"""The fast path on a CPU: whole gradients side by side, one thread each.

A small convolutional network gains little from threads inside an operator, and loses a lot to
them on a busy machine. Here a step's two points, and the chunks of a large batch, are separate
tasks. They are summed in a fixed order, so the result does not depend on the number of threads.
"""

import copy
import random
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from snvrg.gradients.loaded import LoadedObjective
from snvrg.gradients.points import Evaluation, evaluator_for
from snvrg.gradients.problem import Batch, Problem
from snvrg.gradients.workers import Workers
from snvrg.optim.closures import Gradients
from snvrg.optim.objective import weighted_mean
from snvrg.optim.vectors import Vector

CHUNK_SIZE = 256
"""Large enough to hide the interpreter, small enough for the activations to stay in cache."""


class ParallelObjective(LoadedObjective):
    """Evaluates a pure model at any point without touching its weights. Threads load the chunks."""

    def __init__(
        self,
        model: nn.Module,
        problem: Problem,
        load: Callable[[Tensor], Batch],
        size: int | None,
        chunk_size: int,
        workers: Workers,
    ) -> None:
        super().__init__(model, partial(problem.training_loss, model), load, size, chunk_size)
        self._workers, self.evaluator = workers, evaluator_for(model, problem)
        self.evaluator.at(None)(load(torch.arange(1)))  # compiles, before the clock starts

    def _gradients(self, indices: Tensor, reference: Vector | None) -> Gradients:
        chunks = self._chunks(indices)
        if reference is None:
            if len(chunks) == 1 and len(indices) >= CHUNK_SIZE // 2:
                chunks = indices.tensor_split(2)
            return Gradients(*self._over(chunks, self.evaluator.at(None)), {})

        points = self.evaluator.at(None), self.evaluator.at(reference)
        if len(chunks) == 1:
            batch = next(self._batches(chunks))
            here, there = self._workers.map(lambda evaluate: evaluate(batch), points)
        else:
            here, there = (self._over(chunks, evaluate) for evaluate in points)
        return Gradients(*here, there[1])

    def _over(self, chunks: Sequence[Tensor], evaluate: Evaluation) -> tuple[Tensor, Vector]:
        results = self._workers.map(lambda chunk: evaluate(self._load(chunk)), chunks)
        return weighted_mean(chunks, results)


def impurity(model: nn.Module, evaluate: Callable[[], object]) -> str | None:
    """Why two threads may not share this model, or `None` if `evaluate` leaves no trace."""
    if next(model.buffers(), None) is not None:
        return "has buffers"

    def generators() -> tuple[Any, ...]:
        numpy_state = np.random.get_state(legacy=False)["state"]
        numpy_key = (numpy_state["key"].tobytes(), numpy_state["pos"])
        return torch.get_rng_state().numpy().tobytes(), numpy_key, random.getstate()

    def attributes() -> list[Any]:
        return [value for module in model.modules() for value in vars(module).values()]

    random_before, attributes_before = generators(), attributes()
    first, second = evaluate(), evaluate()
    if generators() != random_before or first != second:
        return "uses random numbers"
    if list(map(id, attributes())) != list(map(id, attributes_before)):
        return "changes its attributes in forward"
    if any(module._forward_hooks or module._forward_pre_hooks for module in model.modules()):
        return "has hooks"
    try:
        copy.deepcopy(model)
    except (TypeError, RuntimeError):
        return "cannot be copied"
    return None


def gains_from_parallel_gradients(model: nn.Module) -> bool:
    """Dense models are bound by the interpreter if small, and large operators thread well."""
    convolutional = any(isinstance(module, nn.Conv2d) for module in model.modules())
    return convolutional and sum(p.numel() for p in model.parameters()) <= 1_000_000
