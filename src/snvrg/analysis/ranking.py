"""The order of a comparison's optimizers, by the measure that tuned them and never by test data."""

import math
import statistics
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from snvrg.analysis.intervals import Results
from snvrg.analysis.pairs import Pair, all_pairs
from snvrg.analysis.problem import COST_TITLES, Group, Problem, RunResult, Selection
from snvrg.analysis.statistics import failure, final, last, result
from snvrg.analysis.targets import MISSED, Cost, Threshold, own_targets, race_cost
from snvrg.metrics import Metric
from snvrg.runs.folder import blew_up
from snvrg.runs.race import cost_unit


@dataclass(frozen=True)
class Standing:
    """A group's results in the ranking's measure.

    Attributes:
        by_seed: those of the runs that have one. A failure is infinite.
        results: the same for an interval, where a failure counts as the ranking's `worst`.
        costs: in a race, the same with the rows around them.
    """

    group: Group
    by_seed: dict[Hashable, float]
    results: Results
    costs: Sequence[Cost] = ()

    @property
    def values(self) -> list[float]:
        return list(self.by_seed.values())

    @property
    def median(self) -> float:
        return statistics.median(self.values)

    @property
    def failures(self) -> int:
        return sum(map(math.isinf, self.values))


@dataclass(frozen=True)
class Ranking:
    """`standings` are best first: by their medians, unless a pair is told apart the other way.

    Attributes:
        metric: what is ranked, which in a race is the unit of its cost.
        worst: what a failure counts as in a ratio.
        targets: the runs' `stop_at`, whether or not it was reached.
    """

    metric: Metric
    standings: Sequence[Standing]
    worst: float
    targets: Sequence[Threshold]

    @property
    def column(self) -> str:
        return self.metric.name

    @property
    def is_a_race(self) -> bool:
        return self.column in COST_TITLES

    def pairs(self) -> list[Pair]:
        return all_pairs({each.group.label: each.results for each in self.standings})

    def in_order(self) -> "Ranking":
        """Equal medians, as error rates often have, are in the order of the validation loss.

        Medians may also have two in the order that their seeds, pair by pair, speak against.
        """
        sign = self.metric.sign

        def order(standing: Standing) -> tuple[float, float]:
            loss = final(standing.group, "val_loss")
            return sign * standing.median, loss.median if loss else math.inf

        ahead = [
            (each.first, each.second) if sign * each.difference < 0 else (each.second, each.first)
            for each in self.pairs()
            if each.told_apart
        ]
        left = {each.group.label: each for each in sorted(self.standings, key=order)}
        ordered = []
        while left:
            beaten = {loser for winner, loser in ahead if winner in left}
            ordered.append(left.pop(min(left, key=beaten.__contains__)))
        return replace(self, standings=ordered)


def without_superseded(problem: Problem, selections: Sequence[Selection]) -> Problem:
    """Without the winners of an earlier sweep whose folder has tuned that optimizer again."""
    listed = {name for each in selections for name in each.get("runs") or ()}
    latest = [g for g in problem.groups if any(run.path.name in listed for run in g.runs)]
    tuned = {(group.optimizer, group.runs[0].path.parent) for group in latest}
    kept = [
        g
        for g in problem.groups
        if g in latest or (g.optimizer, g.runs[0].path.parent) not in tuned
    ]
    return replace(problem, groups=kept)


def rank(problem: Problem, tuned_by: Sequence[str]) -> Ranking | None:
    """By the cost to reach the runs' target, if some group's median run has, or by a metric."""
    targets = own_targets(problem)
    if targets:
        race = _by_cost(problem, targets)
        if any(math.isfinite(each.median) for each in race.standings):
            return race.in_order()
    column = next(filter(problem.has, tuned_by), problem.default_metric)
    ranking = _by_metric(problem, problem.metric(column), targets)
    return ranking.in_order() if ranking.standings else None


def _by_metric(problem: Problem, metric: Metric, targets: Sequence[Threshold]) -> Ranking:
    values = {run: result(run, metric) for run in problem.runs}
    values |= {run: failure(metric) for run in problem.runs if run.complete and _blew_up(run)}
    starts = [run.metrics[metric.name].iloc[0] for run in problem.runs if run.has(metric.name)]
    finite = filter(math.isfinite, [*starts, *values.values()])
    worst = float(max(finite, key=lambda value: metric.sign * value, default=1.0))
    groups = max(len(_left_out(run, metric.name)) for run in problem.runs)

    standings = []
    for group in problem.groups:
        runs = {seed: run for seed, run in _by_seed(group).items() if not math.isnan(values[run])}
        if runs:
            by_seed = {seed: values[run] for seed, run in runs.items()}
            counted = np.nan_to_num(list(by_seed.values()), posinf=worst, neginf=worst)
            sound = [run if math.isfinite(values[run]) else None for run in runs.values()]
            jackknife = _jackknife(sound, counted, metric.name, groups)
            standings.append(Standing(group, by_seed, Results(list(runs), counted, jackknife)))
    return Ranking(metric, standings, worst, targets)


def _left_out(run: RunResult, column: str) -> list[float | None]:
    """Its final value without each group of validation samples, if it has recorded that."""
    return (run.summary.get("val_jackknife") or {}).get(column) or []


def _jackknife(
    runs: Sequence[RunResult | None], values: np.ndarray, column: str, groups: int
) -> np.ndarray | None:
    """A run that failed is `None`, and has the same value on any samples."""
    rows = [_left_out(run, column) if run else [None] * groups for run in runs]
    if not groups or any(len(row) != groups for row in rows):
        return None
    table = np.array(rows, dtype=float)
    return np.where(np.isfinite(table), table, values[:, None])


def _by_cost(problem: Problem, targets: Sequence[Threshold]) -> Ranking:
    unit = cost_unit(*(run.config for run in problem.runs))
    found = {run: race_cost(run, targets, unit) for run in problem.runs}

    # Of a miss we know only that it costs more than its budget, so the least one caps all.
    used_up = (r for r in problem.runs if r.complete and "stopped_by_callback" not in r.summary)
    budgets = [last(run, unit) for run in used_up if found[run] == MISSED]
    most = max((last(run, unit) for run in problem.runs if run.has(unit)), default=1.0)
    worst = min(budgets, default=most)

    standings = []
    for group in problem.groups:
        own = {seed: found[run] for seed, run in _by_seed(group).items()}
        costs = {seed: cost for seed, cost in own.items() if cost is not None}
        if costs:
            by_seed = {seed: cost.estimate for seed, cost in costs.items()}
            counted = np.minimum(list(by_seed.values()), worst)
            slack = statistics.mean(map(_slack, costs.values()))
            results = Results(list(costs), counted, slack=slack)
            standings.append(Standing(group, by_seed, results, list(costs.values())))
    return Ranking(problem.metric(unit), standings, worst, targets)


def _slack(cost: Cost) -> float:
    """Between rows that are far apart, all seeds may be interpolated wrongly in the same way."""
    if cost.is_fine:
        return 0.0
    if not cost.low:
        return math.inf
    return math.log(max(cost.estimate / cost.low, cost.high / cost.estimate))


def _by_seed(group: Group) -> dict[Hashable, RunResult]:
    return {run.config.get("seed", number): run for number, run in enumerate(group.runs)}


def _blew_up(run: RunResult) -> bool:
    losses = run.metrics["train_loss"]
    return blew_up(losses.iloc[0], losses.iloc[-1])
