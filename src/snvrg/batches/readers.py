"""Batches by their indices, from a user's dataset, arrays or a stream, and threads for them."""

import math
import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from snvrg.batches.collated import bytes_in, copied
from snvrg.data.dataset import Dataset, Split
from snvrg.data.user_dataset import UserDataset
from snvrg.data.user_split import UserSplit
from snvrg.optim.isolation import rewinding_randomness
from snvrg.optim.randomness import Purpose, derived_seed
from snvrg.optim.sparse import SparseRows
from snvrg.optim.vectors import send

KEPT_BYTES = 2**27
"""The most that the runs of a sweep keep of a user's split, to be measured on."""
Item = TypeVar("Item")
Value = TypeVar("Value")
Measure = Callable[[Any, range], Value]
"""A function of a batch, as it was read, and of its indices."""


class Workers:
    """The calling thread and `threads` − 1 others, which each run one operator at a time."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._pool = ThreadPoolExecutor(max(1, threads - 1), "snvrg", torch.set_num_threads, (1,))

    def map(self, function: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
        """The results in order, with no more than one for each thread waiting in memory."""
        for start in range(0, len(items), self._threads):
            first, *others = items[start : start + self._threads]
            futures = [self._pool.submit(function, item) for item in others]
            yield from [function(first), *(future.result() for future in futures)]

    def close(self) -> None:
        self._pool.shutdown()


class Chunk(NamedTuple):
    """Samples that are read as one batch, and the step that they belong to."""

    step: int
    indices: Tensor


def unchanged(batch: Any) -> Any:
    return batch


class Reader(torch.utils.data.Dataset[Any]):
    """A map-style dataset whose items are whole batches. Loaders take `unchanged` to collate."""

    samples: Any
    seed: int | None = None
    """Of the random numbers that loading draws, if it draws any."""

    def __len__(self) -> int:
        return len(self.samples)

    def read(self, indices: Tensor, step: int = 0) -> Any:
        """The same batch whenever and wherever it is read for this step."""
        raise NotImplementedError

    def __getitems__(self, chunks: Sequence[Chunk]) -> list[Any]:
        """What a `DataLoader` calls, for each item of its batch sampler."""
        return [self.read(indices, step) for step, indices in chunks]


class LazyReader(Reader):
    """Any map-style dataset. Its random transforms are seeded by the step and the chunk."""

    seed: int

    def __init__(
        self, samples: UserSplit, seed: int, num_workers: int = 0, is_random: bool = True
    ) -> None:
        self.samples, self.seed, self.num_workers = samples, seed, num_workers
        self._is_random = is_random  # if not, that is watched for

    def read(self, indices: Tensor, step: int = 0) -> Any:
        return self.__getitems__([Chunk(step, indices)])[0]

    def __getitems__(self, chunks: Sequence[Chunk]) -> list[Any]:
        if not self._is_random:  # seeding costs as much as a small batch, so it waits for the need
            with rewinding_randomness(()) as generators:
                batches = [self.samples.batch(each.tolist()) for _, each in chunks]
                self._is_random = generators.was_drawn_from()
            if not self._is_random:
                return batches
        return [
            self.samples.seeded_batch(
                each.tolist(), derived_seed(self.seed, Purpose.LOADING, step, int(each[0]))
            )
            for step, each in chunks
        ]

    def map(self, function: Measure[Value], parts: Sequence[range], _: Workers) -> Iterator[Value]:
        """The function of each part's batch, in order."""
        kept = self.samples.kept
        if kept is not None and all(part in kept for part in parts):
            yield from (function(copied(kept[part]), part) for part in parts)
            return
        for part, batch in zip(parts, self._read_all(parts), strict=True):
            if (
                kept is not None
                and len(self) / len(part) * (bytes_in(batch) or math.inf) < KEPT_BYTES
            ):
                kept[part] = copied(batch)
            yield function(batch, part)

    def subset(self, indices: np.ndarray) -> "LazyReader":
        return LazyReader(
            self.samples.subset(indices), self.seed, self.num_workers, self._is_random
        )

    def _read_all(self, parts: Sequence[range]) -> Iterable[Any]:
        workers = min(self.num_workers, len(parts) - 1)
        if workers < 1:
            return (self.read(torch.tensor(part)) for part in parts)
        return DataLoader(
            self,
            batch_sampler=[[Chunk(0, torch.tensor(part))] for part in parts],
            collate_fn=itemgetter(0),
            num_workers=workers,
            generator=torch.Generator(),
        )


class ArrayReader(Reader):
    """Samples in memory, gathered in one operation. A batch may be a view of them."""

    def __init__(self, split: Split) -> None:
        self.samples = split
        self._inputs, self._targets = map(torch.from_numpy, (split.inputs, split.targets))

    def subset(self, indices: np.ndarray) -> "ArrayReader":
        return ArrayReader(self.samples[indices])

    def move_to(self, device: torch.device) -> None:
        self._inputs, self._targets = self._inputs.to(device), self._targets.to(device)

    def read(self, indices: Tensor, step: int = 0) -> Any:
        inputs, targets = self._inputs, self._targets
        if len(indices) == len(targets) and bool((indices.diff() == 1).all()):
            return inputs, targets  # a full gradient needs no gathering
        indices = send(indices, inputs.device)
        return inputs.index_select(0, indices), targets.index_select(0, indices)

    def map(
        self, function: Measure[Value], parts: Sequence[range], workers: Workers
    ) -> Iterator[Value]:
        def of_part(part: range) -> Value:
            rows = slice(part.start, part.stop)
            return function((self._inputs[rows], self._targets[rows]), part)

        return workers.map(of_part, parts)


class SparseReader(Reader):
    """The same for sparse samples, which stay on the host."""

    def __init__(self, split: Split) -> None:
        self.samples = split

    def read(self, indices: Tensor, step: int = 0) -> Any:
        return self._batch(indices.numpy())

    def map(
        self, function: Measure[Value], parts: Sequence[range], workers: Workers
    ) -> Iterator[Value]:
        def of_part(part: range) -> Value:
            return function(self._batch(slice(part.start, part.stop)), part)

        return workers.map(of_part, parts)

    def subset(self, indices: np.ndarray) -> "SparseReader":
        return SparseReader(self.samples[indices])

    def _batch(self, rows: Any) -> Any:
        part = self.samples[rows]
        return SparseRows.of(part.inputs), torch.from_numpy(part.targets)


class StreamReader(Reader):
    """Fresh samples, which their indices name."""

    def __init__(self, data: Dataset) -> None:
        self.samples, self._data = data.train, data

    def read(self, indices: Tensor, step: int = 0) -> Any:
        fresh = self._data.fresh_samples(indices.numpy())
        return torch.from_numpy(fresh.inputs), torch.from_numpy(fresh.targets)


SplitReader = LazyReader | ArrayReader | SparseReader


def fixed_sample(size: int, count: int) -> np.ndarray:
    """So many of the indices below `size`, in a fixed pseudo-random order."""
    return np.array(random.Random(0).sample(range(size), count))


class Readers:
    """What a run reads. Each split has at most `most` samples, the same ones in every run.

    Attributes:
        splits: the samples that are measured. A stream has only such.
        whole: all of the training split, as it is measured.
        training: where the steps' batches come from.
    """

    def __init__(self, data: Dataset, seed: int, most: int | None = None) -> None:
        splits: dict[str, Any] = data.splits
        self.num_workers = data.num_workers if isinstance(data, UserDataset) else 0
        self.splits: dict[str, SplitReader] = {
            name: LazyReader(split, 0, self.num_workers, is_random=False)
            if isinstance(split, UserSplit)
            else (SparseReader if data.is_sparse else ArrayReader)(split)
            for name, split in splits.items()
        }
        self.whole = self.splits["train"]
        for name, reader in self.splits.items():
            if most is not None and len(reader) > most:
                self.splits[name] = reader.subset(np.sort(fixed_sample(len(reader), most)))
        self.in_memory = not isinstance(data, UserDataset)
        dense = self.in_memory and not data.is_sparse
        self._bytes = sum(split.inputs.nbytes for split in splits.values()) if dense else 0
        self.training: Reader = self.whole
        if not self.in_memory:
            self.training = LazyReader(splits["train"], seed, is_random=False)
        elif data.size is None:
            self.training = StreamReader(data)

    def move_to(self, device: torch.device) -> None:
        """Keep arrays on a GPU if they take under half of its free memory."""
        if device.type == "cuda" and self._bytes < torch.cuda.mem_get_info(device)[0] / 2:
            for reader in (self.whole, *self.splits.values()):
                if isinstance(reader, ArrayReader):
                    reader.move_to(device)
