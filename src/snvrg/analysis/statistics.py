"""What the report says about a group of seeds. A miss or a divergence is never dropped."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from snvrg.analysis.results import Group, Problem, RunResult
from snvrg.runs.race import crossing

TITLES = {
    "train_loss": "training loss",
    "test_error": "test error",
    "val_error": "validation error",
    "test_rmse": "test RMSE",
    "val_rmse": "validation RMSE",
    "test_loss": "test loss",
    "val_loss": "validation loss",
    "recovery_error": "recovery error",
    "suboptimality": "loss above the minimum",
    "grad_norm": "gradient norm",
    "epoch": "epochs",
    "passes": "passes",
    "grad_evals": "gradient evaluations",
    "train_seconds": "seconds",
}
METRICS = tuple(TITLES)[:10]
RATES = ("test_error", "val_error")


class Threshold(NamedTuple):
    metric: str
    value: float

    def __str__(self) -> str:
        return f"{TITLES[self.metric]} ≤ {number(self.metric, self.value)}"


class Spread(NamedTuple):
    median: float
    low: float
    high: float


def shown_metrics(problem: Problem) -> list[str]:
    """Those that it has. Errors stand in for the held-out losses."""
    hidden = ("test_loss", "val_loss") if not problem.held_out.endswith("loss") else ()
    return [metric for metric in METRICS if problem.has(metric) and metric not in hidden]


def spread(values: Sequence[float]) -> Spread | None:
    known = [value for value in values if not math.isnan(value)]
    return Spread(float(np.median(known)), min(known), max(known)) if known else None


def number(column: str, value: float, digits: int = 3) -> str:
    if math.isinf(value):
        return "diverged"
    if column in RATES:
        return f"{value:.2%}"
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"


def last(run: RunResult, column: str) -> float:
    known = column in run.metrics and len(run.metrics)
    return float(run.metrics[column].iloc[-1]) if known else math.nan


def final(group: Group, column: str) -> Spread | None:
    """Over the seeds that ended. In a metric, one that diverged counts as the worst."""
    values = [last(run, column) for run in group.complete]
    diverged = [math.inf for run in group.runs if run.status == "diverged" and column in METRICS]
    return spread(values + diverged)


def curve(runs: Sequence[RunResult], x: str, y: str) -> tuple[np.ndarray, ...] | None:
    """Positions, and the median, the least and the greatest over seeds.

    Rows of different seeds may be at different costs, so they are interpolated. A run that has
    ended keeps its last value, so that the curve ends at the runs' final values.
    """
    tables = [run.metrics[[x, y]].dropna().to_numpy() for run in runs if y in run.metrics]
    tables = [table for table in tables if len(table)]
    if not tables:
        return None
    logarithmic = y not in RATES and all((table[:, 1] > 0).all() for table in tables)
    forward, back = (np.log, np.exp) if logarithmic else (np.asarray, np.asarray)
    grid = np.unique(np.concatenate([table[:, 0] for table in tables]))
    values = back([np.interp(grid, table[:, 0], forward(table[:, 1])) for table in tables])
    return grid, np.median(values, 0), values.min(0), values.max(0)


def cost_to_reach(run: RunResult, target: Threshold, unit: str = "grad_evals") -> float:
    """Interpolated between two rows, or infinity for a miss."""
    if target.metric not in run.metrics:
        return math.inf
    return crossing(run.metrics[unit], run.metrics[target.metric], target.value)


def race_cost(run: RunResult, targets: Sequence[Threshold], unit: str = "grad_evals") -> float:
    """To reach any of the targets, or NaN for a run that may yet."""
    cost = min(cost_to_reach(run, target, unit) for target in targets)
    return cost if run.complete or run.status == "diverged" or cost < math.inf else math.nan


def costs(group: Group, target: Threshold) -> list[float]:
    return [cost for run in group.runs if not math.isnan(cost := race_cost(run, [target]))]


def own_targets(problem: Problem) -> list[Threshold]:
    """The runs' `stop_at`."""
    own = {
        Threshold(problem.named(key.removeprefix("stop_at.")), value): None
        for run in problem.runs
        for key, value in run.config.items()
        if key.startswith("stop_at.")
    }
    return list(own)


def default_targets(problem: Problem) -> list[Threshold]:
    """The runs' own, or else what the middle configuration ended with."""
    if own := own_targets(problem):
        return own
    targets = []
    for metric in ("train_loss", problem.held_out):
        ends = [found.median for group in problem.groups if (found := final(group, metric))]
        if ends := sorted(filter(math.isfinite, ends)):
            middle = ends[len(ends) // 2]
            step = 10.0 ** (math.floor(math.log10(middle)) - 1) if middle > 0 else 1
            targets.append(Threshold(metric, float(f"{math.ceil(middle / step) * step:.2g}")))
    return targets
