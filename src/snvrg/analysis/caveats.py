"""What a verdict adds to its ranking: what is missing, unequal, or not covered."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from snvrg.analysis.labels import listed
from snvrg.analysis.pairs import Pair
from snvrg.analysis.problem import Group, Problem, RunResult, Selection, found_a_winner
from snvrg.analysis.ranking import Ranking
from snvrg.analysis.statistics import final, last
from snvrg.metrics import SPLIT_TITLES
from snvrg.runs.race import cost_unit
from snvrg.training.outcome import only_class_in_words
from snvrg.training.provenance import mixed

SIMILAR_COST = 1.1
"""Costs within this factor pass for equal, since a run can only end after a whole step."""


@dataclass(frozen=True)
class Caveats:
    problem: Problem
    ranked: Ranking
    selections: Sequence[Selection]
    pairs: Sequence[Pair]

    def sentences(self) -> Iterator[str]:
        yield from self._constant_predictions()
        yield from self.unequal_costs()
        yield from self.gaps()
        yield from self._doubts_about_the_tuning()
        yield from self._how_it_was_measured()
        yield from self._luck_not_covered()

    def selection(self, group: Group) -> Selection:
        """Its entry in tuning.json, which is empty if nothing has tuned it."""
        names = {run.path.name for run in group.runs}
        return next((each for each in self.selections if names & set(each["runs"])), {})

    def unequal_costs(self) -> Iterator[str]:
        """Whatever the cause. But one that has converged would have gained nothing from more."""
        if self.ranked.is_a_race:
            return
        unit = cost_unit(*(run.config for run in self.problem.runs))
        if unit == "grad_evals" and self.problem.has("passes"):
            unit = "passes"  # easier to read
        spreads = {group: final(group, unit) for group in self._groups}
        spent = {group: each.median for group, each in spreads.items() if each}
        cut_off = [g for g in spent if any(run.status != "converged" for run in g.complete)]
        if not cut_off:
            return
        cheapest, dearest = min(cut_off, key=spent.__getitem__), max(spent, key=spent.__getitem__)
        if spent[dearest] > SIMILAR_COST * spent[cheapest]:
            most, least = (self.problem.number(unit, spent[each]) for each in (dearest, cheapest))
            yield (
                f"The costs were not equal: {dearest.label} had {most} "
                f"{self.problem.title_of(unit)}, and {cheapest.label} had {least}"
                f"{_stopped_by(cheapest.complete[0])}."
            )

    def gaps(self) -> Iterator[str]:
        """Every trial that failed, and every seed without a result."""
        names = {id(self.selection(group)): group.label for group in self.problem.groups}
        for each in self.selections:
            name = names.get(id(each)) or each.get("optimizer") or each["job"]
            if not found_a_winner(each):
                yield f"{name} is left out, since no trial of it finished."
            yield from _failed_trials(name, each)
            if id(each) not in names:
                yield from _missing_seeds(name, [], each)
        for group in self.problem.groups:
            yield from _missing_seeds(group.label, group.runs, self.selection(group))

    @property
    def _groups(self) -> list[Group]:
        return [each.group for each in self.ranked.standings]

    def _constant_predictions(self) -> Iterator[str]:
        """On rare classes, such a model has a low error."""
        for group in self._groups:
            runs = group.complete
            found = [run.summary for run in runs if "only_class" in run.summary]
            for words, count in Counter(map(only_class_in_words, found)).items():
                share = f", in {count} of its {len(runs)} runs" if count < len(runs) else ""
                yield f"Warning: {group.label} {words}{share}."

    def _doubts_about_the_tuning(self) -> Iterator[str]:
        doubts = defaultdict(list)
        for group in self._groups:
            for words in filter(None, map(self.selection(group).get, ("fault", "batch_edge"))):
                doubts[words].append(group.label)
        for words, names in doubts.items():
            yield f"Warning: {listed(names, None)}: {words.rstrip('.')}."
        for group in self._groups:
            if any(run.summary.get("overrules_decay") for run in group.runs):
                decay = group.runs[0].config.get("decay.name")
                yield f"{group.label} sets its own step size, and so overrules decay={decay}."

    def _how_it_was_measured(self) -> Iterator[str]:
        origins = (each for run in self.problem.trials for each in run.config["provenance"])
        if names := mixed(origins):
            yield (
                f"Warning: these runs were made by different versions of {listed(names)}, which "
                "may itself explain their differences."
            )
        samples = {
            f"{measured:,} of the {size:,} {SPLIT_TITLES[split]} samples": None
            for run in self.problem.runs
            for split, (measured, size) in run.summary.get("measured_samples", {}).items()
        }
        if samples:
            yield f"Only a fixed {listed(list(samples))} were measured."
        coarse = [each.group.label for each in self.ranked.standings if each.results.slack]
        if coarse:
            yield (
                f"The rows of {listed(coarse)} are too far apart to give a cost closely. Set a "
                "smaller log_every."
            )

    def _luck_not_covered(self) -> Iterator[str]:
        once = [group.label for group in self._groups if self._rests_on_one_choice(group)]
        if once and any(pair.seeds > 1 for pair in self.pairs):
            yield (
                f"The settings of {listed(once)} were given, or chosen just once, so this holds "
                "for those settings, and does not cover the luck of tuning."
            )
        columns = [self.ranked.column]
        if self.ranked.is_a_race:
            columns = [target.metric for target in self.ranked.targets]
        splits = [s for s in ("val", "test") if any(each.startswith(f"{s}_") for each in columns)]
        tested = [pair for pair in self.pairs if math.isfinite(pair.margin)]
        if splits and not all(pair.covers_samples for pair in tested):
            yield (
                f"The intervals do not cover the luck of the {SPLIT_TITLES[splits[0]]} samples, "
                "which all seeds share."
            )

    def _rests_on_one_choice(self, group: Group) -> bool:
        """Of our own optimizers, those without a step size have nothing to choose."""
        config = group.runs[0].config
        ours = str(config.get("optimizer._target_", "snvrg.")).startswith("snvrg.")
        tunable = config.get("optimizer.lr") or self.selection(group).get("trials", 1) > 1
        return not group.retuned and bool(tunable or not ours)


def _stopped_by(run: RunResult) -> str:
    """What ended it before its budget did, if that is known."""
    steps = run.config.get("trainer.max_steps")
    if steps is not None and 0 <= steps <= last(run, "step"):
        return f", where trainer.max_steps={steps} stopped it"
    return ", where a callback stopped it" if run.summary.get("stopped_by_callback") else ""


def _failed_trials(name: str, selection: Selection) -> Iterator[str]:
    points = defaultdict(list)
    for trial in selection.get("failed_trials", ()):
        point = ", ".join(f"{key}={value}" for key, value in trial["point"].items())
        points[trial["error"]].append(point or "its own settings")
    for error, own in points.items():
        trials = f"{len(own)} trials" if len(own) > 1 else "A trial"
        yield f"{trials} of {name} failed ({'; '.join(dict.fromkeys(own))}): {error.rstrip('.')}."


def _missing_seeds(name: str, runs: Sequence[RunResult], selection: Selection) -> Iterator[str]:
    causes = {}
    if found_a_winner(selection):
        causes = {str(seed): "not run" for seed in selection.get("seeds", ())}
    causes |= {str(run.config.get("seed")): run.status for run in runs}
    causes |= {str(seed): error for seed, error in selection.get("failed_seeds", {}).items()}
    ended = {str(run.config.get("seed")) for run in runs if run.ended and not run.failed}
    seeds = defaultdict(list)
    for seed, cause in causes.items():
        if seed not in ended:
            seeds[cause].append(seed)
    for cause, own in seeds.items():
        noun = "seeds" if len(own) > 1 else "seed"
        yield f"{name} has no result for {noun} {listed(own, None)}: {cause.rstrip('.')}."
