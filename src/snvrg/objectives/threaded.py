"""The fast path on a CPU: whole gradients side by side, one thread each.

A small model gains little from threads inside an operator, and loses a lot to
them on a busy machine. Here a step's two points, and the chunks of a large batch, are separate
tasks if they are large enough. They are summed in a fixed order, so the result does not depend on
the number of threads.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from snvrg.batches.readers import Workers
from snvrg.compat import may_have_gradient_hooks, may_have_hooks
from snvrg.objectives.backend import Backend, chunks_of, weighted_mean
from snvrg.objectives.closed_form import CompiledLeNet, Linear, Perceptron
from snvrg.objectives.evaluator import Evaluation, Evaluator, Replicated
from snvrg.objectives.objective import Objective
from snvrg.objectives.parts import Parts
from snvrg.optim.closures import Descent, Gradients
from snvrg.optim.isolation import moved_to, rewinding_randomness
from snvrg.optim.vectors import Vector


def evaluator_for(parts: Parts) -> Evaluator:
    kinds = (kind for kind in (Linear, Perceptron, CompiledLeNet) if kind.suits(parts))
    return next(kinds, Replicated)(parts)


class Threaded(Backend):
    """Evaluates a pure model at any point without touching its weights. Threads load the chunks."""

    def __init__(self, parts: Parts, chunk_size: int | None, workers: Workers) -> None:
        super().__init__(parts.batch)
        self._workers, self.evaluator = workers, evaluator_for(parts)
        self._chunk_size = chunk_size or self.evaluator.chunk_size
        batch = self.evaluator.load(torch.arange(1))
        self.evaluator.at(None)(batch)  # compiles, off the clock
        if self.evaluator.can_descend:
            self.descends_up_to = self._chunk_size
            with moved_to({p: p for p in parts.model.parameters()}):
                self.evaluator.descend(batch, Descent(0.0, 0.0))

    def descend(self, indices: Tensor, descent: Descent) -> Tensor:
        return self.evaluator.descend(self.evaluator.load(indices), descent)

    def gradients(
        self, objective: Objective, indices: Tensor, reference: Vector | None
    ) -> Gradients:
        evaluator, chunks, size = self.evaluator, self._chunks(objective, indices), indices.shape[0]
        if reference is None:
            if len(chunks) == 1 and size >= max(128, 2 * evaluator.worth_a_thread):
                chunks = indices.tensor_split(2)
            return Gradients(*self._over(chunks, evaluator.at(None)), {})
        points = evaluator.at(None), evaluator.at(reference)
        if len(chunks) == 1:
            batch = evaluator.load(indices)
            here, there = self._side_by_side(lambda evaluate: evaluate(batch), points, size)
        else:
            here, there = (self._over(chunks, evaluate) for evaluate in points)
        return Gradients(here[0], here[1], there[1])

    def _chunks(self, objective: Objective, indices: Tensor) -> Sequence[Tensor]:
        return chunks_of(indices, self._chunk_size)

    def _over(self, chunks: Sequence[Tensor], evaluate: Evaluation) -> tuple[Tensor, Vector]:
        load, size = self.evaluator.load, chunks[0].shape[0]
        return weighted_mean(chunks, self._side_by_side(lambda c: evaluate(load(c)), chunks, size))

    def _side_by_side(
        self, function: Callable[[Any], Any], items: Sequence[Any], size: int
    ) -> Iterator[Any]:
        threaded = len(items) > 1 and size >= self.evaluator.worth_a_thread
        return (self._workers.map if threaded else map)(function, items)


def impurity(model: nn.Module, evaluate: Callable[[], object]) -> str | None:
    """Why two threads may not share this model, or `None` if `evaluate` leaves no trace."""
    if next(model.buffers(), None) is not None:
        return "has buffers"

    def attributes() -> list[Any]:
        return [value for module in model.modules() for value in vars(module).values()]

    generators, attributes_before = rewinding_randomness(model.parameters()), attributes()
    generators.note()
    first, second = evaluate(), evaluate()
    if generators.was_drawn_from() or first != second:
        return "uses random numbers"
    if list(map(id, attributes())) != list(map(id, attributes_before)):
        return "changes its attributes in forward"
    if has_hooks(model):
        return "has hooks"
    try:
        copy.deepcopy(model)
    except (TypeError, RuntimeError):
        return "cannot be copied"
    return None


def has_hooks(model: nn.Module) -> bool:
    return may_have_hooks(model) or may_have_gradient_hooks(model.parameters())


def gains_from_parallel_gradients(parts: Parts) -> bool:
    """Large operators thread well on their own."""
    model = parts.model
    convolutional = any(isinstance(module, nn.Conv2d) for module in model.modules())
    small = sum(p.numel() for p in model.parameters()) <= 1_000_000
    faster = small and (convolutional or Perceptron.suits(parts))
    return faster or Linear.suits(parts)
