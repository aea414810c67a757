"""The general way to a batch's gradient, through autograd. Other back ends must match it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import chain, starmap
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from snvrg.batches.collated import copied
from snvrg.compat import is_sharded
from snvrg.optim.closures import Descent, Gradients, at_both_points, call
from snvrg.optim.graphs import require_second_derivative
from snvrg.optim.vectors import Vector, accumulate

if TYPE_CHECKING:
    from snvrg.objectives.objective import Objective

Value = TypeVar("Value")


class Backend:
    """It loads each chunk once, for both points, so even a full gradient needs little memory.

    Args:
        load: from a chunk's indices to what the objective's loss takes, which is by default the
            indices themselves. It gives the same whenever it is called within a step.
        may_write: whether the loss might change that in place.

    Attributes:
        descends_up_to: the largest batch that `descend` takes.
    """

    descends_up_to = -1

    def __init__(
        self, load: Callable[[Tensor], Any] | None = None, may_write: bool = False
    ) -> None:
        self._load, self._may_write = load or torch.as_tensor, may_write
        self._first: Any = None
        self._rest: Iterator[Any] | None = None
        self._again = False

    def gradients(
        self, objective: "Objective", indices: Tensor, reference: Vector | None
    ) -> Gradients:
        chunks = self._chunks(objective, indices)
        if len(chunks) == 1:
            return self._of_chunk(objective, indices, next(self._batches(chunks)), reference)
        losses, current, at_reference = [], Vector(), Vector()
        for number, (chunk, batch) in enumerate(zip(chunks, self._batches(chunks), strict=True)):
            # Buffers change once a step, so only the first chunk may change them.
            with objective.restoring_buffers() if number else nullcontext():
                found = self._of_chunk(objective, chunk, batch, reference)
            weight = len(chunk) / len(indices)
            losses.append(found.loss * weight)
            accumulate(current, found.current, weight)
            accumulate(at_reference, found.reference, weight)
        return Gradients(torch.stack(losses).sum(), current, at_reference)

    def hessian_product(self, objective: "Objective", indices: Tensor, vector: Vector) -> Vector:
        def of_chunk(number: int, chunk: Tensor) -> tuple[Tensor, Vector]:
            with torch.enable_grad(), objective.restoring_buffers() if number else nullcontext():
                loss, gradient = self._with_graph(objective, chunk)
                terms = ((g.conj() * vector[p]).real.sum() for p, g in gradient.items())
                inner = sum(terms, loss.new_zeros(()))
                if not inner.requires_grad:
                    return loss, {}
                return loss, differentiate(inner, objective.parameters, retain_graph=True)

        chunks = self._chunks(objective, indices)
        return weighted_mean(chunks, starmap(of_chunk, enumerate(chunks)))[1]

    def descend(self, indices: Tensor, descent: Descent) -> Tensor:
        raise NotImplementedError

    def map(
        self, function: Callable[[int], Value], count: int, device: torch.device
    ) -> Iterator[Value]:
        """The function of each number below `count`. Ranks share them out."""
        return (function(n) for n in range(count))  # `map` would end at a loss's StopIteration

    def agreed(self, value: Value, device: torch.device) -> Value:
        """Among ranks, the first one's value."""
        return value

    @contextmanager
    def supplied(self, first: Any, rest: Iterator[Any], again: bool) -> Iterator[None]:
        """Take the step's chunks from a loader.

        With `again` the first is kept for further evaluations, which otherwise load it anew.
        """
        self._first, self._rest, self._again = first, rest, again
        try:
            yield
        finally:
            self._first, self._rest = None, None

    def _with_graph(self, objective: "Objective", chunk: Tensor) -> tuple[Tensor, Vector]:
        loss = objective.loss_of(self._load(chunk), len(chunk))
        require_second_derivative(loss)
        return loss.detach(), differentiate(loss, objective.parameters, create_graph=True)

    def _chunks(self, objective: "Objective", indices: Tensor) -> Sequence[Tensor]:
        return chunks_of(indices, objective.chunk_size)

    def _batches(self, chunks: Sequence[Tensor]) -> Iterator[Any]:
        if self._first is None:
            return map(self._load, chunks)
        rest, self._rest = self._rest or map(self._load, chunks[1:]), None
        if self._again:
            return chain([self._spare(self._first)], rest)
        first, self._first = self._first, None
        return chain([first], rest)

    def _spare(self, batch: Any) -> Any:
        return copied(batch) if self._may_write else batch

    def _of_chunk(
        self, objective: "Objective", indices: Tensor, batch: Any, reference: Vector | None
    ) -> Gradients:
        batches = [batch] if reference is None else [batch, self._spare(batch)]

        def evaluate() -> tuple[Tensor, Vector]:
            with torch.enable_grad():
                loss = objective.loss_of(batches.pop(), indices.shape[0])
                if not isinstance(loss, Tensor) or loss.numel() != 1:
                    shape = getattr(loss, "shape", type(loss).__name__)
                    raise TypeError(f"loss must return the batch's mean as a scalar, not {shape}.")
                return loss.detach(), differentiate(
                    loss, objective.parameters, objective.create_graph
                )

        return at_both_points(
            evaluate, objective.parameters, reference, objective.restoring_buffers
        )


class AtOnePoint(Backend):
    """For many Hessian products on one chunk at one point, which can share the gradient's graph."""

    _kept: tuple[Tensor, Vector] | None = None

    def _with_graph(self, objective: "Objective", chunk: Tensor) -> tuple[Tensor, Vector]:
        self._kept = self._kept or super()._with_graph(objective, chunk)
        return self._kept


def chunks_of(indices: Tensor, chunk_size: int | None) -> Sequence[Tensor]:
    """Nearly equal parts, so that BatchNorm never meets a tiny remainder."""
    if chunk_size is None or indices.shape[0] <= chunk_size:
        return [indices]
    return indices.tensor_split(-(-len(indices) // chunk_size))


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


def differentiate(
    loss: Tensor,
    parameters: Sequence[Tensor],
    create_graph: bool = False,
    retain_graph: bool | None = None,
) -> Vector:
    """The gradient of `loss`, leaving `.grad` alone."""
    if any(map(is_sharded, parameters)):
        return _through_backward(loss, parameters, create_graph)
    values = torch.autograd.grad(
        loss, parameters, None, retain_graph, create_graph, allow_unused=True
    )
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
