"""Which runs share a problem, and which of those differ only in the seed."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from snvrg.analysis.axes import in_order, model_sizes, positions
from snvrg.analysis.labels import Settings, differing, labels
from snvrg.analysis.problem import Group, Problem, RunResult, Selection
from snvrg.runs.migrations import FILE_READERS
from snvrg.training.identity import is_generated
from snvrg.training.methods.weight_decay import is_part_of_the_problem

Item = TypeVar("Item")


def by_problem(runs: Sequence[RunResult], selections: Sequence[Selection] = ()) -> list[Problem]:
    found = _by_objective([_with_its_failure(run, selections) for run in runs])
    names = [f"{each[0].config['model.name']} on {each[0].data_name}" for _, each in found]
    problems = []
    for name in dict.fromkeys(names):
        namesakes = [each for other, each in zip(names, found, strict=True) if other == name]
        for study, size, members in _studies(name, namesakes):
            placed = zip(positions(members, selections), members, strict=True)
            for part in _split(placed, lambda each: _text(each[0])):
                axes, own = size | part[0][0], [run for _, run in part]
                results = [run for run in own if not run.is_trial] or own
                problems.append(Problem(study, _groups(results, selections), own, axes))
    return sorted(problems, key=lambda each: (len(each.study), each.study, in_order(each.axes)))


def _with_its_failure(run: RunResult, selections: Sequence[Selection]) -> RunResult:
    own = [each for each in selections if run.path in each["paths"]]
    failed = any(str(run.config.get("seed")) in each.get("failed_seeds", ()) for each in own)
    return replace(run, failed=True) if failed else run


def _studies(
    name: str, namesakes: Sequence[tuple[Settings, list[RunResult]]]
) -> list[tuple[str, Settings, list[RunResult]]]:
    """For each objective of one name, the title of its study, its model's size, and its runs."""
    sizes = model_sizes([objective for objective, _ in namesakes])

    def size_of(objective: Settings) -> Settings:
        return {key: objective[key] for key in sizes}

    def apart_from_size(objective: Settings) -> Settings:
        """Another size has another digest too. It stays if it differs even at the same size."""
        rest = {key: value for key, value in objective.items() if key not in sizes}
        same_size = [each for each, _ in namesakes if size_of(each) == size_of(objective)]
        if "digests.model" not in differing(same_size):
            rest.pop("digests.model", None)
        return rest

    rests = [apart_from_size(objective) for objective, _ in namesakes]
    studies = {_text(rest): rest for rest in rests}
    titles = dict(zip(studies, labels([name] * len(studies), list(studies.values())), strict=True))
    return [
        (titles[_text(rest)], size_of(objective), members)
        for rest, (objective, members) in zip(rests, namesakes, strict=True)
    ]


def _by_objective(runs: Sequence[RunResult]) -> list[tuple[Settings, list[RunResult]]]:
    """What defines each objective, with its runs. Their training losses are made comparable."""
    losses, found = _Losses(runs), []
    for alike in _split(runs, lambda run: _text(losses.of(run))):
        loss = losses.of(alike[0])
        if not is_part_of_the_problem((run.optimizer, run.term) for run in alike):
            alike = [run.without_term() for run in alike]
        for members in _split(alike, lambda run: run.term):
            strength, on = members[0].term or (0, "all")
            found.append((loss | {"weight_decay": strength, "weight_decay_on": on}, members))
    return found


class _Losses:
    """What defines a run's loss. An unfinished run takes what it lacks from those that ended."""

    def __init__(self, runs: Sequence[RunResult]) -> None:
        ended = [run for run in runs if run.summary]
        self._fingerprints = {_source(run): run.summary.get("data_fingerprint") for run in ended}
        self._summaries = {_model(run): run.summary for run in ended}
        # Other settings may read the same samples from a file. One run's stand for all of them.
        self._readers = {
            run.summary.get("data_fingerprint"): run
            for run in ended
            if run.config.get("dataset._target_") in FILE_READERS
        }

    def of(self, run: RunResult) -> Settings:
        fingerprint = run.summary.get("data_fingerprint") or self._fingerprints.get(_source(run))
        reader = self._readers.get(fingerprint or "", run)
        found = _section(reader.settings, "dataset.") | _section(run.settings, "model.", "loss.")
        found |= _section(run.config, "digests.model", "digests.loss")
        found.pop("model.compiled", None)

        summary = run.summary or self._summaries.get(_model(run), {})
        found |= {key: summary.get(key) for key in ("own_loss", "weighted_loss")}
        if "loss_batch_size" in summary:
            given = run.config.get("optimizer.batch_size")
            found["batch_size"] = run.summary.get("loss_batch_size", given)
        if not is_generated(str(run.config.get("dataset._target_"))):  # its seed may differ
            found["data"] = (fingerprint or _source(run))[-12:]
        return found


def _groups(runs: Sequence[RunResult], selections: Sequence[Selection]) -> list[Group]:
    seen: Counter[tuple[str, Any]] = Counter()
    retuned = {run.path for run in runs if run.retuned}
    tuning_of = {
        path: number
        for number, each in enumerate(selections)
        if retuned & each["paths"]
        for path in each["paths"]
    }

    def key(run: RunResult) -> Hashable:
        """A second run with the same seed is a repeat, not more evidence: it stands apart."""
        if run.path in tuning_of:
            return tuning_of[run.path]
        settings, seed = _text(_contestant([run])), run.config.get("seed")
        seen[settings, seed] += 1
        return settings, seen[settings, seed]

    parts = _split(sorted(runs, key=lambda run: not run.complete), key)
    settings = list(map(_contestant, parts))
    own = ("optimizer.", "digests.")
    outside = differing([{k: each[k] for k in each if not k.startswith(own)} for each in settings])
    names = labels([part[0].optimizer for part in parts], settings, outside)
    return sorted(map(Group, names, parts), key=lambda group: group.label)


def _contestant(runs: Sequence[RunResult]) -> Settings:
    digests = _section(runs[0].config, "digests.optimizer", "digests.decay")
    return Group("", runs).settings | digests


def _source(run: RunResult) -> str:
    return _text(_section(run.config, "dataset.", "data_dir", "digests.dataset"))


def _model(run: RunResult) -> str:
    return _text(_section(run.config, "model.", "loss.", "digests.model", "digests.loss"))


def _section(settings: Settings, *prefixes: str) -> Settings:
    return {key: value for key, value in settings.items() if key.startswith(prefixes)}


def _text(settings: Settings) -> str:
    plain = {k: float(v) if type(v) is int else v for k, v in settings.items() if v is not None}
    return json.dumps(plain, sort_keys=True, default=str)


def _split(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    parts = defaultdict(list)
    for item in items:
        parts[key(item)].append(item)
    return list(parts.values())
