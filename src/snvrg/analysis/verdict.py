"""Which optimizer is best on a problem, by how much, and whether the seeds can tell."""

import math
import statistics
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from snvrg.analysis.results import Comparison, Group, Run
from snvrg.analysis.statistics import METRICS, TITLES, costs, final, last, number, own_targets
from snvrg.runs.folder import blew_up

LEVEL = 0.05


@dataclass(frozen=True)
class Standing:
    """A group's seeds in the ranking's measure, where a failure is infinite."""

    group: Group
    values: list[float]

    @property
    def median(self) -> float:
        return statistics.median(self.values)


@dataclass(frozen=True)
class Verdict:
    """`standings` are best first. `command` runs the best one, if a sweep has tuned it.

    Attributes:
        tie: the validation error at which the leaders tie, if the loss has had to decide.
    """

    title: str
    metric: str
    measure: str
    standings: Sequence[Standing]
    command: str | None
    tie: float | None = None

    @property
    def sentences(self) -> list[str]:
        best, *others = self.standings
        name, value = best.group.label, f"a {self.measure} of {self._shown(best.median)}"
        if math.isinf(best.median):
            return ["All diverged."]
        if not others:
            return [f"{name}, the only one, has {value}."]
        second, said = others[0], []
        if self.tie is not None:
            said.append(
                f"The leaders tie at a validation error of {number('val_error', self.tie)}."
            )
        if best.median == second.median:
            return [*said, f"{name} and {second.group.label} tie at {value}."]
        gain = ""
        if best.median > 0 and (ratio := second.median / best.median) < math.inf:
            more = float(f"{100 * ratio - 100:.2g}")
            gain = f", {ratio:.3g} times as much" if more >= 100 else f", {more:g}% more"
        return [
            *said,
            f"{name} is best, with {value}.",
            f"{second.group.label} is next ({self._shown(second.median)}{gain}).",
            _whether_told_apart(best.values, second.values),
        ]

    @property
    def ranking(self) -> list[list[str]]:
        """A header, and a row for each group."""
        rows = [["optimizer", self.measure, "range over seeds"]]
        for each in self.standings:
            low, high = (self._shown(end(each.values)) for end in (min, max))
            rows.append([each.group.label, self._shown(each.median), f"{low} to {high}"])
        if self.tie is not None:
            errors = (final(each.group, "val_error") for each in self.standings)
            cells = [number("val_error", each.median) if each else "–" for each in errors]
            for row, cell in zip(rows, [TITLES["val_error"], *cells], strict=True):
                row.insert(1, cell)
        return rows

    def _shown(self, value: float) -> str:
        missed = self.metric == "grad_evals" and math.isinf(value)
        return "missed" if missed else number(self.metric, value, self._digits)

    @property
    def _digits(self) -> int:
        """As many as show that the best is ahead of the next."""
        leaders = {each.median for each in self.standings[:2]}
        enough = (n for n in range(3, 9) if len({f"{v:.{n}g}" for v in leaders}) == len(leaders))
        return 3 if self.metric == "grad_evals" else next(enough, 9)


def without_superseded(comparison: Comparison, selections: Sequence[dict[str, Any]]) -> Comparison:
    """Without the winners of an earlier sweep whose folder has tuned that optimizer again."""
    listed = {name for each in selections for name in each.get("runs") or ()}
    latest = [g for g in comparison.groups if any(run.path.name in listed for run in g.runs)]
    tuned = {(group.optimizer, group.runs[0].path.parent) for group in latest}
    kept = [
        g
        for g in comparison.groups
        if g in latest or (g.optimizer, g.runs[0].path.parent) not in tuned
    ]
    return replace(comparison, groups=kept)


def verdict(comparison: Comparison, selections: Sequence[dict[str, Any]]) -> Verdict | None:
    """By the measure that the tuning used, and so never by the test data."""
    names = {run.path.name for run in comparison.runs}
    own = [each for each in selections if names & set(each.get("runs") or ())]
    tuned_by = [comparison.named(str(each.get("selected_by"))) for each in own]
    usual = ("val_error", "val_rmse", "val_loss", "train_loss")
    metric = next((m for m in (*tuned_by, *usual) if m in METRICS and comparison.has(m)), None)
    if metric is None:
        return None
    standings, measure, tie = _standings(comparison, metric), TITLES[metric], None
    for target in own_targets(comparison)[:1]:
        raced = _ordered([Standing(group, costs(group, target)) for group in comparison.groups])
        if raced and math.isfinite(raced[0].median):
            standings, metric, measure = raced, "grad_evals", f"cost to {target}"
    tied = len(standings) > 1 and standings[0].median == standings[1].median
    if tied and metric == "val_error" and comparison.has("val_loss"):
        level = [each.group for each in standings if each.median == standings[0].median]
        tie = standings[0].median
        by_loss = {each.group: each for each in _standings(comparison, "val_loss")}
        leaders = _ordered([by_loss[group] for group in level])
        standings = leaders + [by_loss[each.group] for each in standings[len(level) :]]
        metric, measure = "val_loss", TITLES["val_loss"]
    if not standings:
        return None
    best = {run.path.name for run in standings[0].group.runs}
    command = next((each.get("command") for each in own if best & set(each["runs"])), None)
    return Verdict(comparison.title, metric, measure, standings, command, tie)


def _standings(comparison: Comparison, metric: str) -> list[Standing]:
    def value(run: Run) -> float:
        losses = run.metrics["train_loss"]
        return math.inf if blew_up(losses.iloc[0], losses.iloc[-1]) else last(run, metric)

    def values(group: Group) -> list[float]:
        ended = [value(run) for run in group.complete if not math.isnan(last(run, metric))]
        return ended + [math.inf for run in group.runs if run.status == "diverged"]

    return _ordered([Standing(group, values(group)) for group in comparison.groups])


def _ordered(standings: Sequence[Standing]) -> list[Standing]:
    return sorted((each for each in standings if each.values), key=lambda each: each.median)


def _whether_told_apart(best: Sequence[float], second: Sequence[float]) -> str:
    from scipy.stats import ttest_ind

    if min(len(best), len(second)) < 2:
        return "One seed cannot tell them apart."
    both = [*best, *second]
    if math.isinf(max(both)):
        first, other = (f"{sum(map(math.isinf, each))} of {len(each)}" for each in (best, second))
        return f"Of their seeds, {first} and {other} failed."
    scale = math.log if min(both) > 0 else float
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # seeds that all agree
        found = ttest_ind(list(map(scale, best)), list(map(scale, second)), equal_var=False)
    told = "tell" if found.pvalue < LEVEL and found.statistic < 0 else "cannot tell"
    return f"The seeds {told} them apart (Welch's t-test, p = {found.pvalue:.2g})."
