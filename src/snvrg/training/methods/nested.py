"""SNVRG and its special cases: SCSG, SVRG and gradient descent."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

import snvrg
from snvrg.errors import UserError
from snvrg.optim.sampler import NestedBatchSampler
from snvrg.optim.schedule import NestedSchedule
from snvrg.options import Count, Whole
from snvrg.training.methods.base import Method, Sampler, Setup, check_batch

BatchSize = Count | Literal["full"]


class Nested(Method):
    """A nested schedule, given in one of two ways.

    `batch_size`, `ratio` and `levels` give B_l = B/b^l and T_l = b. `batch_sizes` replaces them,
    with `loop_lengths` or else T_l = B_{l-1}/B_l rounded up. A size of `full` is n.
    """

    batch_size: BatchSize = "full"
    ratio: Count = 1
    levels: Annotated[Whole, Field(le=32)] = 0
    batch_sizes: Annotated[list[BatchSize], Field(min_length=1)] | None = None
    loop_lengths: list[Count] | None = None

    @model_validator(mode="after")
    def _check_without_data(self) -> "Nested":
        if "full" not in (self.batch_sizes or [self.batch_size]):
            self._given_schedule(None)
        return self

    def schedule(self, size: int | None) -> NestedSchedule:
        return self._given_schedule(size)

    def _given_schedule(self, size: int | None) -> NestedSchedule:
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

    def _batch_sizes(self, size: int | None) -> list[int]:
        def resolve(setting: str, value: BatchSize) -> int:
            if value != "full":
                check_batch(setting, value, size)
                return value
            if size is None:
                raise UserError(f"optimizer.{setting}: a stream has no full batch. Give a number.")
            return size

        if self.batch_sizes is not None:
            return [resolve("batch_sizes", value) for value in self.batch_sizes]
        first = resolve("batch_size", self.batch_size)
        if self.batch_size == "full":
            return [-(-first // self.ratio**level) for level in range(self.levels + 1)]
        try:
            return list(NestedSchedule.geometric(first, self.ratio, self.levels).batch_sizes)
        except ValueError as error:
            raise UserError(str(error).replace("batch_size", "optimizer.batch_size")) from error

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

    def sampler(self, size: int | None, seed: int) -> Sampler:
        return NestedBatchSampler(size, self.schedule(size), seed)

    def smallest_batch(self, size: int | None) -> int:
        return min(self.schedule(size).batch_sizes)

    def build(self, setup: Setup) -> Any:
        return snvrg.SNVRG(
            setup.model,
            self.lr,
            self.schedule(setup.size),
            weight_decay=self.weight_decay,
            max_grad_norm=setup.max_grad_norm,
        )
