"""The interface of the fast paths. `Threaded` is the back end that runs them."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from snvrg.batches.pipeline import Batch, Load
from snvrg.objectives.backend import differentiate
from snvrg.objectives.parts import Parts
from snvrg.optim.closures import Descent, as_reference
from snvrg.optim.vectors import Vector

Evaluation = Callable[[Any], tuple[Tensor, Vector]]


class Evaluator:
    """A pure model's loss and gradient at any point, from any thread, without moving its weights.

    Attributes:
        load: the batch with these indices, in whatever form the evaluations take.
        forward: the model, for measuring it.
        chunk_size: large enough to hide the interpreter, and small enough for the cache.
        worth_a_thread: the fewest samples whose gradient pays for handing it to another thread.
        can_descend: whether it has `descend`.
    """

    chunk_size = 256
    worth_a_thread = 1
    can_descend = False

    def __init__(self, model: nn.Module, load: Load) -> None:
        self.parameters: list[Tensor] = list(model.parameters())
        self.load: Callable[[Tensor], Any] = load
        self.forward: Callable[..., Tensor] = model

    def at(self, point: Vector | None) -> Evaluation:
        """What evaluates loaded batches at `point`, or at the current point."""
        raise NotImplementedError

    def descend(self, batch: Any, descent: Descent) -> Tensor:
        """Take that step on a loaded batch without forming a gradient, and return its loss."""
        raise NotImplementedError


class Replicated(Evaluator):
    """Gradients of any pure model. A replica of it holds the reference point."""

    def __init__(self, parts: Parts) -> None:
        model = parts.model
        super().__init__(model, parts.batch)
        self.chunk_size = parts.pipeline.chunk_size(self.chunk_size)
        self._model, self._pipeline, self._replica = model, parts.pipeline, copy.deepcopy(model)
        self._twins = dict(zip(model.parameters(), self._replica.parameters(), strict=True))
        self._trained = [p for p in model.parameters() if p.requires_grad]

    def at(self, point: Vector | None) -> Evaluation:
        model, leaves = self._model, self._trained
        if point is not None:
            for parameter, twin in self._twins.items():
                twin.data = point.get(parameter, parameter.data)
            model, leaves = self._replica, [self._twins[p] for p in leaves]

        def evaluate(batch: Batch) -> tuple[Tensor, Vector]:
            with torch.enable_grad():
                loss = self._pipeline.training_loss(model, batch, len(batch[1]))
                gradient = differentiate(loss, leaves)
            if point is not None:  # autograd may give a view, or one tensor for two parameters
                gradient = {leaf: value.clone() for leaf, value in gradient.items()}
            pairs = zip(self._trained, leaves, strict=True)
            return loss.detach(), {p: gradient[leaf] for p, leaf in pairs if leaf in gradient}

        return evaluate if point is None else partial(as_reference, evaluate)
