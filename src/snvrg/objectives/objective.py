"""A mean of per-sample losses that can be differentiated on any batch, and counts the cost."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from snvrg.compat import plain_attention, without_cudnn
from snvrg.objectives.backend import Backend
from snvrg.objectives.per_sample.autograd import SampleBackend, SampleGradients
from snvrg.optim.buffers import BufferGuard
from snvrg.optim.checks import whole
from snvrg.optim.closures import Descent, Gradients, TwoPointClosure
from snvrg.optim.tracing import uncompiled
from snvrg.optim.vectors import Vector

Indices = Sequence[int] | np.ndarray | Tensor
Summary = TypeVar("Summary")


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

    Examples:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> targets = torch.tensor([1.0, 2.0, 6.0])
        >>> objective = Objective([x], lambda i: (x - targets[i]).square().mean() / 2, size=3)
        >>> _ = torch.optim.SGD([x], lr=1.0).step(objective.closure([0, 1, 2]))
        >>> x.item(), objective.gradient_evaluations
        (3.0, 3)
    """

    # The back ends compute, and never count. They are no part of the public interface.
    backend: Backend
    per_sample: SampleBackend  # only an objective that a solver takes has one
    valid_point: Tensor | None = None  # with it, a loss that raises elsewhere is infinite there
    gives_size = False  # whether `loss` gets a loaded batch's number of samples too
    create_graph = False  # whether its gradients can be differentiated, on the general back end

    def __init__(
        self,
        model: nn.Module | Iterable[Tensor],
        loss: Callable[..., Tensor],
        size: int | None,
        *,
        chunk_size: int | None = None,
    ) -> None:
        self.module = model if isinstance(model, nn.Module) else None
        self._given = list(model.parameters() if isinstance(model, nn.Module) else model)
        self.loss = loss
        self.size = None if size is None else whole("size", size)
        self.chunk_size = None if chunk_size is None else whole("chunk_size", chunk_size)
        self.gradient_evaluations, self.backend = 0, Backend()
        layers = self.module.modules() if self.module is not None else ()
        self._recurrent = [layer for layer in layers if isinstance(layer, nn.RNNBase)]
        self._buffer_guard = BufferGuard(searches=self.module is None)

    @property
    def parameters(self) -> list[Tensor]:
        """x: those of the model's parameters that are not frozen now."""
        return [p for p in self._given if p.requires_grad]

    @parameters.setter
    def parameters(self, parameters: Iterable[Tensor]) -> None:
        self._given = list(parameters)

    def loss_of(self, batch: Any, size: int) -> Tensor:
        return self.loss(batch, size) if self.gives_size else self.loss(batch)

    def restoring_buffers(self) -> AbstractContextManager[None]:
        """A context whose evaluations leave the model's buffers as they were."""
        return self._buffer_guard.restoring(self.module)

    def closure(self, indices: Indices) -> TwoPointClosure:
        """What `step` takes, for this batch. It works with any torch optimizer."""
        return TwoPointClosure(self, indices)

    def gradients(self, indices: Indices, reference: Vector | None = None) -> Gradients:
        """The batch's loss and gradient, and its gradient at `reference` if that is given."""
        indices = indices if isinstance(indices, Tensor) else torch.as_tensor(indices)
        if self.create_graph:
            result = self._differentiable_gradients(indices, reference)
        else:
            with without_cudnn(not all(layer.training for layer in self._recurrent)):
                result = self.backend.gradients(self, indices, reference)
        self.gradient_evaluations += indices.shape[0] * (1 if reference is None else 2)
        return result

    @uncompiled
    def hessian_product(self, indices: Indices, vector: Vector) -> Vector:
        """The batch's Hessian at the current point, times `vector`."""
        with self.restoring_buffers(), without_cudnn(bool(self._recurrent)), plain_attention():
            result = self.backend.hessian_product(self, torch.as_tensor(indices), vector)
        self.gradient_evaluations += 2 * len(indices)
        return result

    def descend(self, indices: Tensor, descent: Descent) -> Tensor:
        """Take that step without forming a gradient, if the back end can. Returns the loss."""
        self.gradient_evaluations += indices.shape[0] * (2 if descent.reference else 1)
        return self.backend.descend(indices, descent)

    def sample_gradients(
        self, x: Tensor, indices: np.ndarray, weights: Tensor | None = None
    ) -> SampleGradients:
        """Each sample's loss and gradient at the vector x, the gradients times any `weights`."""
        self.gradient_evaluations += len(indices)
        return self._of_samples(x, indices, partial(self.per_sample.evaluate, weights=weights))

    def over_chunks(
        self,
        x: Tensor,
        chunks: Sequence[np.ndarray],
        curvature: bool,
        summarise: Callable[[int, SampleGradients], Summary],
        hessians: int = 0,
    ) -> Iterator[Summary]:
        """The same for many chunks, of which only a summary is kept. Ranks share them out.

        The first `hessians` of them come with their whole Hessians.
        """
        self.gradient_evaluations += sum(map(len, chunks))

        def of_chunk(number: int) -> Summary:
            usual = partial(self.per_sample.evaluate, curvature=curvature)
            how = self.per_sample.with_hessian if number < hessians else usual
            return summarise(number, self._of_samples(x, chunks[number], how))

        yield from self.backend.map(of_chunk, len(chunks), x.device)
        self.per_sample.check_untouched()

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """A context whose evaluations are a measurement, and no part of the cost."""
        before = self.gradient_evaluations
        try:
            yield
        finally:
            self.gradient_evaluations = before

    def _of_samples(self, x: Tensor, indices: np.ndarray, evaluate: Any) -> SampleGradients:
        """An error is the point's fault if it comes again there, and not at the valid point."""
        try:
            return evaluate(x, indices)
        except Exception as error:
            if self.valid_point is None or torch.equal(x, self.valid_point):
                raise
            failure = error
        for point, should_fail in ((x, True), (self.valid_point, False)):
            self.gradient_evaluations += len(indices)
            try:
                self.per_sample.evaluate(point, indices)
                failed = False
            except Exception:
                failed = True
            if failed != should_fail:
                raise failure
        return SampleGradients(x.new_full([len(indices)], math.inf), [], False, None)

    def _differentiable_gradients(self, indices: Tensor, reference: Vector | None) -> Gradients:
        """Each backward pass through them is a Hessian-vector product, and is counted as one."""

        def count() -> None:
            self.gradient_evaluations += 2 * len(indices)

        with torch.enable_grad(), without_cudnn(bool(self._recurrent)), plain_attention():
            found = self.backend.gradients(self, indices, reference)
            values = _Counted.apply(count, *found.current.values())
        return found._replace(current=dict(zip(found.current, values, strict=True)))


class _Counted(torch.autograd.Function):
    """The identity, which calls `count` in each backward pass through it."""

    @staticmethod
    def forward(context: Any, count: Callable[[], None], *values: Tensor) -> tuple[Tensor, ...]:
        context.count = count
        return values

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        context.count()
        return None, *gradients


def of_losses(
    model: nn.Module | Iterable[Tensor],
    losses: Callable[[Tensor], Tensor],
    size: int,
    chunk_size: int = 2048,
) -> Objective:
    """The objective of a function that gives each sample's own loss."""
    per_sample = SampleBackend(model, losses)
    given = model if isinstance(model, nn.Module) else per_sample.layout.parameters
    size, chunk_size = whole("size", size), whole("chunk_size", chunk_size)
    objective = Objective(given, lambda i: losses(i).mean(), size, chunk_size=chunk_size)
    objective.per_sample = per_sample
    return objective
