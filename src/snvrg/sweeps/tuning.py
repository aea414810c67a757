"""The `sweep` section of the settings."""

import itertools
from collections.abc import Collection
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from snvrg.components import flatten_config
from snvrg.errors import UserError
from snvrg.options import Count, Options, Whole

USUAL_SEEDS = (1, 2, 3, 4, 5)


def measure_for(select_by: str, has_error: bool, weighted: bool) -> str:
    """The metric that `select_by` stands for. An error would ignore a loss's weights."""
    if select_by not in ("auto", "val_error"):
        return select_by
    if not has_error or (weighted and select_by == "auto"):
        return "val_loss"
    return "val_error"


class Tuning(Options):
    """How a sweep tunes its optimizers.

    Attributes:
        name, stage: the sweep sets these, to mark its runs.
        grids: by an optimizer's name, the values to try for its settings, or for such as
            `decay.warmup`.
        optimizers: those to compare, unless `optimizer=` names others.
        max_trials: search for the step sizes and batches that no grid names, in at most so many
            trials.
        equal_trials: refuse grids of unequal sizes, or above `max_trials`.
        reshuffle: let every optimizer that can walk through shuffles of the data.
        select_by: the measure that picks the winners. `auto` is `val_error`, but `val_loss` if the
            loss is weighted. Where no error is measured, both stand for `val_loss`.
        seeds: the fresh seeds, on which the winners run.
        retune: repeat the search for each of the fresh seeds.
        trial_seeds: a trial is the mean over these. By default it has the run's seed.
        workers: the processes that train side by side, unless a launcher is chosen.
        problems: each problem's settings. Every optimizer is tuned on each.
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
    select_by: Literal["auto", "val_error", "val_loss", "train_loss", "grad_norm"] = "auto"
    seeds: list[Whole] = Field(default_factory=list)
    retune: bool = True
    trial_seeds: list[Whole] = Field(default_factory=list)
    workers: Count | Literal["auto"] = "auto"
    problems: dict[str, list[str] | None] = Field(default_factory=dict)

    @field_validator("grids", mode="before")
    @classmethod
    def _with_dotted_keys(cls, grids: Any) -> Any:
        if not isinstance(grids, dict) or not all(isinstance(g, dict) for g in grids.values()):
            return grids
        flat = {str(name): flatten_config(grid) for name, grid in grids.items()}
        for name, key in ((name, key) for name, grid in flat.items() for key in grid):
            if key.startswith(("dataset.", "model.", "loss.")):
                raise UserError(
                    f"sweep.grids.{name}.{key} would change the problem, which all optimizers "
                    f"share. Sweep over {key}= instead."
                )
        return {
            name: {key.removeprefix("optimizer."): values for key, values in grid.items()}
            for name, grid in flat.items()
        }

    @field_validator("seeds")
    @classmethod
    def _each_once(cls, seeds: list[int]) -> list[int]:
        return list(dict.fromkeys(seeds))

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
            raise UserError(
                f"seed={used} tunes, so it cannot be among sweep.seeds={self.seeds}. Choose other "
                "sweep.seeds, or tune with another seed."
            )
        free = {k: v for k, v in self.grids.get(optimizer, {}).items() if k not in fixed}
        return [
            dict(zip(free, values, strict=True)) for values in itertools.product(*free.values())
        ]
