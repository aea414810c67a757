"""SNVRG and its special cases: SCSG, SVRG and gradient descent."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

import snvrg
from snvrg.errors import UserError
from snvrg.optim.schedule import NestedSchedule, RandomLengthSchedule, Schedule
from snvrg.options import Count, Whole
from snvrg.training.methods.base import BatchSize, OnSchedule, Setup, resolve_batch


class Scheduled(OnSchedule):
    """A nested schedule, given by its ratio or by its lists.

    Attributes:
        batch_size: B, the samples at level 0. `full` means all.
        ratio: b. Level l has batches of B/b^l, and loops of b steps.
        levels: K, the number of levels below level 0.
        batch_sizes: B_0 to B_K, in place of `batch_size`, `ratio` and `levels`.
        loop_lengths: T_1 to T_K. By default each is the ratio of two batch sizes, rounded up.
    """

    batch_size: BatchSize = "full"
    ratio: Count = 1
    levels: Annotated[Whole, Field(le=32)] = 0
    batch_sizes: Annotated[list[BatchSize], Field(min_length=1)] | None = None
    loop_lengths: list[Count] | None = None

    @model_validator(mode="after")
    def _check_without_data(self) -> "Scheduled":
        if "full" not in (self.batch_sizes or [self.batch_size]):
            self.schedule(None)
        return self

    def schedule(self, size: int | None) -> NestedSchedule:
        sizes = self._batch_sizes(size)
        lengths = self.loop_lengths
        if lengths is None and self.batch_sizes is None:
            lengths = [self.ratio] * self.levels
        elif lengths is None:
            lengths = [-(-sizes[level] // sizes[level + 1]) for level in range(len(sizes) - 1)]
        if len(lengths) != len(sizes) - 1:
            raise UserError(
                f"optimizer.loop_lengths={lengths} does not fit the batch sizes {sizes}. "
                f"Give {len(sizes) - 1}, one for each level after the first."
            )
        return NestedSchedule(sizes, lengths)

    def seeded_schedule(self, size: int | None, seed: int) -> Schedule:
        return self.schedule(size)

    def _batch_sizes(self, size: int | None) -> list[int]:
        if self.batch_sizes is not None:
            return [resolve_batch("batch_sizes", value, size) for value in self.batch_sizes]
        first = resolve_batch("batch_size", self.batch_size, size)
        if self.batch_size == "full":
            return [-(-first // self.ratio**level) for level in range(self.levels + 1)]
        try:
            return list(NestedSchedule.geometric(first, self.ratio, self.levels).batch_sizes)
        except ValueError as error:
            raise UserError(str(error).replace("batch_size", "optimizer.batch_size")) from error

    def batches(self, cost: int, size: int | None) -> dict[str, Any]:
        """The ratio stays, or else the outermost batch, if that is `full` or one of a list."""
        levels = len(self.batch_sizes) - 1 if self.batch_sizes else self.levels
        inner = max(1, cost // (1, 2, 4)[min(levels, 2)])
        if self.batch_sizes is None and self.batch_size != "full":
            return {"batch_size": inner * self.ratio**levels}
        if not levels:
            return {}
        first = (self.batch_sizes or [self.batch_size])[0]
        outer = max(inner, resolve_batch("batch_sizes", first, size))
        sizes = [round(inner * (outer / inner) ** (1 - n / levels)) for n in range(1, levels + 1)]
        return {"batch_sizes": [first, *sizes[:-1], inner], "loop_lengths": None}

    def plan(self, size: int | None) -> str:
        schedule = self.schedule(size)
        cost = schedule.cost_per_loop
        text = (
            f"Batches {list(schedule.batch_sizes)}, loops {list(schedule.loop_lengths)}. "
            f"An outer loop costs {cost:,} gradient evaluations"
        )
        if size is None:
            return f"{text}."
        loops = schedule.steps_per_epoch(size) // schedule.steps_per_loop
        return f"{text}; an epoch, {loops * cost / size:.2f} passes."


class Nested(Scheduled):
    """SNVRG, and the methods that are special cases of its schedule.

    Attributes:
        random_length: give each outer loop a random length, as in the paper's Option II.
        output, loops: `random` ends after so many outer loops, at a random iterate (Algorithm 2).
    """

    random_length: bool = False
    output: Literal["last", "random"] = "last"
    loops: Count | None = None

    def could_reshuffle(self, size: int | None) -> bool:
        return super().could_reshuffle(size) and not self.random_length

    def seeded_schedule(self, size: int | None, seed: int) -> NestedSchedule:
        fixed = self.schedule(size)
        if self.random_length:
            return RandomLengthSchedule(fixed.batch_sizes, fixed.loop_lengths, seed)
        return fixed

    def total_steps(self, size: int | None) -> int | None:
        return self.loops and self.loops * self.schedule(size).steps_per_loop

    def build(self, setup: Setup) -> Any:
        arguments = (setup.model, self.lr, self.seeded_schedule(setup.size, setup.seed))
        if self.output == "random":
            return snvrg.SNVRGRandomOutput(*arguments, seed=setup.seed, **self.descent(setup))
        return snvrg.SNVRG(*arguments, **self.descent(setup))


class Restarted(Scheduled):
    """SNVRG-PL.

    Attributes:
        loops_per_stage: S, the outer loops between two restarts.
        stages: U. By default it goes on until the budget is spent.
    """

    loops_per_stage: Count
    stages: Count | None = None

    def plan(self, size: int | None) -> str:
        if self.loops_per_stage * self.schedule(size).steps_per_loop == 1:
            raise UserError(
                "optimizer.loops_per_stage=1 gives stages of one step, which go nowhere."
            )
        return super().plan(size)

    def total_steps(self, size: int | None) -> int | None:
        steps = self.loops_per_stage * self.schedule(size).steps_per_loop
        return self.stages and self.stages * steps

    def build(self, setup: Setup) -> Any:
        own = {"loops_per_stage": self.loops_per_stage, "seed": setup.seed, **self.descent(setup)}
        return snvrg.SNVRGPL(setup.model, self.lr, self.schedule(setup.size), **own)
