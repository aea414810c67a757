"""What it cost to reach a target, no more finely than the rows have measured it."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from snvrg.analysis.problem import Group, Problem, RunResult, plain_number
from snvrg.analysis.statistics import final
from snvrg.runs.race import crossing

FINE = 1.25
"""Between two rows whose costs are within this factor, a cost is interpolated."""


class Threshold(NamedTuple):
    metric: str
    value: float

    def words(self, problem: Problem) -> str:
        metric = problem.metric(self.metric)
        sign = "≥" if metric.higher_is_better else "≤"
        return f"{metric.title} {sign} {problem.number(self.metric, self.value)}"


class Cost(NamedTuple):
    """`low` and `high` are the costs of the rows around the target."""

    estimate: float
    low: float
    high: float

    @property
    def is_fine(self) -> bool:
        return self.high <= FINE * self.low

    @property
    def number(self) -> float | None:
        """With the digits that the rows bear out, if they are close enough for any."""
        if self.low == self.high:
            return self.high
        if self.is_fine:
            return min(max(float(f"{self.estimate:.2g}"), self.low), self.high)
        return None

    def __str__(self) -> str:
        if math.isinf(self.estimate):
            return "missed"
        if self.number is None:
            return f"{plain_number(self.low)} to {plain_number(self.high)}"
        return plain_number(self.number)


MISSED = Cost(math.inf, math.inf, math.inf)


def cost_to_reach(run: RunResult, target: Threshold, unit: str = "grad_evals") -> Cost:
    if not (target.metric in run.columns and run.has(target.metric) and run.has(unit)):
        return MISSED
    rows = run.metrics[run.metrics[target.metric].notna()]
    metric, values = run.columns[target.metric], rows[target.metric]
    first = next((n for n, each in enumerate(values) if metric.reaches(each, target.value)), None)
    if first is None:
        return MISSED
    before, after = rows.iloc[max(0, first - 1)], rows.iloc[first]
    if after["step"] - before["step"] <= 1:  # nothing lies between them
        return Cost(after[unit], after[unit], after[unit])
    estimate = crossing(rows[unit], values, target.value, metric.higher_is_better)
    return Cost(estimate, before[unit], after[unit])


def race_cost(run: RunResult, targets: Sequence[Threshold], unit: str) -> Cost | None:
    """To reach any of the targets, or `None` for a run that may yet."""
    cost = min(cost_to_reach(run, target, unit) for target in targets)
    return cost if run.ended or cost != MISSED else None


def costs(group: Group, target: Threshold, unit: str = "grad_evals") -> list[Cost]:
    found = (race_cost(run, [target], unit) for run in group.runs)
    return [cost for cost in found if cost is not None]


def median_cost(found: Sequence[Cost]) -> Cost:
    return Cost(*map(statistics.median, zip(*found, strict=True)))


def own_targets(problem: Problem) -> list[Threshold]:
    """The runs' `stop_at`."""
    own = {
        Threshold(key.removeprefix("stop_at."), value): None
        for run in problem.runs
        for key, value in run.config.items()
        if key.startswith("stop_at.")
    }
    return list(own)


def default_targets(problem: Problem, column: str | None = None) -> list[Threshold]:
    """The runs' own, or else the middle group's final training loss and final `column`."""
    if own := own_targets(problem):
        return own
    targets = []
    for name in dict.fromkeys(["train_loss", column or problem.held_out]):
        sign = problem.metric(name).sign
        spreads = filter(None, (final(group, name) for group in problem.groups))
        ends = sorted(sign * each.median for each in spreads if math.isfinite(each.median))
        if ends:
            targets.append(Threshold(name, sign * _rounded_up(ends[len(ends) // 2])))
    return targets


def _rounded_up(value: float) -> float:
    """To two digits."""
    step = 10.0 ** (math.floor(math.log10(abs(value))) - 1) if value else 1
    return float(f"{math.ceil(value / step) * step:.2g}")
