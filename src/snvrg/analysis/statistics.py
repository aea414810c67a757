"""What the report says about a group of seeds. A divergence is never dropped."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from snvrg.analysis.problem import Group, RunResult
from snvrg.metrics import Metric


class Spread(NamedTuple):
    median: float
    low: float
    high: float


def failure(metric: Metric) -> float:
    """What stands for a run that diverged or failed: worse than any result."""
    return metric.sign * math.inf


def last(run: RunResult, column: str) -> float:
    known = column in run.metrics and len(run.metrics)
    return float(run.metrics[column].iloc[-1]) if known else math.nan


def result(run: RunResult, metric: Metric) -> float:
    """Its final value. NaN, if it has not ended or does not measure that."""
    if run.ended and not run.complete:
        return failure(metric)
    if not (run.complete and run.has(metric.name)):
        return math.nan
    value = last(run, metric.name)
    return failure(metric) if math.isnan(value) else value  # such as a perplexity that overflowed


def final(group: Group, column: str) -> Spread | None:
    """A metric over the seeds that ended, or a counter over those that are complete."""
    metric = _described(group.runs, column)
    if metric:
        values = [result(run, metric) for run in group.runs]
    else:
        values = [last(run, column) for run in group.complete]
    known = [value for value in values if not math.isnan(value)]
    return Spread(float(np.median(known)), min(known), max(known)) if known else None


def curve(runs: Sequence[RunResult], x: str, y: str) -> tuple[np.ndarray, ...] | None:
    """Positions, and the median, the least and the greatest over seeds.

    Rows of different seeds may be at different costs, so they are interpolated. From its last row
    on, a run keeps its `result`, so that the curve ends at the table's values.
    """
    metric = _described(runs, y)
    tables = {run: run.metrics[[x, y]].dropna().to_numpy() for run in runs if y in run.metrics}
    tables = {run: table for run, table in tables.items() if len(table)}
    if not (metric and tables):
        return None
    logarithmic = not metric.is_share and all((each[:, 1] > 0).all() for each in tables.values())
    forward, back = (np.log, np.exp) if logarithmic else (np.asarray, np.asarray)
    grid = np.unique(np.concatenate([run.metrics[x].dropna() for run in tables]))
    lines = []
    for run, table in tables.items():
        line = back(np.interp(grid, table[:, 0], forward(table[:, 1])))
        if math.isinf(result(run, metric)):
            line[grid >= last(run, x)] = failure(metric)
        lines.append(line)
    return grid, np.median(lines, 0), np.min(lines, 0), np.max(lines, 0)


def _described(runs: Sequence[RunResult], column: str) -> Metric | None:
    return next((run.columns[column] for run in runs if column in run.columns), None)
