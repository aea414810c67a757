"""The columns that `dataset.group_by` and `dataset.order_by` name, as numbers. A gap is NaN."""

import warnings
from typing import Any

import numpy as np

from snvrg.data.table.cells import Cells, folded
from snvrg.data.table.sheet import Sheet
from snvrg.errors import UserError


def groups_in(sheet: Sheet, name: str, test: Sheet | None) -> np.ndarray:
    """A number for each row's group. The test file must have other groups."""
    import pandas as pd

    groups = _group_names(sheet.cells[name])
    if test:
        cells = test.cells[name]
        shared = pd.Series(_group_names(cells)).isin(groups).to_numpy() & ~cells.missing
        if shared.any():
            raise UserError(
                f"dataset.group_by={name}: in {test.path}, {test.first(name, shared)}, as "
                f"{sheet.path} has. Keep each group in one file, or do without dataset.test_path."
            )
    return np.where(sheet.cells[name].missing, np.nan, pd.factorize(groups)[0])


def _group_names(cells: Cells) -> np.ndarray:
    codes, _, levels = cells.levels
    return np.array([folded(level) for level in levels], object)[codes]


def times_in(sheet: Sheet, name: str) -> np.ndarray:
    """A number for each row, which rises with the column's numbers or dates."""
    cells = sheet.cells[name]
    if not cells.words.any():
        return cells.values
    codes, _, levels = cells.levels
    readings = [_dates(levels, format="ISO8601")[codes]]
    if np.isnan(readings[0][~cells.missing]).any():
        readings += [_dates(levels, dayfirst=each)[codes] for each in (False, True)]
    unread = [np.isnan(times) & ~cells.missing for times in readings]
    whole = [times for times, rows in zip(readings, unread, strict=True) if not rows.any()]
    advice = "Write numbers, or dates such as 2024-01-31 or 2024-01-31 23:59."
    if not whole:
        wrong = cells.words if cells.words.mean() < 0.5 else min(unread, key=np.sum)
        raise UserError(
            f"dataset.order_by={name}: in {sheet.path}, {sheet.first(name, wrong)}, which is no "
            f"number or date like the others. {advice}"
        )
    differ = (whole[0] != whole[-1]) & ~cells.missing
    if differ.any():
        raise UserError(
            f"dataset.order_by={name}: in {sheet.path}, {sheet.first(name, differ)}, where either "
            f"the day or the month may come first. {advice}"
        )
    return np.where(cells.missing, np.nan, whole[0])


def _dates(texts: list[str], **spelling: Any) -> np.ndarray:
    """Each one's place in time, or NaN."""
    import pandas as pd

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the spelling was inferred
        dates = pd.to_datetime(pd.Series(texts), errors="coerce", utc=True, **spelling)
    return dates.rank(method="dense").to_numpy(float)
