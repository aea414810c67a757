"""The `sweep` section of the settings."""

import itertools
from collections.abc import Collection
from typing import Annotated, Any, Literal

from pydantic import Field

from snvrg.errors import UserError
from snvrg.options import Count, Options, Whole


class Tuning(Options):
    """A grid maps an optimizer's settings to the values to try.

    Attributes:
        max_trials: if given, step sizes and batches that no grid names are searched for.
        reshuffle: whether every optimizer that can walks through shuffles of the data.
        select_by: never the test error. Without classes, `val_error` stands for `val_loss`.
        trial_seeds: a trial is the mean over these. By default it has the run's seed.
        problems: each one's overrides. Every optimizer is tuned on each.
    """

    name: str | None = None
    stage: Literal["tuning", "final"] | None = None
    grids: dict[str, dict[str, Annotated[list[Any], Field(min_length=1)]]] = Field(
        default_factory=dict
    )
    optimizers: list[str] | None = None
    max_trials: Annotated[Count, Field(ge=3)] | None = None
    equal_trials: bool = False
    reshuffle: bool = False
    select_by: Literal["val_error", "val_loss", "train_loss", "grad_norm"] = "val_error"
    seeds: list[Whole] = Field(default_factory=list)
    trial_seeds: list[Whole] = Field(default_factory=list)
    problems: dict[str, list[str] | None] = Field(default_factory=dict)

    @property
    def tunes(self) -> bool:
        return bool(self.grids or self.max_trials)

    def points(self, optimizer: str, seed: int, fixed: Collection[str]) -> list[dict[str, Any]]:
        """An optimizer's grid. The settings in `fixed` were given by the user, and stay."""
        if optimizer not in self.grids and not self.max_trials:
            raise UserError(
                f"sweep={self.name} has no grid for optimizer={optimizer}. Add one, such as "
                f"sweep.grids.{optimizer}.lr=[0.001,0.01,0.1], or set sweep.max_trials=16."
            )
        for used in set(self.trial_seeds or [seed]) & set(self.seeds):
            raise UserError(f"seed={used} tunes, so it cannot be among sweep.seeds={self.seeds}.")
        free = {k: v for k, v in self.grids.get(optimizer, {}).items() if k not in fixed}
        return [
            dict(zip(free, values, strict=True)) for values in itertools.product(*free.values())
        ]
