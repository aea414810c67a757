"""Gradients of our linear models, our MLP and our LeNet, without autograd."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from snvrg.batches.pipeline import Batch, Pipeline
from snvrg.data.dataset import Dataset
from snvrg.models.lenet import LeNet
from snvrg.models.linear import linear_layer
from snvrg.models.logistic import BinaryLogistic, PenalizedLogistic
from snvrg.models.losses import CrossEntropy
from snvrg.models.mlp import MLP
from snvrg.models.penalty import known_penalty
from snvrg.objectives.evaluator import Evaluation, Evaluator
from snvrg.objectives.parts import Parts
from snvrg.optim.closures import Descent
from snvrg.optim.vectors import Vector

THREAD_WORK = 2_000_000
"""The multiplications, in one forward pass, that take longer than a hand-over between threads."""


def _is_ours(parts: Parts) -> bool:
    """The closed forms know these classes exactly, and one target for each sample in memory.

    The compiled loops check no bounds, so each label must be a class.
    """
    model, pipeline, data = parts.model, parts.pipeline, parts.data
    return bool(
        type(model) in (MLP, PenalizedLogistic, BinaryLogistic)
        and pipeline.description.kind != "own"
        and pipeline.in_full_precision
        and data.size is not None
        and data.train.targets.ndim == 1
        and data.train.targets.dtype.kind == ("i" if data.classes else "f")
        and (not data.classes or np.isin(data.train.targets, np.arange(data.classes)).all())
        and all(p.requires_grad for p in model.parameters())
    )


class _DenseRows:
    """Dense samples, as `Pipeline.prepare` and `nn.Flatten` would give them, but faster."""

    def __init__(self, pipeline: Pipeline, data: Dataset) -> None:
        self._inputs, self.targets = data.train.inputs, data.train.targets
        self._dtype = torch.empty(0, dtype=pipeline.dtype).numpy().dtype
        self._standardiser = [each.cpu().numpy() for each in pipeline.standardiser]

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
    """One compiled call for each point. A sparse batch costs its nonzeros, and a fresh gradient."""

    chunk_size = 2048
    can_descend = True

    @staticmethod
    def suits(parts: Parts) -> bool:
        loss, data = parts.pipeline.known_loss, parts.data
        fits = loss and loss.has_kernel and (data.classes or not loss.of_classes)
        standardised = data.is_sparse and parts.pipeline.standardiser
        return bool(fits and _is_ours(parts) and linear_layer(parts.model) and not standardised)

    def __init__(self, parts: Parts) -> None:
        from snvrg.kernels import linear

        super().__init__(parts.model, parts.batch)
        self._views: dict[int, np.ndarray] = {}
        pipeline, data, self.kernels = parts.pipeline, parts.data, linear
        inputs = data.train.inputs
        self._no_bias = torch.empty(0, dtype=pipeline.dtype).numpy()
        loss, penalty = pipeline.known_loss, known_penalty(parts.model)
        assert loss and penalty
        self.loss, self.penalty, self.classes = loss, penalty, data.classes
        self.head = linear.head_of(loss, data.classes, penalty, self._no_bias.dtype)
        outputs, width = self.parameters[0].shape
        per_sample = max(1, inputs.size // len(data.train))
        self.worth_a_thread = THREAD_WORK // (outputs * per_sample * (32 if data.is_sparse else 1))
        self._gradient, self._step = linear.dense_gradient, linear.dense_step
        if data.is_sparse:
            self.chunk_size = max(8192, 4 * width // per_sample)  # a chunk's gradient is dense
            # Unsigned indices need no check for a sign, and smaller numbers less of the cache.
            pointers, columns = inputs.indptr.astype(np.uint64), inputs.indices.astype(np.uint32)
            values = inputs.data.astype(self._no_bias.dtype, copy=False)

            def load_sparse(indices: Tensor) -> Any:
                rows = indices.numpy()
                return (pointers, columns, values, rows), data.train.targets.take(rows)

            self.load = load_sparse
            self._gradient, self._step = linear.sparse_gradient, linear.sparse_step
        elif data.has_images:
            images = np.ascontiguousarray(inputs)
            scale, shift = (each.cpu().numpy()[0, 0].copy() for each in pipeline.standardiser)

            def load_images(indices: Tensor) -> Any:
                rows = indices.numpy()
                pixels = linear.gather_images(images, rows, scale, shift)
                return pixels, data.train.targets.take(rows)

            self.load = load_images
        else:
            self.load = _DenseRows(pipeline, data)
        self._absent = self._no_bias.reshape(0, width), self._no_bias

    def at(self, point: Vector | None) -> Evaluation:
        weight, bias = self._arrays(point or {})

        def evaluate(batch: Any) -> tuple[Tensor, Vector]:
            loss, *arrays = self._gradient(*batch, weight, bias, self.head)
            gradient = dict(zip(self.parameters, map(torch.from_numpy, arrays), strict=False))
            return torch.from_numpy(np.array(loss, weight.dtype)), gradient

        return evaluate

    def descend(self, batch: Any, descent: Descent) -> Tensor:
        stored = (self._arrays(each) if each else self._absent for each in descent[2:])
        arrays = (*self._arrays({}), *next(stored), *next(stored))
        loss = self._step(*batch, arrays, self.head, float(descent.lr), float(descent.weight_decay))
        return torch.from_numpy(np.array(loss, self._no_bias.dtype))

    def _arrays(self, point: Vector) -> list[np.ndarray]:
        return [*(self._view(point.get(p, p)) for p in self.parameters), self._no_bias][:2]

    def _view(self, tensor: Tensor) -> np.ndarray:
        """A view keeps its memory, so no other tensor can come to have that address."""
        address = tensor.data_ptr()
        view = self._views.get(address)
        if view is None:
            if len(self._views) > 16:
                self._views.clear()
            view = tensor.numpy(force=True)
            self._views[address] = view
        return view


class Perceptron(Evaluator):
    """Backpropagation by hand, for classes. Both points share the first layer's input."""

    @staticmethod
    def suits(parts: Parts) -> bool:
        kinds = type(parts.model), type(parts.pipeline.known_loss)
        return kinds == (MLP, CrossEntropy) and _is_ours(parts) and not parts.data.is_sparse

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts.model, parts.batch)
        rows = _DenseRows(parts.pipeline, parts.data)
        self.worth_a_thread = THREAD_WORK // sum(p.numel() for p in self.parameters)

        def load_rows(indices: Tensor) -> Any:
            inputs, labels = rows(indices)
            return torch.from_numpy(inputs), labels

        self.load = load_rows

    def at(self, point: Vector | None) -> Evaluation:
        tensors = [(point.get(p, p) if point else p).detach() for p in self.parameters]
        weights, biases = tensors[::2], tensors[1::2]

        def evaluate(batch: Any) -> tuple[Tensor, Vector]:
            inputs = [batch[0]]
            for weight, bias in zip(weights[:-1], biases, strict=False):
                inputs.append(nn.functional.linear(inputs[-1], weight, bias).relu_())
            output_grads = nn.functional.linear(inputs[-1], weights[-1], biases[-1])
            loss = torch.from_numpy(CrossEntropy.mean_in_place(output_grads.numpy(), batch[1]))
            found: list[Tensor] = []
            for depth in reversed(range(len(weights))):
                found = [output_grads.T @ inputs[depth], output_grads.sum(0), *found]
                if depth:
                    output_grads = (output_grads @ weights[depth]).mul_(inputs[depth].sign())
            return loss, dict(zip(self.parameters, found, strict=True))

        return evaluate


class CompiledLeNet(Evaluator):
    @staticmethod
    def suits(parts: Parts) -> bool:
        """The loops check no bounds, so they take only a LeNet exactly as built for this data."""
        model, pipeline, data = parts.model, parts.pipeline, parts.data
        if type(model) is not LeNet or type(pipeline.known_loss) is not CrossEntropy:
            return False
        if not (model.compiled and pipeline.in_float32 and data.classes):
            return False

        def outline(network: nn.Module) -> tuple[str, list[Any]]:
            return repr(network), [(p.shape, p.requires_grad) for p in network.parameters()]

        return outline(model) == outline(LeNet(data.input_shape, data.classes))

    def __init__(self, parts: Parts) -> None:
        from snvrg.kernels import lenet

        super().__init__(parts.model, parts.batch)
        self._gradient, self.forward = lenet.gradient, partial(lenet.logits, self.parameters)

    def at(self, point: Vector | None) -> Evaluation:
        weights = [point[p] for p in self.parameters] if point else self.parameters

        def evaluate(batch: Batch) -> tuple[Tensor, Vector]:
            loss, gradient = self._gradient(weights, *batch)
            return loss, dict(zip(self.parameters, gradient, strict=True))

        return evaluate
