"""The order of a comparison's optimizers, by the measure that tuned them and never by test data."""

import math
import statistics
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from snvrg.analysis.pairs import Pair, all_pairs
from snvrg.analysis.results import Group, Problem, RunResult
from snvrg.analysis.statistics import METRICS, Threshold, final, last, own_targets, race_cost
from snvrg.runs.folder import blew_up
from snvrg.runs.race import cost_unit


@dataclass(frozen=True)
class Standing:
    """A group's results in the ranking's measure, by seed. A failure is infinite."""

    group: Group
    by_seed: dict[Hashable, float]

    @property
    def values(self) -> list[float]:
        return list(self.by_seed.values())

    @property
    def median(self) -> float:
        return statistics.median(self.values)


@dataclass(frozen=True)
class Ranking:
    """`standings` are best first: by their medians, unless a pair is told apart the other way.

    Attributes:
        column: what is ranked: a metric, or in a race the unit of its cost.
        worst: the most that a result counts as in a ratio, and so what a failure does.
        targets: the runs' `stop_at`, whether or not it was reached.
    """

    column: str
    standings: Sequence[Standing]
    worst: float
    targets: Sequence[Threshold]

    @property
    def is_a_race(self) -> bool:
        return self.column not in METRICS

    def pairs(self) -> list[Pair]:
        return all_pairs(
            {
                each.group.label: {seed: min(v, self.worst) for seed, v in each.by_seed.items()}
                for each in self.standings
            }
        )

    def following_the_pairs(self) -> "Ranking":
        """Medians may have two in the order that their seeds, pair by pair, speak against."""
        ahead = [
            (pair.first, pair.second) if pair.difference < 0 else (pair.second, pair.first)
            for pair in self.pairs()
            if pair.told_apart
        ]
        left, ordered = {each.group.label: each for each in self.standings}, []
        while left:
            beaten = {loser for winner, loser in ahead if winner in left}
            ordered.append(left.pop(min(left, key=beaten.__contains__)))
        return replace(self, standings=ordered)


def without_superseded(problem: Problem, selections: Sequence[dict[str, Any]]) -> Problem:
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
    if targets := own_targets(problem):
        unit = cost_unit(*(run.config for run in problem.runs))
        raced = _standings(problem, lambda run: race_cost(run, targets, unit))
        if raced and math.isfinite(raced[0].median):
            # Of a miss we know only that it costs more than its budget, so the least one caps all.
            ended = (
                r for r in problem.runs if r.complete and "stopped_by_callback" not in r.summary
            )
            budgets = [
                last(run, unit) for run in ended if math.isinf(race_cost(run, targets, unit))
            ]
            worst = min(budgets, default=_highest(problem, unit))
            return Ranking(unit, raced, worst, targets).following_the_pairs()
    errors = () if problem.is_weighted else ("val_error", "val_rmse")
    usual = (*map(problem.named, tuned_by), *errors, "val_loss", "train_loss")
    metric = next((each for each in usual if each in METRICS and problem.has(each)), None)
    if metric and (standings := _standings(problem, lambda run: _value(run, metric))):
        return Ranking(metric, standings, _highest(problem, metric), targets).following_the_pairs()
    return None


def _value(run: RunResult, metric: str) -> float:
    """NaN for a run that has no result yet."""
    if not run.complete:
        return math.inf if run.status == "diverged" else math.nan
    return math.inf if _blew_up(run) else last(run, metric)


def _blew_up(run: RunResult) -> bool:
    losses = run.metrics["train_loss"]
    return run.status == "diverged" or blew_up(losses.iloc[0], losses.iloc[-1])


def _highest(problem: Problem, column: str) -> float:
    """At the start of any run, or at the end of a sound one."""
    runs = [run for run in problem.runs if column in run.metrics and len(run.metrics)]
    values = [run.metrics[column].iloc[0] for run in runs]
    values += [last(run, column) for run in runs if column not in METRICS or not _blew_up(run)]
    return float(max(filter(math.isfinite, values), default=1.0))


def _standings(problem: Problem, value: Callable[[RunResult], float]) -> list[Standing]:
    """Equal medians, as error rates often have, are in the order of the validation loss."""

    def order(standing: Standing) -> tuple[float, float]:
        loss = final(standing.group, "val_loss")
        return standing.median, loss.median if loss else math.inf

    standings = []
    for group in problem.groups:
        values = {run.config.get("seed", n): value(run) for n, run in enumerate(group.runs)}
        if known := {seed: each for seed, each in values.items() if not math.isnan(each)}:
            standings.append(Standing(group, known))
    return sorted(standings, key=order)
