"""A run's CSV files as DataFrames."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from snvrg.data.table import Table
from snvrg.data.table.delimited import read_delimited
from snvrg.data.table.text import TextFile, unpacked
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
        table = _as_written(path, required)
    except (OSError, ValueError):
        try:
            table = _as_a_spreadsheet_saves_it(path, required)
        except UserError as error:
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


def _as_written(path: Path, required: Sequence[str]) -> pd.DataFrame:
    text = pd.read_csv(path, dtype=object, keep_default_na=False, na_values=[""], index_col=False)
    table = text.astype(float)  # by Python, which keeps every digit
    if not set(required) <= set(table):
        raise ValueError
    return table


def _as_a_spreadsheet_saves_it(path: Path, required: Sequence[str]) -> pd.DataFrame:
    sheet = read_delimited(TextFile(path, unpacked(path)), Table(path=path, header=True))
    columns = {}
    for name, cells in sheet.cells.items():
        if cells.words.any() and np.isnan(cells.values).all() and name.lower() not in required:
            continue  # someone's remarks
        # A run writes no other mark for a missing value, so anything else is damage.
        for row in np.flatnonzero(np.isnan(cells.values)).tolist():
            if cells.text(row).lower() not in ("", "nan", "inf", "-inf"):
                raise UserError(f"{sheet.place(row)} has {cells.text(row)!r} for {name}")
        columns[name.lower()] = cells.values
    return pd.DataFrame(columns)
