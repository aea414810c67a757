"""How far a run has come, and how far it should go."""

import math
import time
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Literal

from snvrg.errors import UserError

if TYPE_CHECKING:
    from snvrg.objectives.objective import Objective

Unit = Literal["epochs", "passes", "grad_evals", "tokens", "seconds"]
UNITS: tuple[Unit, ...] = ("epochs", "passes", "grad_evals", "tokens", "seconds")
RACE_GROWTH, RACE_START = 1.1, 0.002
"""A race's extra rows: each a tenth further than the last, from this share of the budget on."""


@dataclass
class Progress:
    """A run's counters. The cost is the `objective`'s own.

    A token is a target that the loss counts. Each gradient evaluation is charged the training set's
    mean number of them, so that equal costs are equal tokens for every seed, batch and optimizer.

    `microseconds` is what a budget in seconds has been charged. It follows `train_seconds`, but
    changes only between steps, and is the same on all ranks.
    """

    objective: "Objective"
    steps_per_epoch: int = 1
    tokens_per_sample: Fraction = Fraction(1)
    step: int = 0
    train_seconds: float = 0.0
    microseconds: int = 0
    _running_since: float | None = None

    @property
    def size(self) -> int | None:
        """The number of training samples, or `None` for a stream."""
        return self.objective.size

    @property
    def grad_evals(self) -> int:
        return self.objective.gradient_evaluations

    @property
    def tokens(self) -> int:
        return round(self.grad_evals * self.tokens_per_sample)

    def amount(self, unit: Unit) -> float:
        count, per_unit = self.counter(unit)
        return float(count / per_unit)

    def counter(self, unit: Unit) -> tuple[int, int | Fraction]:
        """The whole number behind a unit, and how much of it makes one unit."""
        if unit == "epochs":
            return self.step, self.steps_per_epoch
        if unit == "seconds":
            return self.microseconds, 10**6
        if unit == "passes":
            return self.grad_evals, self.size or 1
        if unit == "tokens":
            return self.grad_evals, 1 / self.tokens_per_sample
        return self.grad_evals, 1

    def usual_distance(self, unit: Unit, budget: float) -> float | Fraction:
        """Between two rows, in that unit: an epoch, a pass, or else a share of the budget."""
        if unit == "epochs":
            return 1
        if unit == "seconds":
            return budget / 10 or 1
        if self.size is None:
            return budget / 100 or 1
        return Fraction(self.size) / self.counter(unit)[1]

    def charge_time(self) -> None:
        running = 0 if self._running_since is None else time.perf_counter() - self._running_since
        self.microseconds = int((self.train_seconds + running) * 10**6)

    def start_clock(self) -> None:
        self._running_since = time.perf_counter()

    def stop_clock(self) -> None:
        if self._running_since is not None:
            self.train_seconds += time.perf_counter() - self._running_since
        self._running_since = None


class Budget:
    """When a run stops, and when it is measured, in exact arithmetic."""

    def __init__(
        self,
        progress: Progress,
        unit: Unit,
        amount: float,
        log_every: float | Fraction,
        max_steps: int | None,
        race: bool = False,
    ) -> None:
        self._progress, self._unit, self._max_steps, self._race = progress, unit, max_steps, race
        self.is_timed = unit == "seconds"
        per_unit = progress.counter(unit)[1]
        self.limit = math.ceil(Fraction(str(amount)) * per_unit)
        self._interval = (Fraction(str(log_every)) * per_unit).as_integer_ratio()

    @property
    def spent(self) -> int:
        return self._progress.counter(self._unit)[0]

    @property
    def fraction(self) -> float:
        return min(1.0, self.spent / max(1, self.limit))

    def fraction_after(self, start: float) -> float:
        """The share that is spent of the part of the budget from the fraction `start` on."""
        return max(0.0, self.fraction - start) / (1 - start or 1)

    @property
    def exhausted(self) -> bool:
        out_of_steps = self._max_steps is not None and self._progress.step >= self._max_steps
        return out_of_steps or self.spent >= self.limit

    def check_not_overspent(self) -> None:
        if self.spent > self.limit:
            done = self._progress.amount(self._unit)
            raise UserError(
                f"{self._unit}= is below the {done:.6g} that this run has already done. Raise it."
            )

    @property
    def intervals(self) -> int:
        """The logging intervals completed. A row is due whenever this grows."""
        count = self.spent * self._interval[1] // self._interval[0]
        if self._race and self.fraction > RACE_START:
            count += math.ceil(math.log(self.fraction / RACE_START, RACE_GROWTH))
        return count
