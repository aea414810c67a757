"""Which optimizer is best on a problem, in words that go as far as the evidence does."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from snvrg.analysis.pairs import LEVEL, Pair
from snvrg.analysis.ranking import Ranking, Standing, rank
from snvrg.analysis.results import Problem
from snvrg.analysis.statistics import TITLES, final, number
from snvrg.runs.race import cost_unit
from snvrg.training.budget import UNITS
from snvrg.training.outcome import only_class_in_words
from snvrg.training.provenance import mixed

SIMILAR_COST = 1.1
"""Costs within this factor pass for equal, since a run can only end after a whole step."""

TextTable = list[list[str]]
"""A header, then rows."""


@dataclass(frozen=True)
class Verdict:
    """`selections` are the entries of tuning.json that belong to this comparison."""

    problem: Problem
    ranked: Ranking
    selections: Sequence[dict[str, Any]]

    @property
    def standings(self) -> Sequence[Standing]:
        return self.ranked.standings

    @property
    def measure(self) -> str:
        if not self.ranked.is_a_race:
            return TITLES[self.ranked.column]
        cost = "cost" if self.ranked.column == "grad_evals" else "time in seconds"
        return f"{cost} to {self._goal}"

    @cached_property
    def pairs(self) -> list[Pair]:
        """The first of each is the higher in the ranking."""
        return self.ranked.pairs()

    @property
    def command(self) -> str | None:
        """What runs the first in the ranking, if a sweep has tuned it."""
        return self._selection(self.standings[0]).get("command")

    @property
    def sentences(self) -> list[str]:
        if math.isinf(self.standings[0].median):
            return ["All diverged."]
        said = [*self._lead(), *self._constant_predictions(), *self._unequal_costs()]
        said += [*self._failures(), *self._limits()]
        if self.ranked.targets and not self.ranked.is_a_race:
            said.insert(
                0,
                f"No optimizer reached {self._goal} in most of its runs, so this goes by the final "
                f"{self.measure} instead.",
            )
        return said

    @property
    def ranking(self) -> TextTable:
        """A header, and a row for each group."""
        rows = [["optimizer", self.measure, "range over seeds"]]
        for each in self.standings:
            low, high = (self._shown(end(each.values)) for end in (min, max))
            rows.append([each.group.label, self._shown(each.median), f"{low} to {high}"])
        tied = len({each.median for each in self.standings}) < len(self.standings)
        if tied and self.ranked.column != "val_loss" and self.problem.has("val_loss"):
            losses = (final(each.group, "val_loss") for each in self.standings)
            cells = [number("val_loss", each.median) if each else "–" for each in losses]
            for row, cell in zip(rows, [f"{TITLES['val_loss']}, for ties", *cells], strict=True):
                row.append(cell)
        return rows

    @property
    def pairs_table(self) -> TextTable:
        """It is empty without a pair."""
        if not self.pairs:
            return []
        sign, kind = ("/", "ratio") if self.pairs[0].logarithmic else ("−", "difference")
        rows = [["pair", kind, f"{1 - LEVEL:.0%} interval", "told apart"]]
        for pair in self.pairs:
            told = "yes" if pair.told_apart else "no"
            rows.append([f"{pair.first} {sign} {pair.second}", *_estimate(pair), told])
        return rows

    def _lead(self) -> Iterator[str]:
        best, *others = self.standings
        name, value = best.group.label, self._shown(best.median)
        if not others:
            yield f"{name}, the only one, has a {self.measure} of {value}."
            return
        own = self.pairs[: len(others)]
        behind = [pair.second for pair in own if pair.told_apart]
        level = [pair for pair in own if not pair.told_apart]
        # Where the seeds all agree on a difference, it is neither tested nor in doubt.
        close = [p.second for p in level if p.margin < math.inf or p.seeds < 2 or not p.difference]
        first = f"{name} comes first, with a {self.measure} of {value}"
        if not level:
            yield f"{name} is best, with a {self.measure} of {value}."
        elif close:
            rivals = _listed(close)
            yield f"There is no clear winner: {first}, but cannot be told apart from {rivals}."
        else:
            yield f"{first}."
        if level and behind:
            yield f"It is ahead of {_listed(behind)}."
        yield from self._closest((level or own)[0])

    def _closest(self, pair: Pair) -> Iterator[str]:
        """How the leader stands to its nearest rival, and how closely that was measured."""
        estimate, interval = _estimate(pair)
        size = f"{estimate} times that of" if pair.logarithmic else f"{estimate} from that of"
        if pair.seeds < 2:
            yield (
                "One seed is a quick look: it covers neither the luck of training nor that of "
                "tuning."
            )
        elif math.isinf(pair.margin):
            yield (
                f"Its result is {size} {pair.second} on every seed, and equal numbers leave "
                "nothing to test."
            )
        else:
            yield f"Its result is {size} {pair.second} ({1 - LEVEL:.0%} interval: {interval})."
            yield f"A difference of less than {_detectable(pair)} could not have been seen."

    def _constant_predictions(self) -> Iterator[str]:
        """On rare classes, such a model has a low error."""
        for each in self.standings:
            runs = each.group.complete
            found = [run.summary for run in runs if "only_class" in run.summary]
            for words, count in Counter(map(only_class_in_words, found)).items():
                share = f", in {count} of its {len(runs)} runs" if count < len(runs) else ""
                yield f"Warning: {each.group.label} {words}{share}."

    def _unequal_costs(self) -> Iterator[str]:
        """One budget for all is fair even if some stop early, but epochs differ in their cost."""
        configs = [run.config for each in self.standings for run in each.group.runs]
        budgets = {tuple(map(config.get, UNITS)) for config in configs}
        if self.ranked.is_a_race or (len(budgets) == 1 and configs[0].get("epochs") is None):
            return
        unit = cost_unit(*configs).replace("grad_evals", "passes")  # easier to read
        spent = sorted(
            (cost.median, each.group.label)
            for each in self.standings
            if (cost := final(each.group, unit))
        )
        if spent and spent[-1][0] > SIMILAR_COST * spent[0][0]:
            (least, cheapest), (most, dearest) = spent[0], spent[-1]
            yield (
                f"The costs were not equal: {dearest} had {number(unit, most)} {TITLES[unit]}, "
                f"and {cheapest} had {number(unit, least)}."
            )

    def _failures(self) -> Iterator[str]:
        failed = [
            f"{each.group.label} in {count} of {len(each.values)}"
            for each in self.standings
            if (count := sum(map(math.isinf, each.values)))
        ]
        if failed and self.pairs:
            kind = "missed the target" if self.ranked.is_a_race else "diverged"
            yield (
                f"Some runs {kind} ({_listed(failed)}). They count as "
                f"{self._shown(self.ranked.worst)}, so the ratios understate their gap."
            )
        for each in self.standings:
            if fault := self._selection(each).get("fault"):
                yield f"Warning: {each.group.label}: {fault}"

    def _limits(self) -> Iterator[str]:
        origins = (each for run in self.problem.trials for each in run.config["provenance"])
        if names := mixed(origins):
            yield (
                f"Warning: these runs were made by different versions of {_listed(names)}, which "
                "may itself explain their differences."
            )
        once = [each.group.label for each in self.standings if self._rests_on_one_choice(each)]
        if once and any(pair.seeds > 1 for pair in self.pairs):
            yield (
                f"The settings of {_listed(once)} were given, or chosen just once, so this holds "
                "for those settings, and does not cover the luck of tuning."
            )
        for each in self.standings:
            if any(run.summary.get("overrules_decay") for run in each.group.runs):
                name, decay = each.group.label, each.group.runs[0].config.get("decay.name")
                yield f"{name} sets its own step size, and so overrules decay={decay}."
        if len({run.term for run in self.problem.runs}) > 1:  # in an earlier release's sweep
            yield "The weight decay differs among the runs, and is a term of their training loss."

    def _rests_on_one_choice(self, standing: Standing) -> bool:
        """Of our own optimizers, those without a step size have nothing to choose."""
        config = standing.group.runs[0].config
        ours = str(config.get("optimizer._target_", "snvrg.")).startswith("snvrg.")
        tunable = config.get("optimizer.lr") or self._selection(standing).get("trials", 1) > 1
        return not standing.group.retuned and bool(tunable or not ours)

    def _selection(self, standing: Standing) -> dict[str, Any]:
        names = {run.path.name for run in standing.group.runs}
        return next((each for each in self.selections if names & set(each["runs"])), {})

    @property
    def _goal(self) -> str:
        return " or ".join(map(str, self.ranked.targets))

    def _shown(self, value: float) -> str:
        missed = self.ranked.is_a_race and math.isinf(value)
        return "missed" if missed else number(self.ranked.column, value, self._digits)

    @property
    def _digits(self) -> int:
        """As many as show that the best is ahead of the next."""
        leaders = {each.median for each in self.standings[:2]}
        enough = (n for n in range(3, 9) if len({f"{v:.{n}g}" for v in leaders}) == len(leaders))
        return 3 if self.ranked.is_a_race else next(enough, 9)


def verdict(problem: Problem, selections: Sequence[dict[str, Any]]) -> Verdict | None:
    names = {run.path.name for run in problem.runs}
    own = [each for each in selections if names & set(each.get("runs") or ())]
    tuned_by = [str(each.get(key)) for each in own for key in ("metric", "selected_by")]
    ranked = rank(problem, tuned_by)
    return Verdict(problem, ranked, own) if ranked else None


def _estimate(pair: Pair) -> tuple[str, str]:
    """Its ratio and its interval, with the digits that show on which side of 1 each end is."""
    values, even = (pair.ratio, pair.low, pair.high), 1.0
    if not pair.logarithmic:
        values = pair.difference, pair.difference - pair.margin, pair.difference + pair.margin
        even = 0.0
    near = [value for value in values if value != even]
    digits = next((n for n in range(3, 12) if all(float(f"{v:.{n}g}") != even for v in near)), 12)
    middle, low, high = (f"{value:.{digits}g}" for value in values)
    return middle, "none" if math.isinf(pair.margin) else f"{low} to {high}"


def _detectable(pair: Pair) -> str:
    if not pair.logarithmic:
        return f"{pair.margin:.2g}"
    factor = math.exp(min(pair.margin, 700))
    percent = float(f"{100 * factor - 100:.2g}")
    return f"a factor of {factor:.3g}" if percent >= 100 else f"{percent:g}%"


def _listed(names: Sequence[str], most: int = 6) -> str:
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
