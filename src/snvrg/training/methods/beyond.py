"""Beyond the paper: the nested estimator under Adam or momentum, and SNVRG's successors."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

import snvrg
from snvrg.errors import UserError
from snvrg.optim.schedule import CoinFlipSchedule, DelayedSchedule, Schedule
from snvrg.options import Count, NonNegative, Positive, Proportion
from snvrg.training.methods.base import (
    BatchSize,
    OnSchedule,
    Setup,
    check_batch,
    resolve_batch,
)
from snvrg.training.methods.baselines import SGD, Adam
from snvrg.training.methods.nested import Scheduled
from snvrg.training.methods.tunable import Candidates

Coefficient = Annotated[NonNegative, Field(le=1)]


class Wrapped(Scheduled):
    """The nested estimator under another optimizer.

    Attributes:
        coefficient: the weight of the correction, from 0 to 1. `estimated` fits it while training.
        final_coefficient: the weight moves linearly to this over the budget.
        plain_passes: so many first passes are plain minibatch steps, on the smallest batches.
    """

    coefficient: Coefficient | Literal["estimated"] = 1.0
    final_coefficient: Coefficient | None = None
    plain_passes: NonNegative = 0

    @model_validator(mode="after")
    def _check_coefficients(self) -> "Wrapped":
        if self.coefficient == "estimated" and self.final_coefficient is not None:
            raise UserError("optimizer.final_coefficient needs a number as optimizer.coefficient.")
        return self

    @property
    def depends_on_budget(self) -> bool:
        return self.final_coefficient is not None

    def adjust(self, optimizer: Any, fraction: float) -> None:
        if self.final_coefficient is not None and self.coefficient != "estimated":
            optimizer.coefficient = self.coefficient + fraction * (
                self.final_coefficient - self.coefficient
            )

    def plan(self, size: int | None) -> str:
        if size is None and (self.plain_passes or self.reshuffle):
            raise UserError(
                "A stream has no passes: set optimizer.plain_passes=0 and "
                "optimizer.reshuffle=false."
            )
        words = super().plan(size)
        if self.plain_passes:
            words += f" The first {self.plain_passes:g} passes are plain minibatches."
        return words

    def seeded_schedule(self, size: int | None, seed: int) -> Schedule:
        nested = self.schedule(size)
        return DelayedSchedule(
            nested, math.ceil(self.plain_passes * (size or 0) / nested.batch_sizes[-1])
        )

    def _over(self, base: type[SGD] | type[Adam], setup: Setup) -> Any:
        settings = self.model_dump(include=set(base.model_fields))
        settings["batch_size"] = 1
        return self._around(base(**settings).build(setup), setup)

    def _around(self, base: Any, setup: Setup) -> Any:
        return snvrg.NestedOptimizer(
            base,
            self.seeded_schedule(setup.size, setup.seed),
            coefficient=self.coefficient,
            max_grad_norm=setup.max_grad_norm,
            module=setup.model,
        )


class NestedAdam(Wrapped):
    """Adam on the nested estimate.

    Attributes:
        betas, eps: as in torch's Adam.
    """

    betas: tuple[Proportion, Proportion] = (0.9, 0.999)
    eps: Positive = 1e-8

    def build(self, setup: Setup) -> Any:
        return self._over(Adam, setup)


class NestedMomentum(Wrapped):
    """SGD with momentum on the nested estimate.

    Attributes:
        momentum: as in torch's SGD.
    """

    momentum: Proportion = 0.9

    def build(self, setup: Setup) -> Any:
        return self._over(SGD, setup)


class SARAH(Scheduled):
    def plan(self, size: int | None) -> str:
        if self.schedule(size).levels != 1:
            raise UserError(
                "SARAH has two batch sizes. Set optimizer.levels=1, or give two batch_sizes."
            )
        return super().plan(size)

    def build(self, setup: Setup) -> Any:
        return snvrg.SARAH(setup.model, self.lr, self.schedule(setup.size), **self.descent(setup))


class PAGE(OnSchedule):
    """SARAH with restarts at random.

    Attributes:
        batch_size, inner_batch_size: B and b, the samples of a restart and of any other step.
        probability: the chance of a restart. By default b/(B + b), as in its paper.
    """

    batch_size: BatchSize
    inner_batch_size: Count
    probability: Coefficient | None = None

    def batches(self, cost: int, size: int | None) -> dict[str, Any]:
        return {"inner_batch_size": max(1, cost // 2)}

    def seeded_schedule(self, size: int | None, seed: int) -> CoinFlipSchedule:
        outer, inner = resolve_batch("batch_size", self.batch_size, size), self.inner_batch_size
        check_batch("inner_batch_size", inner, size)
        probability = inner / (outer + inner) if self.probability is None else self.probability
        return CoinFlipSchedule((outer, inner), probability, seed)

    def plan(self, size: int | None) -> str:
        schedule = self.seeded_schedule(size, 0)
        return (
            f"Batches {list(schedule.batch_sizes)}, the first with probability "
            f"{schedule.probability:.3g}."
        )

    def build(self, setup: Setup) -> Any:
        return snvrg.SARAH(
            setup.model,
            self.lr,
            self.seeded_schedule(setup.size, setup.seed),
            **self.descent(setup),
        )


class STORM(OnSchedule):
    """Its `lr` is the k of its paper.

    Attributes:
        batch_size: the samples of each step.
        c, w: the constants of its paper's momentum and step size.
    """

    batch_size: Count
    c: NonNegative
    w: Positive = 0.1

    def batches(self, cost: int, size: int | None) -> dict[str, Any]:
        return {"batch_size": max(1, cost // 2)}

    def candidates(self) -> Candidates:
        """`c` sets its momentum."""
        return {"c": (self.c, (10.0, 1000.0, 100.0))} | super().candidates()

    def seeded_schedule(self, size: int | None, seed: int) -> CoinFlipSchedule:
        return CoinFlipSchedule((self.batch_size, self.batch_size), probability=0)

    def plan(self, size: int | None) -> str:
        check_batch("batch_size", self.batch_size, size)
        return f"Batches of {self.batch_size:,}, each at two points."

    def build(self, setup: Setup) -> Any:
        return snvrg.STORM(
            setup.model,
            self.lr,
            self.seeded_schedule(None, 0),
            c=self.c,
            w=self.w,
            **self.descent(setup),
        )
