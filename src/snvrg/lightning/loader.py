"""A DataLoader that gives Lightning one batch for each step, in chunks and shared among ranks."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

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


@dataclass(frozen=True)
class Draw:
    """A step's whole batch, and how many samples and chunks of it are this rank's."""

    step: int
    indices: Tensor
    samples: int
    chunks: int


class ChunkSampler:
    """This rank's chunks of each batch, from the step that `position` gives to the epoch's end."""

    def __init__(self, sampler: Sampler, chunk_size: int | None) -> None:
        self.sampler, self.chunk_size = sampler, chunk_size
        self.position: Callable[[], int] = int
        self.drawn: deque[tuple[Draw, int]] = deque()  # workers read ahead of the steps

    def __len__(self) -> int:
        return len(self.sampler)

    def __iter__(self) -> Iterator[Chunk]:
        self.drawn.clear()
        step = self.position()
        end = step - step % len(self) + len(self)
        while step < end:
            indices = torch.as_tensor(self.sampler.batch(step))
            share = share_of(indices)
            # Lightning skips a step without a batch, so an idle rank gets a sample to ignore.
            chunks = chunks_of(share, self.chunk_size) if len(share) else [indices[:1]]
            draw = Draw(step, indices, len(share), len(chunks))
            for number, part in enumerate(chunks):
                if self.position() > step:  # the step has been taken without them
                    break
                chunk = Chunk(part.tolist())
                chunk.step = step
                self.drawn.append((draw, number))
                yield chunk
            step = max(step + 1, self.position())


class NestedLoader(DataLoader[Any]):
    """Yields the first chunk of each step. `draw` and `rest` then give what else the step has.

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
        **options: Any,
    ) -> None:
        super().__init__(
            reader,
            batch_sampler=ChunkSampler(sampler, chunk_size),
            collate_fn=unchanged,
            generator=torch.Generator(),
            **options,
        )
        self.seed, self.size = seed, size
        # Lightning replaces the batch sampler of a loader unless it looks sharded, as this one is.
        vars(self)["sampler"] = DistributedSampler(reader, num_replicas=1, rank=0)

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        drawn = self.batch_sampler.drawn
        loaded = ((batch, *drawn.popleft()) for batch in super().__iter__())
        try:
            for batch, self.draw, number in loaded:
                if number == 0:
                    self.rest: Iterator[Any] = (next(loaded)[0] for _ in range(1, self.draw.chunks))
                    if self.dataset.seed is not None:  # for Lightning's batch hooks, which are next
                        seed_generators(derived_seed(self.seed, Purpose.LOADING, self.draw.step))
                    yield batch
        finally:
            self.rest = iter(())  # or the workers would live until the next garbage collection

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed, "size": self.size}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state != self.state_dict():
            raise ValueError(
                f"The checkpoint drew its batches with {state}, and this data module has "
                f"{self.state_dict()}. Give it the same dataset and seed."
            )
