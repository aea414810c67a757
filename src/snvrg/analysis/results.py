"""The runs below some folders, found and read."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from snvrg import environment
from snvrg.analysis.problem import RunResult
from snvrg.components import flatten_config
from snvrg.errors import UserError
from snvrg.runs.folder import JOB_FOLDERS, OUTDATED, RunFolder
from snvrg.runs.metrics import default_metric_of, metrics_of, read_metrics, read_table
from snvrg.runs.migrations import for_a_report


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
    stored, summary = for_a_report(folder.read_stored_config(), folder.read_summary() or {})
    config = flatten_config(environment.public(stored, hidden))
    rows = read_metrics(folder, summary)
    diagnostics = None
    if folder.diagnostics.exists():
        columns = ["grad_evals", "position", "estimator_error", "minibatch_error", "minibatch_size"]
        diagnostics = read_table(folder.diagnostics, columns)
    metrics, default_metric = metrics_of(folder), default_metric_of(folder)
    return RunResult(folder.path, config, summary, rows, diagnostics, metrics, default_metric)
