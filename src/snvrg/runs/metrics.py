"""A run's CSV files as DataFrames, and what their columns mean."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from snvrg import metrics
from snvrg.errors import Damaged, first_line
from snvrg.metrics import Metric
from snvrg.runs.folder import RunFolder

COUNTERS = ("epoch", "step", "grad_evals", "passes", "train_seconds")
_OF_SPLITS = ("train_loss", "val_", "test_")
_ADVICE = "If it was edited, resume the run to write it again."


def metrics_of(folder: RunFolder) -> dict[str, Metric]:
    """The metrics of which the run has values, or will have, in the order to show them."""
    record = folder.read_record()
    if not folder.metrics.exists():
        return metrics.recorded_in(record) or metrics.described(["train_loss"], record)
    table = read_table(folder.metrics, COUNTERS)
    recorded = metrics.recorded_in(record)
    columns = [name for name in table if name in recorded or table[name].notna().any()]
    return metrics.described(columns, record)


def default_metric_of(folder: RunFolder) -> str:
    """What `sweep.select_by=auto` means for this run. Without validation data it has no values."""
    recorded = folder.read_record().get("default_metric")
    if recorded:
        return str(recorded)
    weighted = (folder.read_summary() or {}).get("weighted_loss", False)
    return metrics.default_metric(metrics_of(folder), weighted)


def read_metrics(folder: RunFolder, summary: Mapping[str, Any] | None) -> pd.DataFrame:
    """A run without a `summary` may have no rows yet."""
    required = [*COUNTERS, "train_loss"]
    if not (summary or folder.metrics.exists()):
        return pd.DataFrame(columns=required, dtype=float)
    table = read_table(folder.metrics, required)
    if summary and summary["status"] in ("finished", "converged"):
        last_row = table.iloc[-1]
        for name in (name for name in table if name == "step" or name.startswith(_OF_SPLITS)):
            # A spreadsheet may have rounded it.
            if summary.get(name) and not math.isclose(last_row[name], summary[name], rel_tol=0.01):
                raise Damaged(f"{folder.metrics} lacks the run's last {name}. {_ADVICE}")
    return table


def read_table(path: Path, required: Sequence[str]) -> pd.DataFrame:
    try:
        cells = pd.read_csv(
            path, dtype=object, keep_default_na=False, na_values=[""], index_col=False
        )
        table = cells.astype(float)  # by Python, which keeps every digit
    except (OSError, ValueError) as error:
        raise Damaged(f"{path} cannot be read ({first_line(error)}). {_ADVICE}") from error
    table = table.dropna(how="all").rename(columns=str.strip)
    for name in required:
        if name not in table:
            raise Damaged(f"{path} has no column {name}. {_ADVICE}")
    counts = table["grad_evals"]
    if table.empty or counts.isna().any() or not counts.is_monotonic_increasing:
        raise Damaged(f"{path} has rows missing or out of order. {_ADVICE}")
    return table.replace([float("inf"), -float("inf")], float("nan"))
