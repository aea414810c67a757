"""Which level, and so which batch size, each step has."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

from snvrg.optim.checks import whole
from snvrg.optim.randomness import Purpose, generator


class Schedule(ABC):
    """What an optimizer and its sampler agree on. Level 0 restarts the gradient estimate."""

    batch_sizes: Sequence[int]

    @abstractmethod
    def level(self, step: int) -> int:
        """The level of a step, counted from the start of training."""

    @abstractmethod
    def steps_per_epoch(self, size: int) -> int:
        """The steps in one epoch over `size` samples."""

    @property
    def levels(self) -> int:
        """The number of nested levels, K."""
        return len(self.batch_sizes) - 1

    def batch_size(self, step: int) -> int:
        """The number of samples that a step draws."""
        return self.batch_sizes[self.level(step)]

    def turn(self, step: int) -> tuple[int, int]:
        """Which of the batch sizes a step draws, and how many steps drew it before."""
        raise ValueError(f"reshuffle needs loops of a fixed length, which {self} does not have.")


@dataclass(frozen=True)
class NestedSchedule(Schedule):
    """The nested loops of SNVRG (Algorithms 1 and 6 of Zhou, Xu and Gu, JMLR 2020).

    An outer loop has T_1·…·T_K steps. The level of its step t is the smallest r for which
    T_{r+1}·…·T_K divides t.

    Args:
        batch_sizes: B_0, …, B_K.
        loop_lengths: T_1, …, T_K.

    Examples:
        >>> schedule = NestedSchedule(batch_sizes=(16, 8, 4), loop_lengths=(2, 3))
        >>> [schedule.level(step) for step in range(7)]
        [0, 2, 2, 1, 2, 2, 0]
        >>> NestedSchedule.geometric(512, ratio=8, levels=2).cost_per_loop
        2304
    """

    batch_sizes: Sequence[int]
    loop_lengths: Sequence[int] = ()

    def __post_init__(self) -> None:
        for name in ("batch_sizes", "loop_lengths"):
            values = tuple(whole(f"Each of {name}", value) for value in getattr(self, name))
            object.__setattr__(self, name, values)
        if len(self.batch_sizes) != len(self.loop_lengths) + 1:
            raise ValueError(
                f"batch_sizes={self.batch_sizes} needs exactly one entry more than "
                f"loop_lengths={self.loop_lengths}: B_0..B_K and T_1..T_K."
            )

    @staticmethod
    def geometric(batch_size: int, ratio: int, levels: int = 2) -> "NestedSchedule":
        """The schedule of the paper's experiments: B_l = batch_size / ratio^l and T_l = ratio."""
        batch_size, ratio = whole("batch_size", batch_size), whole("ratio", ratio)
        divisor = ratio ** whole("levels", levels, least=0)
        if batch_size % divisor:
            below = batch_size // divisor * divisor
            nearest = f"{below} or {below + divisor}" if below else f"{divisor}"
            raise ValueError(
                f"batch_size={batch_size} is not divisible by ratio^levels = {divisor}. "
                f"Use {nearest}, or give batch_sizes."
            )
        sizes = [batch_size // ratio**level for level in range(levels + 1)]
        return NestedSchedule(sizes, [ratio] * levels)

    @property
    def steps_per_loop(self) -> int:
        """The steps in one outer loop."""
        return math.prod(self.loop_lengths)

    @property
    def cost_per_loop(self) -> int:
        """The gradient evaluations in one outer loop."""
        return sum(
            self.earlier_steps(self.steps_per_loop, level) * size * (2 if level else 1)
            for level, size in enumerate(self.batch_sizes)
        )

    def level(self, step: int) -> int:
        level = len(self.loop_lengths)
        while level and step % self.loop_lengths[level - 1] == 0:
            level -= 1
            step //= self.loop_lengths[level]
        return level

    def turn(self, step: int) -> tuple[int, int]:
        level = self.level(step)
        return level, self.earlier_steps(step, level)

    def earlier_steps(self, step: int, level: int) -> int:
        """How many of the steps before `step` have this level."""

        def up_to(deepest: int) -> int:
            return -(-step // math.prod(self.loop_lengths[deepest:]))

        return up_to(level) - (up_to(level - 1) if level else 0)

    def steps_per_epoch(self, size: int) -> int:
        """An epoch is ceil(size / B_0) outer loops, in which level 0 draws about `size` samples."""
        return -(-size // self.batch_sizes[0]) * self.steps_per_loop


@dataclass(frozen=True)
class RandomLengthSchedule(NestedSchedule):
    """Option II of Algorithm 1: each call of it takes a geometric number of steps.

    With P = T_1·…·T_K, a call has k ≥ 0 steps with probability p·(1 − p)^k, where p = 1/(1 + P).
    The levels start over with each call. A call of no steps does nothing, and is left out.

    Examples:
        >>> schedule = RandomLengthSchedule((16, 4), (4,), seed=1)
        >>> all(schedule.level(step) == min(1, schedule.position(step) % 4) for step in range(50))
        True
    """

    seed: int = 0
    _cursor: list[int] = field(
        default_factory=lambda: [-1, 0, 0], init=False, repr=False, compare=False
    )

    def position(self, step: int) -> int:
        """How many steps of its call come before `step`. Nearby steps take O(1) time."""
        call, start, end = self._cursor
        while step >= end:
            call, start, end = call + 1, end, end + self._length(call + 1)
        while step < start:
            call, start, end = call - 1, start - self._length(call - 1), start
        self._cursor[:] = call, start, end
        return step - start

    def level(self, step: int) -> int:
        return super().level(self.position(step))

    def turn(self, step: int) -> tuple[int, int]:
        return Schedule.turn(self, step)

    def _length(self, call: int) -> int:
        random = generator(self.seed, Purpose.LOOP_LENGTH, call)
        return int(random.geometric(1 / (1 + self.steps_per_loop)))


@dataclass(frozen=True)
class DelayedSchedule(Schedule):
    """`plain_steps` minibatch steps of the innermost size, and then the `nested` schedule.

    Examples:
        >>> schedule = DelayedSchedule(NestedSchedule((16, 4), (2,)), plain_steps=2)
        >>> [(schedule.level(step), schedule.batch_size(step)) for step in range(5)]
        [(0, 4), (0, 4), (0, 16), (1, 4), (0, 16)]
    """

    nested: NestedSchedule
    plain_steps: int

    def __post_init__(self) -> None:
        whole("plain_steps", self.plain_steps, least=0)
        object.__setattr__(self, "batch_sizes", self.nested.batch_sizes)

    def level(self, step: int) -> int:
        return self.nested.level(step - self.plain_steps) if step >= self.plain_steps else 0

    def batch_size(self, step: int) -> int:
        return super().batch_size(step) if step >= self.plain_steps else self.batch_sizes[-1]

    def turn(self, step: int) -> tuple[int, int]:
        if step < self.plain_steps:
            return self.levels, step
        level, earlier = self.nested.turn(step - self.plain_steps)
        return level, earlier + (self.plain_steps if level == self.levels else 0)

    def steps_per_epoch(self, size: int) -> int:
        return self.nested.steps_per_epoch(size)


@dataclass(frozen=True)
class CoinFlipSchedule(Schedule):
    """Two batch sizes. The first step has level 0, and so has each later one with `probability`.

    An epoch is ceil(n / B_0) loops of the expected length, or n samples if the probability is 0.

    Examples:
        >>> schedule = CoinFlipSchedule((64, 8), probability=0.25, seed=0)
        >>> round(sum(schedule.level(step) == 0 for step in range(2000)) / 500)
        1
    """

    batch_sizes: Sequence[int]
    probability: float
    seed: int = 0

    def __post_init__(self) -> None:
        sizes = tuple(whole("Each of batch_sizes", size) for size in self.batch_sizes)
        if len(sizes) != 2 or not 0 <= self.probability <= 1:
            raise ValueError(
                f"Give two batch_sizes and a probability from 0 to 1, not {sizes} and "
                f"{self.probability}."
            )
        object.__setattr__(self, "batch_sizes", sizes)

    def level(self, step: int) -> int:
        if step == 0 or not self.probability:
            return min(step, 1)
        return int(generator(self.seed, Purpose.LOOP_LENGTH, step).random() >= self.probability)

    def turn(self, step: int) -> tuple[int, int]:
        """Nearby steps take O(1) time."""
        if not self.probability:  # the two sizes are one walk, if they are equal
            return (
                (1, step) if len(set(self.batch_sizes)) == 1 else (min(step, 1), max(0, step - 1))
            )
        cursor = vars(self).setdefault("_cursor", [0, 0])  # a step, and the inner steps before it
        known, inner = cursor
        inner += sum(map(self.level, range(known, step))) - sum(map(self.level, range(step, known)))
        cursor[:] = step, inner
        return (1, inner) if self.level(step) else (0, step - inner)

    def steps_per_epoch(self, size: int) -> int:
        if not self.probability:
            return -(-size // self.batch_sizes[1])
        return round(-(-size // self.batch_sizes[0]) / self.probability)
