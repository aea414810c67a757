"""The DataLoader over a sampler of steps. It divides each batch among ranks and into chunks."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from snvrg.batches.readers import Chunk, Reader, unchanged
from snvrg.objectives.backend import chunks_of
from snvrg.objectives.sharded import share_of
from snvrg.optim.isolation import seed_generators
from snvrg.optim.randomness import Purpose, derived_seed
from snvrg.optim.sampler import Sampler


@dataclass(frozen=True)
class InOrder:
    """Every sample once."""

    size: int
    batch_size: int

    def batch(self, step: int) -> np.ndarray:
        return np.arange(step * self.batch_size, min(self.size, (step + 1) * self.batch_size))

    def __len__(self) -> int:
        return -(-self.size // self.batch_size)


class Step(NamedTuple):
    """One optimizer step's batch.

    Attributes:
        indices: those of the whole batch, over all ranks.
        batch: the first chunk of this rank's share, unless the step gathers its samples itself.
        rest: the other chunks, which are loaded as they are needed.
    """

    number: int
    indices: Tensor
    batch: Any = None
    rest: Iterator[Any] = iter(())


class Packing(NamedTuple):
    """The most that one Lightning batch holds, unless a single step has more samples."""

    steps: int
    samples: int


class ChunkSampler:
    """This rank's chunks of each batch, from the step that `position` gives to the epoch's end.

    Each item is a list of chunks to be read together: several whole steps, or one chunk of a step.

    Attributes:
        drawn: the items that the loader has yet to get, since its workers read ahead.
    """

    def __init__(self, sampler: Sampler, chunk_size: int | None, packing: Packing) -> None:
        self.sampler, self.chunk_size, self._packing = sampler, chunk_size, packing
        self.position: Callable[[], int] = int
        self.drawn: deque[list[tuple[int, Tensor, int]]] = deque()

    def __len__(self) -> int:
        return len(self.sampler)

    def __iter__(self) -> Iterator[list[Chunk]]:
        self.drawn.clear()
        step = self.position()
        end = step - step % len(self) + len(self)
        while step < end:
            steps, chunks = self._pack(step, end)
            self.drawn.append(steps)
            yield chunks[: len(steps)]
            step = steps[-1][0]
            for chunk in chunks[len(steps) :]:
                if self.position() > step:  # the step has been taken without them
                    break
                self.drawn.append([])
                yield [chunk]
            step = max(step + 1, self.position())

    def _pack(self, first: int, end: int) -> tuple[list[tuple[int, Tensor, int]], list[Chunk]]:
        """Each step's number, indices and count of chunks, and those. Only the last has several."""
        steps, chunks, samples = [], [], 0
        for number in range(first, min(end, first + self._packing.steps)):
            indices = torch.as_tensor(self.sampler.batch(number))
            share = share_of(indices)
            # Lightning skips a step without a batch, so an idle rank gets a sample to ignore.
            parts = chunks_of(share, self.chunk_size) if share.shape[0] else [indices[:1]]
            steps.append((number, indices, len(parts)))
            chunks += [Chunk(number, part) for part in parts]
            samples += indices.shape[0]
            if len(parts) > 1 or samples >= self._packing.samples:
                break
        return steps, chunks


class NestedLoader(DataLoader[Any]):
    """Yields the first chunk of each step, and `step` then has the rest.

    With a `packing` it yields lists of `Step`s instead, because Lightning's hooks for one batch
    cost as much as several small steps. Steps that were not taken come again in the next list.
    It follows the optimizer's step, so it has no position of its own to save.
    """

    batch_sampler: ChunkSampler
    dataset: Reader

    def __init__(
        self,
        reader: Reader,
        sampler: Sampler,
        chunk_size: int | None,
        seed: int,
        size: int | None,
        packing: Packing | None = None,
        **options: Any,
    ) -> None:
        super().__init__(
            reader,
            batch_sampler=ChunkSampler(sampler, chunk_size, packing or Packing(1, 1)),
            collate_fn=unchanged,
            generator=torch.Generator(),
            **options,
        )
        self.seed, self.size, self.packing = seed, size, packing
        self.step: Step | None = None
        # Lightning replaces the batch sampler of a loader unless it looks sharded, as this one is.
        vars(self)["sampler"] = DistributedSampler(reader, num_replicas=1, rank=0)

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        try:
            for steps in self._lists():
                if self.packing:
                    yield from self._until_taken(steps)
                    continue
                self.step = steps[0]
                if self.dataset.seed is not None:  # for Lightning's batch hooks, which are next
                    seed_generators(derived_seed(self.seed, Purpose.LOADING, self.step.number))
                yield self.step.batch
        finally:
            self.step = None  # or the workers would live until the next garbage collection

    def _lists(self) -> Iterator[list[Step]]:
        drawn = self.batch_sampler.drawn
        loaded = ((batches, drawn.popleft()) for batches in super().__iter__())
        for batches, found in loaded:
            if not found:  # a chunk that its step did not need
                continue
            pairs = zip(found, batches, strict=True)
            steps = [Step(number, indices, batch) for (number, indices, _), batch in pairs]
            rest = (next(loaded)[0][0] for _ in range(1, found[-1][2]))
            yield [*steps[:-1], steps[-1]._replace(rest=rest)]

    def _until_taken(self, steps: list[Step]) -> Iterator[list[Step]]:
        while steps:
            yield steps
            taken = self.batch_sampler.position() - steps[0].number
            steps = steps[max(1, taken) :]

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed, "size": self.size}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state != self.state_dict():
            raise ValueError(
                f"The checkpoint drew its batches with {state}, and this data module has "
                f"{self.state_dict()}. Give it the same dataset and seed."
            )
