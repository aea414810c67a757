"""Gradients of our linear model and our MLP, without autograd."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from snvrg.data.dataset import Dataset
from snvrg.gradients.evaluator import Evaluation, Evaluator
from snvrg.gradients.problem import Batch, Problem
from snvrg.models import losses
from snvrg.models.linear import linear_layer
from snvrg.models.logistic import BinaryLogistic, PenalizedLogistic
from snvrg.models.mlp import MLP
from snvrg.optim.closures import Descent
from snvrg.optim.vectors import Vector

_LOSSES = (losses.cross_entropy, losses.sigmoid, losses.squared, losses.huber, losses.tukey)
"""In the order of `linear_cpu`'s kinds."""
THREAD_WORK = 2_000_000
"""The multiplications, in one forward pass, that take longer than a hand-over between threads."""


def _is_ours(model: nn.Module, problem: Problem, data: Dataset) -> bool:
    """The closed forms know these classes exactly, and one target for each sample in memory.

    The compiled loops check no bounds, so each label must be a class.
    """
    return bool(
        type(model) in (MLP, PenalizedLogistic, BinaryLogistic)
        and problem.description.kind != "own"
        and problem.in_full_precision
        and data.size is not None
        and data.train.targets.ndim == 1
        and data.train.targets.dtype.kind == ("i" if data.classes else "f")
        and (not data.classes or np.isin(data.train.targets, np.arange(data.classes)).all())
        and all(p.requires_grad for p in model.parameters())
    )


class _Rows:
    """Dense samples, as `Problem.prepare` and `nn.Flatten` would give them, in fewer operations."""

    def __init__(self, problem: Problem, data: Dataset) -> None:
        self._inputs, self.targets = data.train.inputs, data.train.targets
        self._dtype = torch.empty(0, dtype=problem.dtype).numpy().dtype
        self._standardiser = [each.cpu().numpy() for each in problem.standardiser]

    def __call__(self, indices: Tensor) -> tuple[np.ndarray, np.ndarray]:
        rows = indices.numpy()
        inputs = self._inputs.take(rows, axis=0)
        if self._standardiser:
            inputs = inputs * self._standardiser[0]
            inputs += self._standardiser[1]
            inputs = inputs.transpose(0, 3, 1, 2)
        inputs = np.ascontiguousarray(inputs.reshape(len(rows), -1), self._dtype)
        return inputs, self.targets.take(rows)


class Linear(Evaluator):
    """One compiled call for each point. A sparse batch costs its nonzeros, and a fresh gradient.

    Attributes:
        loss: as `linear_cpu` takes it.
    """

    chunk_size = 2048
    can_descend = True

    @staticmethod
    def suits(model: nn.Module, problem: Problem, data: Dataset) -> bool:
        return (
            _is_ours(model, problem, data)
            and linear_layer(model) is not None
            and problem.loss_function in _LOSSES
            and not (data.is_sparse and problem.standardiser)
        )

    def __init__(
        self, model: nn.Module, load: Callable[[Tensor], Batch], problem: Problem, data: Dataset
    ) -> None:
        from snvrg.models import linear_cpu  # Numba takes half a second to import

        super().__init__(model, load)
        self._parameters: list[Tensor] = list(model.parameters())
        self._views: dict[int, np.ndarray] = {}
        inputs = data.train.inputs
        self._no_bias = torch.empty(0, dtype=problem.dtype).numpy()
        # After the outputs and the targets, a loss has at most one setting: δ or c.
        settings = list(inspect.signature(problem.criterion).parameters.values())[2:]
        self.loss = tuple(
            linear_cpu.Loss(
                _LOSSES.index(problem.loss_function),
                float(settings[0].default if settings else 0),
                data.classes or 0,
                float(getattr(model, "strength", 0)),
            )
        )
        outputs, width = self._parameters[0].shape
        per_sample = max(1, inputs.size // len(data.train))
        self.worth_a_thread = THREAD_WORK // (outputs * per_sample * (32 if data.is_sparse else 1))
        if data.is_sparse:
            self.chunk_size = max(8192, 4 * width // per_sample)  # a chunk's gradient is dense
            # Unsigned indices need no check for a sign, and smaller numbers less of the cache.
            pointers, columns = inputs.indptr.astype(np.uint64), inputs.indices.astype(np.uint32)
            values = inputs.data.astype(self._no_bias.dtype, copy=False)

            def load_sparse(indices: Tensor) -> Any:
                rows = indices.numpy()
                return (pointers, columns, values, rows), data.train.targets.take(rows)

            self.load = load_sparse
        elif data.has_images:
            images = np.ascontiguousarray(inputs)
            scale, shift = (each.cpu().numpy()[0, 0].copy() for each in problem.standardiser)

            def load_images(indices: Tensor) -> Any:
                rows = indices.numpy()
                pixels = linear_cpu.gather_images(images, rows, scale, shift)
                return pixels, data.train.targets.take(rows)

            self.load = load_images
        else:
            self.load = _Rows(problem, data)
        self._gradient, self._step = (
            (linear_cpu.sparse_gradient, linear_cpu.sparse_step)
            if data.is_sparse
            else (linear_cpu.dense_gradient, linear_cpu.dense_step)
        )
        self._absent = self._no_bias.reshape(0, width), self._no_bias

    def at(self, point: Vector | None) -> Evaluation:
        weight, bias = self._arrays(point or {})

        def evaluate(batch: Any) -> tuple[Tensor, Vector]:
            loss, *parts = self._gradient(*batch, weight, bias, self.loss)
            gradient = dict(zip(self._parameters, map(torch.from_numpy, parts), strict=False))
            return torch.from_numpy(np.array(loss, weight.dtype)), gradient

        return evaluate

    def descend(self, batch: Any, descent: Descent) -> Tensor:
        stored = (self._arrays(each) if each else self._absent for each in descent[2:])
        arrays = (*self._arrays({}), *next(stored), *next(stored))
        loss = self._step(*batch, arrays, self.loss, float(descent.lr), float(descent.weight_decay))
        return torch.from_numpy(np.array(loss, self._no_bias.dtype))

    def _arrays(self, point: Vector) -> list[np.ndarray]:
        return [*(self._view(point.get(p, p)) for p in self._parameters), self._no_bias][:2]

    def _view(self, tensor: Tensor) -> np.ndarray:
        """A view keeps its memory, so no other tensor can come to have that address."""
        if (view := self._views.get(address := tensor.data_ptr())) is None:
            if len(self._views) > 16:
                self._views.clear()
            view = self._views[address] = tensor.numpy(force=True)
        return view


class Perceptron(Evaluator):
    """Backpropagation by hand, for classes. Both points share the first layer's input."""

    @staticmethod
    def suits(model: nn.Module, problem: Problem, data: Dataset) -> bool:
        return (
            _is_ours(model, problem, data)
            and type(model) is MLP
            and problem.loss_function is losses.cross_entropy
            and not data.is_sparse
        )

    def __init__(
        self, model: nn.Module, load: Callable[[Tensor], Batch], problem: Problem, data: Dataset
    ) -> None:
        super().__init__(model, load)
        self._parameters, rows = list(model.parameters()), _Rows(problem, data)
        self.worth_a_thread = THREAD_WORK // sum(p.numel() for p in self._parameters)

        def load_rows(indices: Tensor) -> Any:
            inputs, labels = rows(indices)
            return torch.from_numpy(inputs), labels

        self.load = load_rows

    def at(self, point: Vector | None) -> Evaluation:
        tensors = [(point.get(p, p) if point else p).detach() for p in self._parameters]
        weights, biases = tensors[::2], tensors[1::2]

        def evaluate(batch: Any) -> tuple[Tensor, Vector]:
            inputs = [batch[0]]
            for weight, bias in zip(weights[:-1], biases, strict=False):
                inputs.append(nn.functional.linear(inputs[-1], weight, bias).relu_())
            slopes = nn.functional.linear(inputs[-1], weights[-1], biases[-1])
            loss = torch.from_numpy(_to_slopes(slopes.numpy(), batch[1]))
            parts: list[Tensor] = []
            for depth in reversed(range(len(weights))):
                parts = [slopes.T @ inputs[depth], slopes.sum(0), *parts]
                if depth:
                    slopes = (slopes @ weights[depth]).mul_(inputs[depth].sign())
            return loss, dict(zip(self._parameters, parts, strict=True))

        return evaluate


def _to_slopes(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Replace the scores by the mean cross-entropy's derivatives, and return it."""
    count, right = len(labels), (np.arange(len(labels)), labels)
    with np.errstate(all="ignore"):  # a diverged run overflows
        scores -= scores.max(1, keepdims=True)
        margins = scores[right]
        totals = np.exp(scores, out=scores).sum(1)
        scores /= (totals * count)[:, None]
        scores[right] -= 1 / count
        return np.asarray((np.log(totals) - margins).sum() / count, scores.dtype)
