"""Runs, groups and entries of tuning.json with chosen values, and no files."""

from pathlib import Path

import pandas as pd

from snvrg import metrics
from snvrg.analysis.problem import Group, Problem, RunResult
from snvrg.analysis.verdict import verdict

F1 = metrics.Metric("f1", "f1", higher_is_better=True)
COLUMNS = metrics.columns_for([metrics.ERROR, F1], ["val", "test"], [])


def run(name, seed, columns, settings=None, folder=None):
    """It has diverged if it has no columns. A step costs one gradient."""
    rows = pd.DataFrame(columns or {"train_loss": [9]})
    for column, default in {"train_loss": 9, "step": rows.index}.items():
        if column not in rows:
            rows[column] = default
    rows["grad_evals"] = rows["step"]
    names = {"optimizer.name": name, "model.name": "net", "dataset.name": "points"}
    config = names | {"seed": seed, "provenance": []} | (settings or {})
    summary = {"status": "finished" if columns else "diverged", "data_fingerprint": "abc"}
    path = Path(folder or f"{name}{seed}")
    return RunResult(path, config, summary, rows, None, COLUMNS, metrics.default_metric(rows))


def group(name, *seeds, settings=None):
    """Each seed is its columns."""
    return Group(name, [run(name, seed, each, settings) for seed, each in enumerate(seeds)])


def entry(*runs, **more):
    return {"runs": runs, "paths": set(map(Path, runs)), "winner": {"lr": 0.1}, **more}


def said(*groups, selections=()):
    return verdict(Problem("problem", groups, []), selections)
