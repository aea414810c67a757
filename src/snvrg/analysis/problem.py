"""Runs, the groups of them that differ only in the seed, and the problem on which groups meet."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path, PureWindowsPath
from typing import Any

import pandas as pd

from snvrg.metrics import Metric
from snvrg.training.identity import defining
from snvrg.training.methods.weight_decay import Term

COST_TITLES = {
    "epoch": "epochs",
    "passes": "passes",
    "grad_evals": "gradient evaluations",
    "tokens": "tokens",
    "train_seconds": "seconds",
}
"""By the columns that count what a run has spent."""
OF_THE_OBJECTIVE = ("grad_norm", "suboptimality")
"""The columns beside `train_loss` that a term of weight decay changes."""

Selection = dict[str, Any]
"""An entry of tuning.json, with the `folder` of that file and the `paths` of its final runs."""


def found_a_winner(selection: Selection) -> bool:
    """The `winner` of an optimizer without settings to tune is empty too."""
    return bool(selection.get("winner") or selection.get("selected_by"))


@dataclass(frozen=True, eq=False)
class RunResult:
    """A run's folder, read.

    Attributes:
        config: its settings, flat and without secrets.
        metrics: its rows. `columns` describes those that are no counters.
        default_metric: the column that ranks it, unless another has tuned it.
        failed: whether its sweep has recorded that its own settings made it fail.
    """

    path: Path
    config: dict[str, Any]
    summary: dict[str, Any]
    metrics: pd.DataFrame
    diagnostics: pd.DataFrame | None
    columns: dict[str, Metric]
    default_metric: str
    failed: bool = False

    @property
    def status(self) -> str:
        """A run without a summary has failed, is still going on, or was killed."""
        return str(self.summary.get("status", "failed" if self.failed else "unfinished"))

    @property
    def complete(self) -> bool:
        return self.status in ("finished", "converged")

    @property
    def ended(self) -> bool:
        """Whether it has its result, which may be that it diverged or failed."""
        return self.complete or self.status in ("diverged", "failed")

    @property
    def settings(self) -> dict[str, Any]:
        """What it computes, apart from the seed."""
        settings = defining(self.config)
        settings.pop("optimizer.report_weight_decay", None)  # which `term` stands for
        classifies = any(self.columns[c].is_share for c in self.columns if c.endswith("_error"))
        usual = "cross_entropy" if classifies else "squared"
        alike = [f"snvrg.models.losses.{name}" for name in ("auto", usual)]
        if settings.get("loss._target_") in alike:
            settings = {k: v for k, v in settings.items() if not k.startswith("loss.")}
        return {key: value for key, value in settings.items() if key != "seed"}

    @property
    def optimizer(self) -> str:
        return str(self.config["optimizer.name"])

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
        if self.summary:
            strength = self.summary.get("weight_decay_in_loss")
        else:
            target = str(self.config.get("optimizer._target_", "snvrg."))
            decoupled = not target.startswith("snvrg.") or target.endswith(".MARS")
            strength = None if decoupled else self.config.get("optimizer.weight_decay")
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

    def has(self, column: str) -> bool:
        return column in self.metrics and bool(self.metrics[column].notna().any())


@dataclass(frozen=True, eq=False)
class Group:
    """Runs of one configuration, each on another seed, and perhaps with a tuning of its own."""

    label: str
    runs: Sequence[RunResult]

    @property
    def optimizer(self) -> str:
        return self.runs[0].optimizer

    @property
    def complete(self) -> list[RunResult]:
        return [run for run in self.runs if run.complete]

    @property
    def ended(self) -> list[RunResult]:
        return [run for run in self.runs if run.ended]

    @property
    def retuned(self) -> bool:
        return any(run.retuned for run in self.runs)

    @property
    def settings(self) -> dict[str, Any]:
        """Those that its runs share."""
        retuned = {key for run in self.runs for key in run.retuned}
        return {key: value for key, value in self.runs[0].settings.items() if key not in retuned}


@dataclass(frozen=True, eq=False)
class Problem:
    """The runs that minimise the same objective, at one value of each axis.

    Attributes:
        study: its title without the axes, which its siblings share.
        trials: all its runs, whether they tuned or are in a group.
        axes: the swept settings that tell it from its siblings.
    """

    study: str
    groups: Sequence[Group]
    trials: Sequence[RunResult]
    axes: dict[str, Any] = field(default_factory=dict)

    @property
    def title(self) -> str:
        return titled(self.study, self.axes)

    @property
    def runs(self) -> list[RunResult]:
        return [run for group in self.groups for run in group.runs]

    @property
    def optimizers(self) -> list[str]:
        return sorted({run.optimizer for run in self.trials})

    @property
    def warnings(self) -> list[str]:
        """Those of its runs, each once."""
        given = (each for run in self.runs for each in run.summary.get("warnings", ()))
        return list(dict.fromkeys(given))

    @cached_property
    def metrics(self) -> dict[str, Metric]:
        """Those of which some run has a value, in the order to show them."""
        described = {name: each for run in self.runs for name, each in run.columns.items()}
        return {name: each for name, each in described.items() if self.has(name)}

    @property
    def default_metric(self) -> str:
        """What ranks its runs if nothing has tuned them."""
        usual = (run.default_metric for run in self.runs)
        return next(filter(self.has, usual), "train_loss")

    @property
    def held_out(self) -> str:
        """The best measure that it has of how a model does on new samples."""
        kind = self.default_metric.removeprefix("val_")
        alike = [name for name in (f"test_{kind}", f"val_{kind}") if name in self.metrics]
        others = [name for name in self.metrics if name.startswith("test_")]
        return [*alike, *others, "test_loss"][0]

    def has(self, column: str) -> bool:
        return any(run.has(column) for run in self.runs)

    def metric(self, column: str) -> Metric:
        """A counter is described like a metric, of which less is better."""
        title = COST_TITLES.get(column, column)
        return self.metrics.get(column, Metric(column, title))

    def title_of(self, column: str) -> str:
        return self.metric(column).title

    def number(self, column: str, value: float, digits: int = 3) -> str:
        if math.isinf(value):
            return "diverged"
        if self.metric(column).is_share:
            return f"{value:.{digits - 1}%}"
        return plain_number(value, digits)

    def name_of(self, group: Group) -> str:
        """Its optimizer's name, unless that has several groups."""
        namesakes = [each for each in self.groups if each.optimizer == group.optimizer]
        return group.optimizer if len(namesakes) == 1 else group.label


def plain_number(value: float, digits: int = 3) -> str:
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"


def titled(study: str, axes: dict[str, Any]) -> str:
    shown = [f"{key}={value}".removeprefix("optimizer.") for key, value in axes.items()]
    return ", ".join([study, *(each.removesuffix(".0") for each in shown)])
