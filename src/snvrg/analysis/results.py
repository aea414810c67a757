"""Run folders, read and gathered into groups that differ only in the seed."""

import json
import os
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import Any, TypeVar

import pandas as pd

from snvrg import environment
from snvrg.components import flatten_config
from snvrg.errors import UserError
from snvrg.runs.folder import JOB_FOLDERS, OUTDATED, RunFolder
from snvrg.runs.formats import FILE_READERS
from snvrg.runs.metrics import read_metrics, read_table
from snvrg.training.identity import defining, is_generated
from snvrg.training.methods.weight_decay import Term, is_part_of_the_problem

Item = TypeVar("Item")
IN_REGRESSION = {"test_error": "test_rmse", "val_error": "val_rmse"}
"""The report's names for errors that are not rates."""
OF_THE_OBJECTIVE = ("grad_norm", "suboptimality")
"""The metrics beside `train_loss` that a term of weight decay changes."""


@dataclass(frozen=True, eq=False)
class RunResult:
    path: Path
    config: dict[str, Any]  # flat, and without secrets
    summary: dict[str, Any]
    metrics: pd.DataFrame
    diagnostics: pd.DataFrame | None

    @property
    def status(self) -> str:
        """A run without a summary is still going on, or was killed."""
        return str(self.summary.get("status", "unfinished"))

    @property
    def complete(self) -> bool:
        return self.status in ("finished", "converged")

    @property
    def settings(self) -> dict[str, Any]:
        """What it computes, apart from the seed."""
        settings = defining(self.config)
        settings.pop("optimizer.report_weight_decay", None)  # which `term` stands for
        usual = "cross_entropy" if "test_error" in self.metrics else "squared"
        if settings.get("loss._target_") == f"snvrg.models.losses.{usual}":  # which `auto` takes
            settings = {k: v for k, v in settings.items() if not k.startswith("loss.")}
        return {key: value for key, value in settings.items() if key != "seed"}

    @property
    def data_name(self) -> str:
        """The file's, where the dataset's name is only that of a reader."""
        name, path = str(self.config["dataset.name"]), self.config.get("dataset.path")
        general = name in ("table", "libsvm", "image_folder", "text")
        return PureWindowsPath(path).name if general and path else name  # it splits at either slash

    @property
    def term(self) -> Term | None:
        """The weight decay that its `train_loss` includes, if any."""
        if not self.config.get("optimizer.report_weight_decay", True):
            return None
        strength = self.summary.get("weight_decay_in_loss")
        target = str(self.config.get("optimizer._target_", "snvrg."))
        decoupled = not target.startswith("snvrg.") or target.endswith(".MARS")
        # An unfinished run has no summary, and in the first release every decay was a term.
        if strength is None and (self.summary or not decoupled):
            strength = self.config.get("optimizer.weight_decay")
        return (strength, self.config.get("optimizer.weight_decay_on", "all")) if strength else None

    def without_term(self) -> "RunResult":
        """As if it had reported no weight decay, unless it lacks the column or has raced to it."""
        raced = any(f"stop_at.{name}" in self.config for name in ("train_loss", *OF_THE_OBJECTIVE))
        if not self.term or raced or "weight_decay_term" not in self.metrics:
            return self
        metrics = self.metrics.drop(columns=list(OF_THE_OBJECTIVE), errors="ignore")
        metrics["train_loss"] -= metrics["weight_decay_term"]
        config = self.config | {"optimizer.report_weight_decay": False}
        return replace(self, config=config, metrics=metrics)

    @property
    def is_trial(self) -> bool:
        return self.config.get("sweep.stage") == "tuning"

    @property
    def retuned(self) -> list[str]:
        """The settings that were tuned anew for its seed."""
        keys = self.config.get("sweep.retuned")
        return keys if isinstance(keys, list) else []


@dataclass(frozen=True, eq=False)
class Group:
    """Runs of one configuration, each on another seed, and perhaps with a tuning of its own."""

    label: str
    runs: Sequence[RunResult]

    @property
    def optimizer(self) -> str:
        return str(self.runs[0].config["optimizer.name"])

    @property
    def complete(self) -> list[RunResult]:
        return [run for run in self.runs if run.complete]

    @property
    def retuned(self) -> bool:
        return any(run.retuned for run in self.runs)

    @property
    def settings(self) -> dict[str, Any]:
        return _shared_settings(self.runs)


@dataclass(frozen=True, eq=False)
class Problem:
    """The runs that minimise the same objective."""

    title: str
    groups: Sequence[Group]
    trials: Sequence[RunResult]

    @property
    def runs(self) -> list[RunResult]:
        return [run for group in self.groups for run in group.runs]

    @property
    def optimizers(self) -> list[str]:
        return sorted({str(run.config["optimizer.name"]) for run in self.trials})

    @property
    def warnings(self) -> list[str]:
        """Those of its runs, each once."""
        given = (each for run in self.runs for each in run.summary.get("warnings", ()))
        return list(dict.fromkeys(given))

    @property
    def is_weighted(self) -> bool:
        """Whether its loss weighs samples unequally, which an error does not."""
        return any(run.summary.get("weighted_loss") for run in self.runs)

    @property
    def held_out(self) -> str:
        """The best measure that it has of how a model does on new samples."""
        errors = () if self.is_weighted else (*IN_REGRESSION, *IN_REGRESSION.values())
        metrics = (*errors, "test_loss", "val_loss")
        return next(filter(self.has, metrics), metrics[0])

    def named(self, metric: str) -> str:
        """The column that has what a run calls `metric`."""
        return IN_REGRESSION[metric] if self.has(IN_REGRESSION.get(metric, "")) else metric

    def has(self, column: str) -> bool:
        return any(column in run.metrics and run.metrics[column].notna().any() for run in self.runs)


def find_runs(folders: Iterable[Path]) -> tuple[list[RunResult], list[str]]:
    """The runs below the folders, and what is wrong with those that cannot be read."""
    paths: dict[Path, None] = {}
    for folder in folders:
        if not folder.is_dir():
            raise UserError(f"{folder} is not a folder. Give the folder of a run or of a sweep.")
        for parent, subfolders, names in os.walk(folder):
            subfolders[:] = sorted(s for s in subfolders if not s.startswith("."))
            if OUTDATED in subfolders and _is_a_sweeps(Path(parent, OUTDATED)):
                subfolders.remove(OUTDATED)
            if "config.yaml" in names and {"metrics.csv", "summary.json", ".lock"} & set(names):
                paths[Path(parent).resolve()] = None
                subfolders[:] = [s for s in subfolders if s not in ("wandb", "checkpoints")]
    runs, errors = [], []
    hidden: dict[str, list[Any]] = {}
    for path in paths:
        try:
            runs.append(_read_run(RunFolder(path), hidden))
        except UserError as error:
            errors.append(str(error))
    return runs, errors


def _is_a_sweeps(outdated: Path) -> bool:
    """And not a folder that the user has given that name."""
    return any(outdated.glob(f"[0-9]*/{JOB_FOLDERS}"))


def _read_run(folder: RunFolder, hidden: dict[str, list[Any]]) -> RunResult:
    config = flatten_config(environment.public(folder.read_stored_config(), hidden))
    summary = folder.read_summary() or {}
    metrics = read_metrics(folder, ended=bool(summary))
    if not folder.errors_are_rates():
        metrics = metrics.rename(columns=IN_REGRESSION)
    diagnostics = None
    if folder.diagnostics.exists():
        columns = ["grad_evals", "position", "estimator_error", "minibatch_error", "minibatch_size"]
        diagnostics = read_table(folder.diagnostics, columns)
    return RunResult(folder.path, config, summary, metrics, diagnostics)


def by_problem(
    runs: Sequence[RunResult], winners: Sequence[Collection[Path]] = ()
) -> list[Problem]:
    """Each of `winners` is the final runs of one tuned optimizer."""
    # An unfinished run has no fingerprint yet. It goes with the runs that read the same files.
    known = {_source(run): run.summary.get("data_fingerprint") for run in runs if run.summary}

    ended = {_model(run): run.summary for run in runs if run.summary}
    # Earlier releases left the terms in the losses of a sweep that judged them on validation data.
    any_decay = {run.path.parent for run in runs if run.config.get("sweep.any_weight_decay")}

    # Other settings may read the same samples from a file, as a resumed older run's do.
    of_files = [run for run in runs if run.config.get("dataset._target_") in FILE_READERS]
    readers = {run.summary.get("data_fingerprint"): run for run in of_files if run.summary}

    def loss(run: RunResult) -> dict[str, Any]:
        reader = readers.get(
            run.summary.get("data_fingerprint") or known.get(_source(run), ""), run
        )
        found = {key: reader.config[key] for key in reader.settings if key.startswith("dataset.")}
        keys = [key for key in run.settings if key.startswith(("model.", "loss."))]
        found |= {key: run.config[key] for key in keys if key != "model.compiled"}
        summary = run.summary or ended.get(_model(run), {})
        # Under the same settings, earlier releases trained on other losses.
        found |= {key: summary.get(key) for key in ("own_loss", "weighted_loss")}
        if "loss_batch_size" in summary:
            given = run.config.get("optimizer.batch_size")
            found["batch_size"] = run.summary.get("loss_batch_size", given)
        if not is_generated(str(run.config.get("dataset._target_"))):  # its seed may differ
            found["data"] = (
                run.summary.get("data_fingerprint") or known.get(_source(run)) or _source(run)
            )[-12:]
        return found

    def objective(run: RunResult) -> dict[str, Any]:
        if run.path.parent in any_decay:
            return loss(run)
        strength, on = run.term or (0, "all")
        return loss(run) | {"weight_decay": strength, "weight_decay_on": on}

    by_objective: list[list[RunResult]] = []
    for alike in _split(runs, lambda run: _text(loss(run))):
        terms = [(run.config["optimizer.name"], run.term) for run in alike]
        comparable = alike if is_part_of_the_problem(terms) else map(RunResult.without_term, alike)
        by_objective += _split(comparable, lambda run: _text(objective(run)))
    titles = _labels(
        [f"{each[0].config['model.name']} on {each[0].data_name}" for each in by_objective],
        [objective(each[0]) for each in by_objective],
    )
    problems = []
    for title, members in zip(titles, by_objective, strict=True):
        results = [run for run in members if not run.is_trial] or members
        problems.append(Problem(title, _groups(results, winners), members))
    return sorted(problems, key=lambda problem: (len(problem.title), problem.title))


def _groups(runs: Sequence[RunResult], winners: Sequence[Collection[Path]]) -> list[Group]:
    seen: dict[str, int] = defaultdict(int)
    of_winner = {path: [r for r in runs if r.path in own] for own in winners for path in own}

    def key(run: RunResult) -> tuple[str, int]:
        """A second run with the same seed is a repeat, not more evidence: it stands apart."""
        alike = of_winner.get(run.path, [])
        if any(each.retuned for each in alike):
            return str(alike[0].path), 1
        settings = _text(_shared_settings([run]))
        seen[f"{settings} {run.config.get('seed')}"] += 1
        return settings, seen[f"{settings} {run.config.get('seed')}"]

    parts = _split(sorted(runs, key=lambda run: not run.complete), key)
    names = [str(part[0].config["optimizer.name"]) for part in parts]
    settings = list(map(_shared_settings, parts))
    shared = [
        {k: v for k, v in each.items() if not k.startswith("optimizer.")} for each in settings
    ]
    outside = differing(shared)
    groups = [
        Group(label, part)
        for label, part in zip(_labels(names, settings, outside), parts, strict=True)
    ]
    return sorted(groups, key=lambda group: group.label)


def _shared_settings(runs: Sequence[RunResult]) -> dict[str, Any]:
    retuned = {key for run in runs for key in run.retuned}
    return {key: value for key, value in runs[0].settings.items() if key not in retuned}


def _labels(
    names: Sequence[str], settings: Sequence[dict[str, Any]], always: Sequence[str] = ()
) -> list[str]:
    """Each name, followed by the settings that tell it from the others of that name."""
    labels: list[str] = []
    for name, own in zip(names, settings, strict=True):
        namesakes = [each for other, each in zip(names, settings, strict=True) if other == name]
        keys = [
            k for k in dict.fromkeys([*differing(namesakes), *always]) if own.get(k) is not None
        ]
        if "decay.name" in keys:
            keys = [key for key in keys if key == "decay.name" or not key.startswith("decay.")]
        if len(keys) > 1 and "data" in keys:
            keys.remove("data")
        shown = [
            f"{key.removeprefix('optimizer.').removesuffix('.name')}={own[key]}" for key in keys
        ]
        label = base = f"{name} ({', '.join(shown)})" if shown else name
        while label in labels:
            label = f"{base} #{sum(each.startswith(base) for each in labels) + 1}"
        labels.append(label)
    return labels


def differing(settings: Sequence[dict[str, Any]]) -> list[str]:
    keys = dict.fromkeys(key for each in settings for key in each if not key.endswith("_target_"))
    return [key for key in keys if any(each.get(key) != settings[0].get(key) for each in settings)]


def _source(run: RunResult) -> str:
    return _text({k: v for k, v in run.config.items() if k.startswith(("dataset.", "data_dir"))})


def _model(run: RunResult) -> str:
    return _text({k: v for k, v in run.config.items() if k.startswith(("model.", "loss."))})


def _text(settings: dict[str, Any]) -> str:
    plain = {k: float(v) if type(v) is int else v for k, v in settings.items() if v is not None}
    return json.dumps(plain, sort_keys=True, default=str)


def _split(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    parts = defaultdict(list)
    for item in items:
        parts[key(item)].append(item)
    return list(parts.values())
