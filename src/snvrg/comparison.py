"""`compare`: the fair comparison of `sweep=fair`, on a program's own objects."""

import contextlib
import os
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import hydra
import numpy as np
import pandas as pd
import torch
from hydra.core.global_hydra import GlobalHydra
from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf
from torch import nn

from snvrg.analysis import statistics
from snvrg.analysis.pairs import COLUMNS
from snvrg.analysis.report import Report
from snvrg.components import Config, Objects, Target, flatten_config, validate, without_partial
from snvrg.composition import LISTS_OF_TEXTS, PATHS, TEXTS, conf_dir, overridden, resolve
from snvrg.errors import UserError
from snvrg.interpolation import Interpolation, literal, map_texts, map_values
from snvrg.optim.isolation import rewinding_randomness
from snvrg.runs.folder import JOB_FOLDERS, RunFolder
from snvrg.runs.loading import Run
from snvrg.sweeps.contestant import Job
from snvrg.sweeps.overrides import overrides_of
from snvrg.sweeps.sweep import Sweep
from snvrg.sweeps.tuning import USUAL_SEEDS, Tuning

QUIET = {"wandb.mode": "disabled", "trainer.enable_progress_bar": False, "check": False}
_ARGUMENTS = {
    "output_dir": "output_dir",
    "sweep.grids": "grids",
    "sweep.optimizers": "optimizers",
    "sweep.problems": "dataset",
    "sweep.seeds": "seeds",
}
"""The settings that `compare` takes from an argument of its own."""


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` gives.

    Attributes:
        table: a row for each optimizer, in the verdict's order: the settings that won its most
            typical tuning, and the medians of the final values over the fresh seeds.
        figures: the report's, under `curves`, `targets` and `sensitivity`.
        runs: each optimizer's runs on the fresh seeds, as `load_run` gives them.
        report: the path of the report's page, beside the folders of all runs.
        verdict: which is best, if that can be told, by how much, and what it does not cover.
        pairs: a row for each two optimizers. `ratio` is the `first` one's result over the
            `second` one's, between `low` and `high` with 95% confidence for all pairs together.
            They are `told_apart` if that leaves out 1. If any result is negative, the ratios are
            those of exp(result).

    Examples:
        An optimizer is not told apart from itself:

        >>> import torch
        >>> x = torch.randn(200, 2, generator=torch.Generator().manual_seed(0))
        >>> data = torch.utils.data.TensorDataset(x, (x[:, 0] > 0).long())
        >>> twins = {"one": "sgd", "other": "sgd"}
        >>> fixed = {"optimizer.lr": 0.1, "optimizer.batch_size": 16}
        >>> found = compare(lambda: nn.Linear(2, 2), data, twins, passes=1, settings=fixed)
        >>> found.pairs.ratio.tolist(), found.pairs.told_apart.tolist()
        ([1.0], [False])
    """

    table: pd.DataFrame
    figures: dict[str, Figure]
    runs: dict[str, list[Run]]
    report: Path
    verdict: str = ""
    pairs: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=COLUMNS))

    def __repr__(self) -> str:
        pairs = f"{self.pairs.to_string(index=False)}\n\n" if len(self.pairs) else ""
        return f"{self.table.to_string()}\n\n{pairs}{self.verdict}\nReport: {self.report}"


def compare(
    make_model: Callable[..., nn.Module],
    dataset: Any,
    optimizers: Sequence[Any] | Mapping[str, Any] = ("snvrg", "scsg", "sgd", "momentum", "adam"),
    passes: float | None = None,
    *,
    seconds: float | None = None,
    loss: str | Callable[..., Any] = "auto",
    seeds: Sequence[int] = USUAL_SEEDS,
    grids: Mapping[str, Mapping[str, Sequence[Any]]] | None = None,
    settings: Mapping[str, Any] | None = None,
    output_dir: str | os.PathLike[str] | None = None,
) -> Comparison:
    """Tune each optimizer alike on validation data, once for each fresh seed, and give a verdict.

    Args:
        make_model: gives a new network on each call.
        dataset: a map-style Dataset, a dict of them under `train`, `val` and `test`, or a
            LightningDataModule. Without validation data, a tenth is held out.
        optimizers: names of ours, and torch optimizers' classes or `functools.partial`s of them.
            A dict names them.
        passes: each run's budget, in gradient evaluations for each training sample. By default 10.
        seconds: each run's budget in seconds of training, in place of `passes`.
        loss: the name of one of ours, or a function of a batch's outputs and targets.
        seeds: the fresh ones. With only one there is a single tuning, and no interval.
        grids: by an optimizer's name, the values to try for such settings as `weight_decay` or
            `decay.warmup`. Its step size and its batches are searched for, unless among those.
        settings: any others of train.py, such as `{"dataset.num_workers": 2}`. `decay` may be a
            name, or a torch scheduler's class or a `functools.partial` of it.
        output_dir: a new folder for the runs and the report, by default a temporary one.

    Examples:
        >>> import torch
        >>> x = torch.randn(200, 2, generator=torch.Generator().manual_seed(0))
        >>> data = torch.utils.data.TensorDataset(x, (x[:, 0] > 0).long())
        >>> found = compare(lambda: nn.Linear(2, 2), data, ["sgd", "adam"], passes=1, seeds=[1])
        >>> sorted(found.table.index)
        ['adam', 'sgd']
    """
    objects: dict[str, Any] = {"model": _Fresh(make_model), "dataset": lambda: dataset}
    sections = {"model": _section(make_model), "dataset": _section(dataset)}
    if not isinstance(loss, str):
        objects["loss"], sections["loss"] = loss, _section(loss)
    named, folder = _named(optimizers), _new_folder(output_dir)
    values = {**QUIET, "passes": passes, "seconds": seconds}
    values |= map_values(dict(settings or {}), _as_on_the_command_line)
    if callable(decay := values.get("decay")):
        objects["decay"], sections["decay"] = decay, _section(decay)
    templates = {
        name: _template(name, each, loss, sections, values) for name, each in named.items()
    }

    def compose(job: Job) -> tuple[Config, Objects]:
        name = job[0].removeprefix("optimizer=")
        cfg = overridden(templates[name], job[1:])
        own = {} if isinstance(named[name], str) else {"optimizer": named[name]}
        return resolve(cfg), objects | own

    tuning = _tuning(templates, named, grids or {}, seeds, values)
    sweep = Sweep(folder, tuning, None, compose)
    # In a job, where the search sees that they are given.
    fixed = overrides_of(
        {k.removeprefix("optimizer."): v for k, v in values.items() if k.startswith("optimizer.")}
    )
    with rewinding_randomness(()):
        plans = sweep.plan([[f"optimizer={name}", *fixed] for name in named])
        sweep.tune(plans, lines=False)
    if sweep.was_cut_short:
        raise KeyboardInterrupt
    for job, result in sweep.results:
        if result.status == "failed" and "++sweep.stage=final" in job:  # as a trial may
            raise UserError(result.error)
    return _gather(sweep, list(named), objects)


def _as_on_the_command_line(key: str, value: Any) -> Any:
    """There a `${...}` is evaluated, except in a name or in the path of something that exists."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if not isinstance(value, str) or key.startswith(LISTS_OF_TEXTS) or key in TEXTS:
        return value
    return value if key in PATHS and Path(value).exists() else Interpolation(value)


class _Fresh:
    """A network that is handed out twice would begin each trial where the last one ended."""

    ADVICE = "make_model must build a new network on each call, as a class does."

    def __init__(self, make_model: Any) -> None:
        if isinstance(make_model, nn.Module) or not callable(make_model):
            raise UserError(self.ADVICE)
        self.__wrapped__ = make_model  # which gives it that signature
        self._seen: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()

    def __call__(self, **arguments: Any) -> Any:
        model = self.__wrapped__(**arguments)
        for parameter in model.parameters() if isinstance(model, nn.Module) else ():
            if parameter.requires_grad and id(parameter) in self._seen:
                raise UserError(self.ADVICE)
            self._seen[id(parameter)] = parameter
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.__wrapped__,)


def _tuning(
    templates: dict[str, DictConfig],
    named: dict[str, Any],
    grids: Mapping[str, Any],
    seeds: Sequence[int],
    settings: Mapping[str, Any],
) -> Tuning:
    """An optimizer that `grids` leaves out has the grid that its own template gives it."""
    if unknown := grids.keys() - named.keys():
        raise UserError(f"grids has {unknown.pop()}, which is not among {', '.join(named)}.")
    if not seeds:
        raise UserError("seeds needs at least one seed.")
    chosen, read = dict(grids), []
    for name, each in named.items():
        if name not in grids:
            offered: Any = OmegaConf.to_container(templates[name].sweep.grids)
            key = each if isinstance(each, str) else name
            chosen[name] = offered.get(key, {})
            read.append(f"sweep.grids.{key}.")
    _refuse_replaced(key for key in flatten_config(settings) if not key.startswith(tuple(read)))
    lists = {
        name: {key: np.array(each, object).tolist() for key, each in flatten_config(grid).items()}
        for name, grid in chosen.items()
    }
    fair: Any = OmegaConf.to_container(next(iter(templates.values())).sweep)
    return validate(Tuning, fair | {"grids": lists, "seeds": list(seeds)}, "sweep.")


def _refuse_replaced(keys: Iterable[str]) -> None:
    for key in keys:
        if argument := _ARGUMENTS.get(".".join(key.split(".")[:2])):
            raise UserError(
                f"compare does not take settings[{key!r}]. Use its argument {argument}=."
            )


def _gather(sweep: Sweep, names: list[str], objects: Objects) -> Comparison:
    if not any(RunFolder(each).metrics.exists() for each in sweep.folder.glob(JOB_FOLDERS)):
        raise UserError(sweep.results[0][1].error)
    whole = Report([sweep.folder])
    report, problems = whole.write(sweep.folder / "report"), whole.problems
    if len(problems) > 1:
        raise UserError(f"The runs differ in their data or their objective. See {report}.")
    (problem,), (verdict,) = problems, whole.verdicts
    chosen = {each["job"].removeprefix("optimizer="): each for each in sweep.selections}
    metrics = [m for m in (*statistics.METRICS, "passes", "train_seconds") if problem.has(m)]
    rows: dict[str, dict[str, Any]] = {}
    runs: dict[str, list[Run]] = {name: [] for name in names}
    for group in problem.groups:
        if (name := group.optimizer) in chosen:
            ends = {m: found.median for m in metrics if (found := statistics.final(group, m))}
            rows[name] = {**chosen[name]["winner"], **ends, "note": chosen[name]["warning"] or ""}
            runs[name] = [
                Run(run.path, objects={k: objects[k] for k in ("model", "dataset")}, trust=True)
                for run in group.runs
            ]
    failed = {each["job"].removeprefix("optimizer="): each["warning"] for each in sweep.failures}
    rows |= {n: {"note": failed.get(n, "no trial finished.")} for n in names if n not in rows}
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="optimizer"))
    if verdict and verdict.ranked.is_a_race:
        costs = {each.group.optimizer: each.median for each in verdict.standings}
        table["cost_to_target"] = pd.Series(costs)
    last = [column for column in ("cost_to_target", *metrics, "note") if column in table]
    table = table[[*table.columns.drop(last), *last]]
    (drawn,) = whole.figures
    if verdict is None or not chosen:
        return Comparison(table, drawn, runs, report, "No trial finished.")
    name_of = {group.label: group.optimizer for group in problem.groups}
    pairs = [
        [name_of[p.first], name_of[p.second], p.ratio, p.low, p.high, p.told_apart]
        for p in verdict.pairs
    ]
    words = " ".join(verdict.sentences)
    return Comparison(table, drawn, runs, report, words, pd.DataFrame(pairs, columns=COLUMNS))


def _section(given: Any) -> Config:
    """For the record. If it can be imported under this name, `load_run` finds it again."""
    named = without_partial(given)
    named = named if hasattr(named, "__qualname__") else type(named)
    exact = "" if named is given else " (as given to compare)"
    name = named.__name__.strip("<>")
    return {"name": name, "_target_": f"{named.__module__}.{named.__qualname__}{exact}"}


def _named(optimizers: Sequence[Any] | Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(optimizers, Mapping):
        return dict(optimizers)
    named = {each if isinstance(each, str) else _section(each)["name"]: each for each in optimizers}
    if isinstance(optimizers, str) or not 0 < len(named) == len(optimizers):
        raise UserError("optimizers must be a list of different optimizers, or a dict by names.")
    return named


def _new_folder(output_dir: str | os.PathLike[str] | None) -> Path:
    if output_dir is None:
        return Path(tempfile.mkdtemp(prefix="snvrg-"))
    folder = Path(output_dir).expanduser().absolute()
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        # Its runs would be taken for this call's, whose objects may well differ.
        raise UserError(f"output_dir={folder} is not empty. Choose a new one.")
    return folder


def _template(
    name: str, optimizer: Any, loss: Any, sections: dict[str, Config], values: Mapping[str, Any]
) -> DictConfig:
    """The settings of `sweep=fair` for one optimizer, with the program's objects in their place."""
    choices = {"sweep": "fair", "optimizer": optimizer, "loss": loss, "decay": values.get("decay")}
    choices = {group: each for group, each in choices.items() if isinstance(each, str)}
    for group, choice in choices.items():
        known = sorted(path.stem for path in (conf_dir() / group).glob("*.yaml"))
        if choice not in known:
            raise UserError(f"{group}={choice} is not a choice. There are: {', '.join(known)}.")
    with _own_hydra():
        cfg = hydra.compose("config", [f"{group}={each}" for group, each in choices.items()])
    OmegaConf.set_struct(cfg, False)
    for group, section in sections.items():
        cfg[group] = map_texts(section, literal)
    if not isinstance(optimizer, str):
        target = Target("optimizer", {"_target_": name}, optimizer)
        section = map_texts(_section(optimizer), literal)
        cfg.optimizer = {**section, "batch_size": target.keywords.get("batch_size", 32)}
        cfg.sweep.grids = {}  # those are for our optimizers, even if this one has such a name
        if (lr := _first_lr(target)) is not None:
            cfg.optimizer.lr = lr
    cfg.optimizer.name = literal(name)
    for key, value in values.items():
        if key != "decay":
            OmegaConf.update(cfg, key, map_texts(value, literal))
    return cfg


def _first_lr(target: Target) -> float | None:
    """Where the search starts. A wrapper such as SAM takes its `lr` among `**kwargs`."""
    if lr := target.parameters.get("lr"):
        return lr.default if isinstance(lr.default, int | float) else 1e-3
    with contextlib.suppress(Exception), rewinding_randomness(()):  # it may well have none
        built = target.callable([nn.Parameter(torch.ones(2, 2))], lr=0.125)
        if built.param_groups[0]["lr"] == 0.125:
            return target.keywords.get("lr", 1e-3)
    return None


@contextlib.contextmanager
def _own_hydra() -> Iterator[None]:
    """The caller may be a Hydra application itself."""
    callers, GlobalHydra.instance().hydra = GlobalHydra.instance().hydra, None
    try:
        with hydra.initialize_config_dir(str(conf_dir()), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = callers
