"""An objective that loads each chunk of a batch once, and evaluates it at both points."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from snvrg.optim.closures import Gradients, at_both_points
from snvrg.optim.objective import Objective, differentiate
from snvrg.optim.vectors import Vector, accumulate


class LoadedObjective(Objective):
    """Only one chunk is in memory at a time, so even a full gradient needs little.

    Args:
        batch_loss: the mean loss of a loaded batch.
        load: the batch with these indices, the same whenever it is called within a step.
        may_write: whether `batch_loss` might change a batch in place.
    """

    def __init__(
        self,
        model: nn.Module,
        batch_loss: Callable[[Any], Tensor],
        load: Callable[[Tensor], Any],
        size: int | None,
        chunk_size: int | None,
        may_write: bool = True,
    ) -> None:
        super().__init__(model, lambda chunk: batch_loss(load(chunk)), size, chunk_size=chunk_size)
        self._batch_loss, self._load = batch_loss, load
        self._spare = _copied if may_write else lambda batch: batch
        self._first: Any = None
        self._rest: Iterator[Any] | None = None
        self._again = False

    @contextmanager
    def supplied(self, first: Any, rest: Iterator[Any], again: bool) -> Iterator[None]:
        """Take the step's chunks from a loader. With `again`, it may be evaluated many times."""
        self._first, self._rest, self._again = first, rest, again
        try:
            yield
        finally:
            self._first = self._rest = None

    def _batches(self, chunks: Sequence[Tensor]) -> Iterator[Any]:
        if self._first is None:
            return map(self._load, chunks)
        rest, self._rest = self._rest or map(self._load, chunks[1:]), None
        return chain([self._spare(self._first) if self._again else self._first], rest)

    def _gradients(self, indices: Tensor, reference: Vector | None) -> Gradients:
        chunks = self._chunks(indices)
        if len(chunks) == 1:
            return self._of_batch(next(self._batches(chunks)), reference)
        losses, current, at_reference = [], Vector(), Vector()
        for number, (chunk, batch) in enumerate(zip(chunks, self._batches(chunks), strict=True)):
            # Buffers change once a step, so only the first chunk may change them.
            with self.restoring_buffers() if number else nullcontext():
                found, weight = self._of_batch(batch, reference), len(chunk) / len(indices)
            losses.append(found.loss * weight)
            accumulate(current, found.current, weight)
            accumulate(at_reference, found.reference, weight)
        return Gradients(torch.stack(losses).sum(), current, at_reference)

    def _of_batch(self, batch: Any, reference: Vector | None) -> Gradients:
        batches = [batch] if reference is None else [batch, self._spare(batch)]

        def evaluate() -> tuple[Tensor, Vector]:
            with torch.enable_grad():
                loss = self._batch_loss(batches.pop())
                if not isinstance(loss, Tensor) or loss.dim():
                    shape = getattr(loss, "shape", type(loss).__name__)
                    raise TypeError(f"loss must return the batch's mean as a scalar, not {shape}.")
                return loss.detach(), differentiate(loss, self.parameters)

        return at_both_points(evaluate, self.parameters, reference, self.restoring_buffers)


def _copied(batch: Any) -> Any:
    """`deepcopy`, which is slow for tensors, and copies all that a view was cut from."""
    if isinstance(batch, Tensor):
        return batch.clone()
    if type(batch) in (tuple, list):
        return type(batch)(map(_copied, batch))
    if type(batch) is dict:
        return {key: _copied(value) for key, value in batch.items()}
    return copy.deepcopy(batch)
