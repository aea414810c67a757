"""`compare`: its arguments, as a tuning sweep."""

import os
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf
from torch import nn

from snvrg.analysis.report import check_place
from snvrg.comparison.jobs import Composer, section_of
from snvrg.comparison.outcome import Comparison, comparison_of, report_on
from snvrg.comparison.temporary import TemporaryFolder
from snvrg.components import flatten_config, validate
from snvrg.errors import UserError
from snvrg.interpolation import spelled
from snvrg.optim.isolation import rewinding_randomness
from snvrg.runs.folder import stored_jobs
from snvrg.sweeps.contestant import Job
from snvrg.sweeps.sweep import Sweep
from snvrg.sweeps.tuning import USUAL_SEEDS, Tuning

Budgets = float | Sequence[float] | None

_ARGUMENTS = {
    "output_dir": "output_dir",
    "sweep.grids": "grids",
    "sweep.optimizers": "optimizers",
    "sweep.problems": "dataset",
    "sweep.seeds": "seeds",
}
"""The settings that `compare` takes from an argument of its own."""
_ONE_AT_A_TIME = threading.RLock()
"""Runs draw from torch's global generator, which all threads share."""


def compare(
    make_model: Callable[..., nn.Module],
    dataset: Any,
    optimizers: Sequence[Any] | Mapping[str, Any] = ("snvrg", "scsg", "sgd", "momentum", "adam"),
    passes: Budgets = None,
    *,
    seconds: Budgets = None,
    tokens: Budgets = None,
    loss: str | Callable[..., Any] = "auto",
    metrics: Mapping[str, Any] | None = None,
    baseline: str | None = None,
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
            With a list of budgets, each is tuned by itself, and the result has speed-ups.
        seconds: a budget in seconds of training, or a list of them, in place of `passes`.
        tokens: the same in the targets whose gradients are taken.
        loss: the name of one of ours, or a function of a batch's outputs and targets.
        metrics: by name, torchmetrics' objects or functions of a whole split's outputs and
            targets. `{"f1": ...}` gives `val_f1` and `test_f1`.
        baseline: the optimizer over which speed-ups are measured. By default it is the first.
        seeds: the fresh ones. With only one there is a single tuning, and no interval.
        grids: by an optimizer's name, the values to try for such settings as `weight_decay` or
            `decay.warmup`. Its step size and its batches are searched for, unless among those.
            One value under `decay` gives it a decay of its own.
        settings: any others of train.py, such as `{"dataset.num_workers": 2}`. `decay` may be a
            name, or a torch scheduler's class or a `functools.partial` of it.
        output_dir: the folder for the runs and the report. A call goes on from the runs that it
            finds there, if their objects and settings are the same. By default it is a temporary
            one, which goes when the result, its runs and its report's path have gone.

    Examples:
        >>> import torch
        >>> x = torch.randn(200, 2, generator=torch.Generator().manual_seed(0))
        >>> data = torch.utils.data.TensorDataset(x, (x[:, 0] > 0).long())
        >>> found = compare(lambda: nn.Linear(2, 2), data, ["sgd", "adam"], passes=1, seeds=[1])
        >>> sorted(found.table.index)
        ['adam', 'sgd']
    """
    named, settings = _named(optimizers), dict(settings or {})
    parts = {"model": make_model, "dataset": dataset, "loss": loss}
    parts |= {f"metrics.{name}": metric for name, metric in (metrics or {}).items()}
    if baseline is not None:
        settings["sweep.baseline"] = baseline
    budgets = _budgets({"passes": passes, "seconds": seconds, "tokens": tokens})
    with _ONE_AT_A_TIME, rewinding_randomness(()):
        composer = Composer(parts, named, settings)
        tuning = _tuning(composer.templates, named, grids or {}, seeds, settings)
        jobs = [[f"optimizer={name}", *each, *composer.fixed] for each in budgets for name in named]
        if output_dir is not None:
            return _compare_in(Path(output_dir).expanduser().absolute(), composer, tuning, jobs)
        temporary = TemporaryFolder()
        try:
            return _compare_in(temporary.path, composer, tuning, jobs, temporary.keeping)
        except BaseException:  # whose traceback would keep it
            temporary.remove()
            raise


def _compare_in(
    folder: Path,
    composer: Composer,
    tuning: Tuning,
    jobs: list[Job],
    keeping: Callable[[Path], Path] | None = None,
) -> Comparison:
    check_place(folder / "report")  # now, and not after days of training
    reuses = composer(jobs[0])[0]["reuse_outdated"] is True
    sweep = Sweep(folder, tuning, None, composer, reuse_outdated=reuses)
    plans = sweep.plan(jobs)
    composer.take_digests(*sweep.planner.settings_and_data(plans[0].base))
    if reuses:
        _take_for_the_same_problem(composer, folder)
    sweep.tune(plans, lines=False)
    if sweep.was_cut_short:
        raise KeyboardInterrupt
    report = report_on(folder)
    report.write(folder / "report")
    return comparison_of(folder, report, composer.of_runs, True, keeping)


def _take_for_the_same_problem(composer: Composer, folder: Path) -> None:
    """The report would give the stored runs and the new ones a verdict each."""
    for _, config in stored_jobs(folder):
        stored = config.get("digests", {})
        for digests in composer.digests.values():
            digests |= {
                part: stored[part] for part in ("model", "dataset", "loss") if part in stored
            }
        return


def _budgets(by_unit: Mapping[str, Budgets]) -> list[Job]:
    """Each budget's overrides. A job refuses those of two units."""
    jobs: list[Job] = [[]]
    for unit, given in by_unit.items():
        if given is None:
            continue
        amounts = np.atleast_1d(np.array(given, object)).tolist()
        if not amounts:
            raise UserError(f"{unit}=[] has no budget.")
        # 2 and 2.0 are one budget, whose runs a later call has to find.
        amounts = list(dict.fromkeys(map(_plain_number, amounts)))
        jobs = [[*job, f"{unit}={spelled(amount)}"] for job in jobs for amount in amounts]
    return jobs


def _plain_number(amount: Any) -> Any:
    if isinstance(amount, bool) or not isinstance(amount, Real):
        return amount
    number = float(amount)
    return int(number) if number.is_integer() else number


def _tuning(
    templates: dict[str, DictConfig],
    named: dict[str, Any],
    grids: Mapping[str, Any],
    seeds: Sequence[int],
    settings: Mapping[str, Any],
) -> Tuning:
    """An optimizer that `grids` leaves out has the grid that its own template gives it."""
    unknown = grids.keys() - named.keys()
    if unknown:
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
        argument = _ARGUMENTS.get(".".join(key.split(".")[:2]))
        if argument:
            raise UserError(
                f"compare does not take settings[{key!r}]. Use its argument {argument}=."
            )


def _named(optimizers: Sequence[Any] | Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(optimizers, Mapping):
        return dict(optimizers)
    named = {
        each if isinstance(each, str) else section_of(each)["name"]: each for each in optimizers
    }
    if isinstance(optimizers, str) or not 0 < len(named) == len(optimizers):
        raise UserError("optimizers must be a list of different optimizers, or a dict by names.")
    return named
