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
        # A run writes no other mark for a missing value, so anything else is damage.
        table = pd.read_csv(
            path,
            dtype=float,
            keep_default_na=False,
            na_values=["", "nan"],
            index_col=False,
            float_precision="round_trip",
        )
    except (OSError, ValueError) as error:
        raise UserError(f"{path} cannot be read ({first_line(error)}). {advice}") from error
    table = table.dropna(how="all").rename(columns=str.strip)
    if missing := [name for name in required if name not in table]:
        raise UserError(f"{path} has no column {missing[0]}. {advice}")
    if (
        table.empty
        or table["grad_evals"].isna().any()
        or not table["grad_evals"].is_monotonic_increasing
    ):
        raise UserError(f"{path} has rows missing or out of order. {advice}")
    return table.replace([float("inf"), -float("inf")], float("nan"))
