"""What a table's columns suggest, against the way in which they were read."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from snvrg.data.table.cells import Cells
from snvrg.data.table.columns import Features
from snvrg.data.table.sheet import LABEL_NAMES, Sheet

_ID = re.compile(
    r"(?i:(^|[\W_])(id|uuid|key)$|^(index|idx|row|no\.?|nr\.?|unnamed: 0)$)|[a-z]I[Dd]$"
)


def about_the_label(sheet: Sheet) -> Iterator[str]:
    """For a label that was guessed."""
    names, label = sheet.features, sheet.label
    candidates = [name for name in names if name.lower() in LABEL_NAMES]
    if label.lower() not in (*LABEL_NAMES, "y"):
        first = next((name for name in names if not _ID.search(name)), None)
        candidates += [first] if first and _may_be_classes(sheet, first) else []
        candidates += [name for name in names if name.lower() == "y" and name != first]
    if candidates:
        yield (
            f"The label of {sheet.path} was taken to be column {_shown(label)}, but column "
            f"{' or '.join(map(_shown, candidates))} could be the label. Say which, as in "
            f"dataset.label={label} or dataset.label={candidates[0]}."
        )


def about_the_features(sheet: Sheet, features: Features) -> Iterator[str]:
    rows, ids = len(sheet.frame), []
    for name, column in zip(sheet.features, features.matrix.T, strict=True):
        if levels := features.categories.get(name):
            if len(levels) > min(100, max(10, rows / 2)):
                yield (
                    f"Column {_shown(name)} of {sheet.path} has {len(levels):,} different texts, "
                    f"such as {levels[0]!r}, and each became a feature. If they are ids, dates or "
                    "numbers with a unit, convert them, or leave them out with dataset.ignore."
                )
        elif _is_an_id(name, column[:rows]):
            ids.append(name)
    if ids:
        yield (
            f"Column {' and '.join(map(_shown, ids))} of {sheet.path} looks like an id, and is "
            "used as a feature, where it may give the label away. To leave it out, set "
            f"dataset.ignore=[{','.join(ids)}]."
        )


def _shown(name: str) -> str:
    return name if name.isdigit() else repr(name)


def _may_be_classes(sheet: Sheet, name: str) -> bool:
    column: Any = sheet.frame[name]
    values = Cells.of(column, sheet.decimal).values
    return 2 <= column.nunique() <= min(30, len(column) / 2) and not (values % 1 > 0).any()


def _is_an_id(name: str, values: np.ndarray) -> bool:
    if len(values) < 10 or (values[:1000] % 1).any():
        return False
    different = len(np.unique(values))
    counts_rows = different == len(values) == np.ptp(values) + 1
    return bool(counts_rows or (_ID.search(name) and 2 * different > len(values)))
