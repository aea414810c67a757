"""Grid search: the trials, the winner on validation data, and whether the grid was too narrow."""

import itertools
import json
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from snvrg.errors import UserError
from snvrg.options import Options, Whole
from snvrg.runs.folder import SELECTION_FILE, write_atomically

OWN_STEP_SIZES, OWN_BATCHES = (0.3, 1, 3, 10), (16, 64, 256)
"""The grid of a user's optimizer: multiples of its own step size, and the baselines' batches."""


class Tuning(Options):
    """The `sweep` section. A grid maps an optimizer's settings to the values to try.

    `select_by` cannot be the test error. Without classes, `val_error` stands for `val_loss`.
    """

    name: str | None = None
    stage: Literal["tuning", "final"] | None = None
    grids: dict[str, dict[str, Annotated[list[Any], Field(min_length=1)]]] = Field(
        default_factory=dict
    )
    optimizers: list[str] | None = None
    equal_trials: bool = False
    select_by: Literal["val_error", "val_loss", "train_loss", "grad_norm"] = "val_error"
    seeds: list[Whole] = Field(default_factory=list)

    def with_grid_for(self, optimizer: dict[str, Any]) -> "Tuning":
        """Adds a grid for a user's torch optimizer, with as many trials as ours get."""
        name, lr = optimizer["name"], optimizer.get("lr")
        if name in self.grids or not isinstance(lr, int | float):
            return self
        # A nested step costs about a quarter of its outermost batch.
        batches = [size * (4 if optimizer.get("nested") else 1) for size in OWN_BATCHES]
        grid = {"lr": [float(f"{lr * each:.6g}") for each in OWN_STEP_SIZES], "batch_size": batches}
        return self.model_copy(update={"grids": {**self.grids, name: grid}})

    def points(self, optimizer: str, seed: int, fixed: Collection[str]) -> list[dict[str, Any]]:
        """An optimizer's trials. The settings in `fixed` were given by the user, and stay."""
        if optimizer not in self.grids:
            raise UserError(
                f"sweep={self.name} has no grid for optimizer={optimizer}. Add one, such as "
                f"sweep.grids.{optimizer}.lr=[0.001,0.01,0.1]."
            )
        if seed in self.seeds:
            raise UserError(f"seed={seed} tunes, so it cannot be among sweep.seeds={self.seeds}.")
        counts = {name: len(_product(grid, fixed)) for name, grid in self.grids.items()}
        if self.equal_trials and len(set(counts.values())) > 1:
            listed = ", ".join(f"{name} {count}" for name, count in counts.items())
            raise UserError(
                f"sweep.grids gives unequal numbers of trials ({listed}). Even them out, or set "
                "sweep.equal_trials=false."
            )
        return _product(self.grids[optimizer], fixed)


def _product(grid: dict[str, list[Any]], fixed: Collection[str]) -> list[dict[str, Any]]:
    free = {key: values for key, values in grid.items() if key not in fixed}
    return [dict(zip(free, values, strict=True)) for values in itertools.product(*free.values())]


@dataclass(frozen=True)
class Trial:
    point: dict[str, Any]
    status: str
    summary: dict[str, Any]


def select(trials: Sequence[Trial], metric: str) -> Trial | None:
    """The trial that reached `stop_at` soonest, or else the one that ended lowest in `metric`."""
    finished = [trial for trial in trials if trial.status in ("finished", "converged")]
    if any(trial.summary.get(metric) is None for trial in finished):
        raise UserError(
            f"sweep.select_by={metric} was not measured. Validation needs dataset.val_fraction, "
            "and grad_norm needs diagnose=gradient."
        )

    def rank(trial: Trial) -> tuple[float, ...]:
        cost = trial.summary.get("grad_evals_to_target") or math.inf
        return cost, trial.summary[metric], trial.summary["train_loss"]

    return min(finished, key=rank, default=None)


def edges(winner: Trial, trials: Sequence[Trial]) -> str | None:
    """A warning if the winner has the least or the greatest value tried of some setting."""
    found = []
    for key, value in winner.point.items():
        tried = [trial.point[key] for trial in trials]
        if all(isinstance(each, int | float) for each in tried) and len(set(tried)) > 1:
            if value == min(tried):
                found.append(f"{key}={value} is the smallest tried")
            if value == max(tried):
                found.append(f"{key}={value} is the largest tried")
    return f"the winner is on the edge of the grid: {', '.join(found)}." if found else None


def describe(title: str, winner: Trial, trials: Sequence[Trial], metric: str) -> dict[str, Any]:
    metric = "grad_evals" if winner.summary.get("grad_evals_to_target") else metric
    return {
        "job": title,
        "trials": len(trials),
        "winner": winner.point,
        "selected_by": metric,
        "value": winner.summary[metric],
        "warning": edges(winner, trials),
    }


def write_selection(folder: Path, selections: Sequence[dict[str, Any]]) -> None:
    write_atomically(folder / SELECTION_FILE, json.dumps(selections, indent=2) + "\n")
