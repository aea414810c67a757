"""What a cell says: a number, as people and spreadsheets spell one, nothing, or some text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from snvrg.errors import UserError

MISSING = frozenset(
    ["", "?", "NA", "N/A", "n/a", "N/a", "#N/A", "#NV", "<NA>", "NaN", "nan", "NAN", "NULL", "null"]
)
SPELLING = {"point": (".", ","), "comma": (",", ".")}  # the decimal mark, and the other one
_NUMBER = {
    name: re.compile(
        rf"[-+]?([1-9]\d{{0,2}}([{other} '’]\d{{3}})+|\d+|(?=[{mark}]\d))"
        rf"([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for name, (mark, other) in SPELLING.items()
}


def tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return " ".join(cell.split())


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def number(cell: str, decimal: str) -> float:
    """NaN if it is none."""
    if not _NUMBER[decimal].fullmatch(cell):
        return np.nan
    mark, other = SPELLING[decimal]
    return float(re.sub(f"[{other} '’]", "", cell).replace(mark, "."))


def decimal_mark(path: Path, cells: Sequence[str], delimiter: str) -> str | None:
    """`None` if no number has a mark."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    readings = [
        {name for name, pattern in _NUMBER.items() if pattern.fullmatch(cell)} for cell in marked
    ]
    if certain := Counter(next(iter(each)) for each in readings if len(each) == 1):
        return certain.most_common(1)[0][0]
    usual = "comma" if delimiter == ";" else "point"
    for cell, each in zip(marked, readings, strict=True):
        if each and SPELLING[usual][1] in cell:
            raise UserError(
                f"{path} has numbers such as {cell}, which may be thousands or decimals. "
                "Set dataset.decimal=point or dataset.decimal=comma."
            )
    return usual if any(readings) else None


@dataclass(frozen=True)
class Cells:
    """A column. `values` has its numbers, and NaN for the rest. Unless all are numbers or missing,
    `levels` has its different texts, and `codes` says which is in each row."""

    values: np.ndarray
    missing: np.ndarray
    levels: Sequence[str] = ()
    codes: Any = None

    @classmethod
    def of(cls, column: Any, decimal: str, as_text: bool = False) -> "Cells":
        if column.dtype.kind in "buif" and not as_text:
            values = column.to_numpy(np.float64, na_value=np.nan)
            return cls(values, np.isnan(values))
        codes, distinct = column.factorize()
        levels = [*map(_spelled, distinct), ""]  # an empty cell has the code −1
        truths = {"true": 1.0, "false": 0.0}
        values = np.array([truths.get(each.lower(), number(each, decimal)) for each in levels])
        missing = np.array([each in MISSING for each in levels])
        return cls(values[codes], missing[codes], levels, codes)

    @property
    def words(self) -> np.ndarray:
        """Which rows have neither a number nor nothing."""
        return np.isnan(self.values) & ~self.missing

    def text(self, row: int) -> str:
        if self.codes is not None:
            return self.levels[self.codes[row]]
        return "" if self.missing[row] else f"{self.values[row]:g}"


def _spelled(cell: object) -> str:
    """A category is the same whether a reader took it for text, an integer or a float."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else tidy(str(cell))
