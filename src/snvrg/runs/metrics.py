"""A run's CSV files as DataFrames."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from snvrg.errors import UserError, first_line
from snvrg.runs.folder import RunFolder

COUNTERS = ("epoch", "step", "grad_evals", "passes", "train_seconds")


def read_metrics(folder: RunFolder, ended: bool) -> pd.DataFrame:
    """A run that has not ended may have no rows yet."""
    required = [*COUNTERS, "train_loss"]
    if folder.metrics.exists() or ended:
        return read_table(folder.metrics, required)
    return pd.DataFrame(columns=required, dtype=float)


def read_table(path: Path, required: Sequence[str]) -> pd.DataFrame:
    advice = "If it was edited, resume the run to write it again."
    try:
        cells = pd.read_csv(
            path, dtype=object, keep_default_na=False, na_values=[""], index_col=False
        )
        table = cells.astype(float)  # by Python, which keeps every digit
    except (OSError, ValueError) as error:
        raise UserError(f"{path} cannot be read ({first_line(error)}). {advice}") from error
    table = table.dropna(how="all").rename(columns=str.strip)
    for name in required:
        if name not in table:
            raise UserError(f"{path} has no column {name}. {advice}")
    counts = table["grad_evals"]
    if table.empty or counts.isna().any() or not counts.is_monotonic_increasing:
        raise UserError(f"{path} has rows missing or out of order. {advice}")
    return table.replace([float("inf"), -float("inf")], float("nan"))
