"""The indices of each step's batch, as a pure function of the seed and the step."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from snvrg.optim.checks import whole
from snvrg.optim.randomness import Purpose, generator
from snvrg.optim.schedule import Schedule


class CountsSteps(Protocol):
    steps: int


class Sampler(Protocol):
    def batch(self, step: int) -> np.ndarray: ...

    def __len__(self) -> int:
        """The steps in an epoch."""


def draw(random: np.random.Generator, size: int | None, count: int) -> np.ndarray:
    """`count` distinct indices below `size`, uniformly, in O(count) time.

    A stream has no size. Its indices are a run of numbers that name fresh samples.
    """
    if size is None:
        return random.integers(2**62) + np.arange(count)
    if count >= size:
        return np.arange(size)
    return random.choice(size, count, replace=False)


def check_fits(schedule: Schedule, size: int | None) -> None:
    if size is not None and max(schedule.batch_sizes) > size:
        raise ValueError(
            f"A batch of {max(schedule.batch_sizes)} cannot be drawn without replacement from "
            f"{size} samples. Use batch sizes of at most {size}."
        )


class NestedBatchSampler:
    """Draws each step's batch without replacement, at the size that its level calls for.

    Pass it to a `DataLoader` as `batch_sampler`. One iteration runs from `step` to the end of
    that epoch, and the next goes on from there with new batches.

    The sampler and the optimizer must be at the same step. They are if each batch gets one
    optimizer step. If you peek at a batch, leave a loop early while workers read ahead, or load a
    checkpoint, pass `optimizer`, or set `step` yourself.

    Args:
        size: the number of samples, n. `None` stands for an endless stream.
        schedule: the optimizer's schedule.
        seed: with the step's number, it determines the batch.
        optimizer: if given, each iteration starts at this optimizer's step.
        reshuffle: not in the paper. Each level walks through its own shuffles of the data, so
            that it sees nearly every sample once before any twice. A shuffle costs O(n).

    Example:
        >>> from snvrg import NestedSchedule
        >>> sampler = NestedBatchSampler(8, NestedSchedule((4, 2), (3,)), seed=0)
        >>> [len(batch) for batch in sampler]
        [4, 2, 2, 4, 2, 2]
    """

    def __init__(
        self,
        size: int | None,
        schedule: Schedule,
        seed: int = 0,
        *,
        optimizer: CountsSteps | None = None,
        reshuffle: bool = False,
    ) -> None:
        self.size = None if size is None else whole("size", size)
        check_fits(schedule, self.size)
        self.schedule = schedule
        self.seed = whole("seed", seed, least=0)
        self.step = 0
        self._optimizer = optimizer
        self._sweeps: list[SweepSampler] = []
        if reshuffle:
            schedule.turn(0)
            self._sweeps = [
                SweepSampler(whole("size", size), batch_size, self.seed, level)
                for level, batch_size in enumerate(schedule.batch_sizes)
            ]

    def batch(self, step: int) -> np.ndarray:
        """The indices of any step, whatever was drawn before."""
        if self._sweeps:
            level, earlier = self.schedule.turn(step)
            return self._sweeps[level].batch(earlier)
        random = generator(self.seed, Purpose.BATCH, step)
        return draw(random, self.size, self.schedule.batch_size(step))

    def __len__(self) -> int:
        return self.schedule.steps_per_epoch(self.size or self.schedule.batch_sizes[0])

    def __iter__(self) -> Iterator[list[int]]:
        start = self.step if self._optimizer is None else self._optimizer.steps
        for step in range(start, start - start % len(self) + len(self)):
            self.step = step + 1
            yield self.batch(step).tolist()


class SweepSampler:
    """The baselines' batches: each epoch is one sweep over a new shuffle of the data.

    As one `level` of a nested schedule, it has its own shuffles, and drops a last short batch.
    """

    def __init__(self, size: int, batch_size: int, seed: int, level: int | None = None) -> None:
        self._stream = () if level is None else (level,)
        self.size, self.batch_size, self.seed = size, batch_size, seed
        self._epoch, self._order = -1, np.arange(0)

    def batch(self, step: int) -> np.ndarray:
        epoch, position = divmod(step, len(self))
        if epoch != self._epoch:
            self._order = generator(self.seed, Purpose.SHUFFLE, epoch, *self._stream).permutation(
                self.size
            )
            self._epoch = epoch
        return self._order[position * self.batch_size : (position + 1) * self.batch_size]

    def __len__(self) -> int:
        return self.size // self.batch_size if self._stream else -(-self.size // self.batch_size)
