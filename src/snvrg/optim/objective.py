"""A mean of per-sample losses that can be differentiated on any batch."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import starmap

import numpy as np
import torch
from torch import Tensor, nn

from snvrg.compat import is_sharded, plain_attention, switched_off
from snvrg.optim.buffers import BufferGuard
from snvrg.optim.checks import whole
from snvrg.optim.closures import Gradients, TwoPointClosure, at_both_points, call
from snvrg.optim.tracing import uncompiled
from snvrg.optim.vectors import Vector, accumulate

Indices = Sequence[int] | np.ndarray | Tensor


class Objective:
    """F(x), the mean of f_i(x), for algorithms and checks that choose their own batches.

    It also makes closures that evaluate a large batch in chunks.

    Args:
        model: a module, or the parameters x.
        loss: maps a tensor of indices to the mean of their losses, without calling `backward`.
        size: the number of samples, n. `None` stands for an endless stream: each index then
            names a fresh sample, and equal indices must give equal samples.
        chunk_size: the most samples that `loss` gets at once.

    Attributes:
        gradient_evaluations: the cost so far. One sample's gradient at one point counts 1, and
            its Hessian-vector product counts 2, as the difference of gradients that could stand
            in for it does.

    Example:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> targets = torch.tensor([1.0, 2.0, 6.0])
        >>> objective = Objective([x], lambda i: (x - targets[i]).square().mean() / 2, size=3)
        >>> _ = torch.optim.SGD([x], lr=1.0).step(objective.closure([0, 1, 2]))
        >>> x.item(), objective.gradient_evaluations
        (3.0, 3)
    """

    def __init__(
        self,
        model: nn.Module | Iterable[Tensor],
        loss: Callable[[Tensor], Tensor],
        size: int | None,
        *,
        chunk_size: int | None = None,
    ) -> None:
        self.module = model if isinstance(model, nn.Module) else None
        self._given = list(model.parameters() if isinstance(model, nn.Module) else model)
        self.loss = loss
        self.size = None if size is None else whole("size", size)
        self.chunk_size = None if chunk_size is None else whole("chunk_size", chunk_size)
        self.gradient_evaluations = 0
        layers = self.module.modules() if self.module is not None else ()
        self._recurrent = [layer for layer in layers if isinstance(layer, nn.RNNBase)]
        self._buffer_guard = BufferGuard(self._given if self.module is None else None)

    @property
    def parameters(self) -> list[Tensor]:
        """x: those of the model's parameters that are not frozen now."""
        return [p for p in self._given if p.requires_grad]

    @parameters.setter
    def parameters(self, parameters: Iterable[Tensor]) -> None:
        self._given = list(parameters)

    def restoring_buffers(self) -> AbstractContextManager[None]:
        """A context whose evaluations leave the model's buffers as they were."""
        return self._buffer_guard.restoring(self.module)

    def closure(self, indices: Indices) -> TwoPointClosure:
        """What `step` takes, for this batch. It works with any torch optimizer."""
        return _BatchClosure(self, indices)

    def gradients(self, indices: Indices, reference: Vector | None = None) -> Gradients:
        """The batch's loss and gradient, and its gradient at `reference` if that is given."""
        indices = indices if isinstance(indices, Tensor) else torch.as_tensor(indices)
        with without_cudnn(not all(layer.training for layer in self._recurrent)):
            result = self._gradients(indices, reference)
        self.gradient_evaluations += indices.shape[0] * (1 if reference is None else 2)
        return result

    @uncompiled
    def hessian_product(self, indices: Indices, vector: Vector) -> Vector:
        """The batch's Hessian at the current point, times `vector`."""
        with self.restoring_buffers(), without_cudnn(bool(self._recurrent)), plain_attention():
            result = self._hessian_product(torch.as_tensor(indices), vector)
        self.gradient_evaluations += 2 * len(indices)
        return result

    def _gradients(self, indices: Tensor, reference: Vector | None) -> Gradients:
        def evaluate() -> tuple[Tensor, Vector]:
            return self._mean(indices, lambda loss: differentiate(loss, self.parameters))

        return at_both_points(evaluate, self.parameters, reference, self.restoring_buffers)

    def _hessian_product(self, indices: Tensor, vector: Vector) -> Vector:
        def product(loss: Tensor) -> Vector:
            gradient = differentiate(loss, self.parameters, create_graph=True)
            terms = ((g.conj() * vector[p]).real.sum() for p, g in gradient.items())
            slope = sum(terms, loss.new_zeros(()))
            return differentiate(slope, self.parameters) if slope.requires_grad else {}

        return self._mean(indices, product)[1]

    def _chunks(self, indices: Tensor) -> Sequence[Tensor]:
        return chunks_of(indices, self.chunk_size)

    def _mean(self, indices: Tensor, derive: Callable[[Tensor], Vector]) -> tuple[Tensor, Vector]:
        def evaluate(number: int, chunk: Tensor) -> tuple[Tensor, Vector]:
            # Buffers change once a step, so only the first chunk may change them.
            with torch.enable_grad(), self.restoring_buffers() if number else nullcontext():
                loss = self.loss(chunk)
                return loss.detach(), derive(loss)

        chunks = self._chunks(indices)
        return weighted_mean(chunks, starmap(evaluate, enumerate(chunks)))


def chunks_of(indices: Tensor, chunk_size: int | None) -> Sequence[Tensor]:
    """Nearly equal parts, so that BatchNorm never meets a tiny remainder."""
    if chunk_size is None or indices.shape[0] <= chunk_size:
        return [indices]
    return indices.tensor_split(-(-len(indices) // chunk_size))


def without_cudnn(needed: bool) -> AbstractContextManager[None]:
    """cuDNN's RNNs have no backward pass in evaluation mode, and no second derivative in any."""
    return switched_off(torch.backends.cudnn) if needed else nullcontext()


def weighted_mean(
    chunks: Sequence[Tensor], results: Iterator[tuple[Tensor, Vector]]
) -> tuple[Tensor, Vector]:
    """A batch's loss and derivative, from those of its chunks."""
    if len(chunks) == 1:
        return next(results)
    size = sum(map(len, chunks))
    losses, total = [], Vector()
    for chunk, (loss, derivative) in zip(chunks, results, strict=True):
        losses.append(loss * (len(chunk) / size))
        accumulate(total, derivative, len(chunk) / size)
    return torch.stack(losses).sum(), total


def differentiate(loss: Tensor, parameters: Sequence[Tensor], create_graph: bool = False) -> Vector:
    """The gradient of `loss`, leaving `.grad` alone."""
    if any(map(is_sharded, parameters)):
        return _through_backward(loss, parameters, create_graph)
    values = torch.autograd.grad(loss, parameters, allow_unused=True, create_graph=create_graph)
    return {
        p: value.to_dense() if value.is_sparse else value
        for p, value in zip(parameters, values, strict=True)
        if value is not None
    }


def _through_backward(loss: Tensor, parameters: Sequence[Tensor], create_graph: bool) -> Vector:
    """FSDP2 computes with gathered copies, and fills the shards' `.grad` only in `backward`."""
    if create_graph:
        raise ValueError("Sharded parameters have no Hessian-vector product. Use Neon2, not Oja.")
    before = [p.grad for p in parameters]
    gradient = call(loss.backward, parameters)[1]
    for parameter, value in zip(parameters, before, strict=True):
        parameter.grad = value
    return gradient


class _BatchClosure(TwoPointClosure):
    def __init__(self, objective: Objective, indices: Indices) -> None:
        self.objective, self.indices = objective, indices
        self.size = indices.shape[0] if isinstance(indices, Tensor) else len(indices)
        self.module = objective.module

    def gradients(self, reference: Vector | None) -> Gradients:
        return self.objective.gradients(self.indices, reference)

    @uncompiled
    def __call__(self) -> Tensor:
        loss, gradient, _ = self.gradients(None)
        # Copies, because autograd may return an expanded view, or one tensor for two parameters.
        for p in self.objective.parameters:
            p.grad = torch.empty_like(p).copy_(gradient[p]) if p in gradient else None
        return loss
