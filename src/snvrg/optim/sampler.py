"""The indices of each step's batch, as a pure function of the seed and the step."""

from collections.abc import Iterable, Iterator
from typing import Any, Protocol

import numpy as np

from snvrg.optim.checks import whole
from snvrg.optim.loops import draws, hosts
from snvrg.optim.randomness import Purpose, generator
from snvrg.optim.ranks import own_rank, ranks
from snvrg.optim.schedule import Schedule
from snvrg.optim.tracing import uncompiled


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


def draw_batch(size: int | None, schedule: Schedule, seed: int, step: int) -> np.ndarray:
    return draw(generator(seed, Purpose.BATCH, step), size, schedule.batch_size(step))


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
        optimizer: if given, each iteration starts at this optimizer's step, and another
            schedule than its own is an error. Lightning or Accelerate may have wrapped it.
        reshuffle: not in the paper. Each level walks through its own shuffles of the data, so
            that it sees nearly every sample once before any twice. A shuffle costs O(n).
        num_replicas: the number of ranks among which each batch is divided, in equal shares. All
            need the same seed. The mean of their gradients is then that of the whole batch.
        rank: whose share this is. By default that of `torch.distributed`.

    Examples:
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
        optimizer: Any = None,
        reshuffle: bool = False,
        num_replicas: int = 1,
        rank: int | None = None,
    ) -> None:
        self.size = None if size is None else whole("size", size)
        check_fits(schedule, self.size)
        self.schedule = schedule
        self.seed = whole("seed", seed, least=0)
        self.step = 0
        self.num_replicas = whole("num_replicas", num_replicas)
        self.rank = _rank(rank, self.num_replicas, schedule)
        self._optimizer = hosts.unwrapped(optimizer)
        self._check_schedule(range(min(len(self), 1024)))
        self._sweeps: list[SweepSampler] = []
        if reshuffle:
            schedule.turn(0)
            self._sweeps = [
                SweepSampler(whole("size", size), batch_size, self.seed, level)
                for level, batch_size in enumerate(schedule.batch_sizes)
            ]

    @uncompiled
    def batch(self, step: int) -> np.ndarray:
        """This rank's indices at any step, whatever was drawn before."""
        draws.note_drawn()
        if self._sweeps:
            level, earlier = self.schedule.turn(step)
            indices = self._sweeps[level].batch(earlier)
        else:
            indices = draw_batch(self.size, self.schedule, self.seed, step)
        share = len(indices) // self.num_replicas
        return indices[self.rank * share : (self.rank + 1) * share]

    def __len__(self) -> int:
        return self.schedule.steps_per_epoch(self.size or self.schedule.batch_sizes[0])

    def __iter__(self) -> Iterator[list[int]]:
        steps = self._steps()
        iteration = draws.Iteration(self.schedule, steps.start)
        for step in steps:
            self.step = step + 1
            yield self._listed(step, iteration)

    @uncompiled
    def _steps(self) -> range:
        processes = hosts.accelerate_deals_out(self)
        if processes > 1 and (len(set(self.schedule.batch_sizes)) > 1 or self.num_replicas > 1):
            raise ValueError(
                f"Accelerate deals whole batches out to its {processes} processes, so they would "
                "not follow the schedule. Leave this loader out of accelerator.prepare, and let "
                f"the sampler divide each batch: NestedBatchSampler(…, num_replicas={processes})."
            )
        if self._optimizer is not None and not hasattr(self._optimizer, "steps"):
            raise TypeError(
                f"{type(self._optimizer).__name__} counts no steps. Leave out `optimizer`."
            )
        start = self.step if self._optimizer is None else self._optimizer.steps
        return range(start, start - start % len(self) + len(self))

    @uncompiled
    def _listed(self, step: int, iteration: draws.Iteration) -> list[int]:
        self._check_schedule([step])
        indices = self.batch(step).tolist()
        draws.note_yielded(iteration)
        return indices

    def _check_schedule(self, steps: Iterable[int]) -> None:
        """Sizes are compared, since two schedules may agree, or one be for a rank's own samples."""
        theirs = getattr(self._optimizer, "schedule", self.schedule)
        if theirs != self.schedule and getattr(self._optimizer, "check_batches", False):
            for step in steps:
                if not draws.serves(self.schedule.batch_size(step), theirs.batch_size(step)):
                    raise draws.other_schedule(self.schedule, theirs, step)


def _rank(rank: int | None, replicas: int, schedule: Schedule) -> int:
    if any(size % replicas for size in schedule.batch_sizes):
        raise ValueError(
            f"Batches of {schedule.batch_sizes} cannot be shared equally among {replicas} ranks. "
            "Use multiples of that, or snvrg.lightning.NestedModule, which weights uneven shares."
        )
    if rank is None and replicas > 1:
        if replicas != ranks():
            raise ValueError(f"num_replicas={replicas}, but {ranks()} processes run. Give `rank`.")
        return own_rank()
    if whole("rank", rank or 0, least=0) >= replicas:
        raise ValueError(f"rank={rank} must be below num_replicas={replicas}.")
    return rank or 0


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
            random = generator(self.seed, Purpose.SHUFFLE, epoch, *self._stream)
            self._epoch, self._order = epoch, random.permutation(self.size)
        return self._order[position * self.batch_size : (position + 1) * self.batch_size]

    def __len__(self) -> int:
        return self.size // self.batch_size if self._stream else -(-self.size // self.batch_size)
