"""Which fast path a pure model gets, and those for any such model and for LeNet."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from snvrg.data.dataset import Dataset
from snvrg.gradients.closed_form import Linear, Perceptron
from snvrg.gradients.evaluator import Evaluation, Evaluator
from snvrg.gradients.problem import Batch, Problem
from snvrg.models import losses
from snvrg.models.lenet import LeNet
from snvrg.optim.closures import as_reference
from snvrg.optim.objective import differentiate
from snvrg.optim.vectors import Vector

Load = Callable[[Tensor], Batch]


def evaluator_for(model: nn.Module, problem: Problem, data: Dataset, load: Load) -> Evaluator:
    for kind in (Linear, Perceptron):
        if kind.suits(model, problem, data):
            return kind(model, load, problem, data)
    if _can_compile(model, problem):
        return CompiledLeNet(model, load)
    return Autograd(model, load, problem)


class Autograd(Evaluator):
    """Gradients of any pure model. A replica of it holds the reference point."""

    def __init__(self, model: nn.Module, load: Load, problem: Problem) -> None:
        super().__init__(model, load)
        self.chunk_size = problem.chunk_size(self.chunk_size)
        self._model, self._problem, self._replica = model, problem, copy.deepcopy(model)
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
                loss = self._problem.training_loss(model, batch)
                gradient = differentiate(loss, leaves)
            if point is not None:  # autograd may give a view, or one tensor for two parameters
                gradient = {leaf: value.clone() for leaf, value in gradient.items()}
            pairs = zip(self._trained, leaves, strict=True)
            return loss.detach(), {p: gradient[leaf] for p, leaf in pairs if leaf in gradient}

        return evaluate if point is None else partial(as_reference, evaluate)


class CompiledLeNet(Evaluator):
    """The same for our own LeNet, without autograd."""

    def __init__(self, model: nn.Module, load: Load) -> None:
        from snvrg.models import lenet_cpu  # Numba takes half a second to import

        super().__init__(model, load)
        self._gradient, self._parameters = lenet_cpu.gradient, list(model.parameters())
        self.forward = partial(lenet_cpu.logits, self._parameters)

    def at(self, point: Vector | None) -> Evaluation:
        weights = [point[p] for p in self._parameters] if point else self._parameters

        def evaluate(batch: Batch) -> tuple[Tensor, Vector]:
            loss, gradient = self._gradient(weights, *batch)
            return loss, dict(zip(self._parameters, gradient, strict=True))

        return evaluate


def _can_compile(model: nn.Module, problem: Problem) -> bool:
    """The loops check no bounds, so they take only a LeNet exactly as it is built for this data."""
    data = problem.description
    if problem.loss_function is not losses.cross_entropy:
        return False
    if type(model) is not LeNet or not model.compiled or not problem.in_float32 or not data.classes:
        return False

    def outline(network: nn.Module) -> tuple[str, list[Any]]:
        return repr(network), [(p.shape, p.requires_grad) for p in network.parameters()]

    return outline(model) == outline(LeNet(data.input_shape, data.classes))
