"""What a cell says: a number, as people and spreadsheets spell one, nothing, or some text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence, Set
from contextlib import suppress
from decimal import Decimal
from functools import cache, cached_property
from statistics import mode
from typing import Any

import numpy as np

MISSING = frozenset(
    ["", "?", "NA", "N/A", "n/a", "N/a", "#N/A", "#NV", "<NA>", "NaN", "nan", "NAN", "NULL", "null"]
)
TRUTHS = {"false": False, "true": True}
SPELLING = {"point": (".", ","), "comma": (",", ".")}  # the decimal mark, and the other one
_UNIT = re.compile("[$€£¥₹%]")
NUMBER = {
    name: re.compile(
        r"(?:([-+]?[$€£¥₹] ?|[$€£¥₹] ?[-+])|[-+]?)"
        rf"([1-9]\d{{0,2}}([{other} '’]\d{{3}})+|\d+|(?=[{mark}]\d))([{mark}]\d*)?([eE][-+]?\d+)?"
        rf"(?(1)|( ?{_UNIT.pattern})?)"  # a unit may follow, unless a currency came first
    )
    for name, (mark, other) in SPELLING.items()
}


def tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return " ".join(cell.split())


def spelled(cell: object) -> str:
    """A value that a typed format holds is named as a CSV file would spell it."""
    cell = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else tidy(str(cell))


def plainly(cell: str) -> str:
    """pandas writes 2 as 2.0 in a column with gaps, and a spreadsheet writes True as TRUE."""
    return cell.lower() if cell.lower() in TRUTHS else re.sub(r"^(-?\d+)[.,]0$", r"\1", cell)


def folded(cell: str) -> str:
    """Without its case, its spaces, a comment's `# `, and a full stop that is no decimal point."""
    return re.sub(r"^# | |\.(?!\d)", "", plainly(cell).casefold())


def quoted(cell: str) -> str:
    return repr(cell if len(cell) <= 60 else f"{cell[:60]}…")


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in NUMBER.values())


def count_numbers(cells: Iterable[str]) -> int:
    return sum(map(is_number, cells))


def numbers(cells: Sequence[str], decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's value, or NaN, and its unit: a currency's sign, "%" or nothing. 5% is 0.05."""
    mark, other = SPELLING[decimal]
    units = np.full(len(cells), "")
    text = "\n".join(cells)
    if re.fullmatch(rf"[-+\deE{mark}\n]+", text):
        with suppress(ValueError):  # as fast as Python can
            return np.array([float(x or "nan") for x in text.replace(mark, ".").split("\n")]), units
    values = np.full(len(cells), np.nan)
    plain = str.maketrans(mark, ".", f"{other} '’$€£¥₹%")
    for place, cell in enumerate(cells):
        if NUMBER[decimal].fullmatch(cell):
            values[place] = float(cell.translate(plain))
            units[place] = "".join(_UNIT.findall(cell))
    return np.where(units == "%", values / 100, values), units


def usual_unit(units: np.ndarray) -> str:
    return str(mode(units[units != ""].tolist() or [""]))


def in_unit(values: np.ndarray, units: np.ndarray, unit: str) -> np.ndarray:
    """NaN for those in another. Among percentages, a bare number could mean two things."""
    fits = (units == unit) | ((units == "") & (unit != "%" or values == 0))
    return values if fits.all() else np.where(fits, values, np.nan)


@cache
def _numbers_among(gaps: frozenset[str], decimal: str) -> list[float]:
    values = numbers(sorted(gaps), decimal)[0]
    return values[~np.isnan(values)].tolist()


class Cells:
    """A Series, whose cells are texts as a file has them, or values that never were text.

    Attributes:
        values, units: as `numbers` gives them.
        missing, words: which rows have one of the `gaps`, and which have any other text.
    """

    def __init__(self, column: Any, decimal: str = "point", gaps: Set[str] = MISSING) -> None:
        self.column, self.decimal, self.gaps = column, decimal, gaps
        self.has_text = column.dtype.kind not in "buif"
        if self.has_text:
            codes, distinct, levels = self.levels
            values, units = numbers(levels, decimal)
            for place, (cell, level) in enumerate(zip(distinct, levels, strict=False)):
                if isinstance(cell, float | np.floating | Decimal) or level.lower() in TRUTHS:
                    values[place] = TRUTHS.get(level.lower(), cell)
            self.values = values[codes]
            self.units = units[codes] if any(units) else units[:1]
            self.missing = np.array([each in gaps for each in levels])[codes]
        else:
            self.values = column.to_numpy(np.float64, na_value=np.nan)
            self.units = np.array([""])
            self.missing = np.isnan(self.values)
        marks = _numbers_among(frozenset(gaps), decimal)
        if marks:  # -999.0 is -999
            self.missing = self.missing | np.isin(self.values, marks)
            self.values = np.where(self.missing, np.nan, self.values)
        self.words = np.isnan(self.values) & ~self.missing

    @cached_property
    def levels(self) -> tuple[np.ndarray, list[Any], list[str]]:
        """Each row's place among the different cells, those, and their names. −1 is empty."""
        codes, distinct = self.column.factorize()
        if self.column.dtype == np.float32:  # whose 0.1 is not float64's
            distinct = distinct.to_numpy().astype(str).astype(float)
        cells = distinct.tolist()
        return codes, cells, [*map(spelled, cells), ""]

    def counts(self) -> Counter[str]:
        """How many rows have each of the different cells, apart from gaps."""
        codes, _, levels = self.levels
        counts = Counter[str]()
        for level, count in zip(levels, np.bincount(codes[~self.missing]).tolist(), strict=False):
            counts[level] += count
        return +counts

    def counts_the_rows(self) -> bool:
        """Whether it has consecutive whole numbers, one for each row and in any order."""
        values = self.values
        if np.ptp(values) + 1 != len(values) or (values % 1).any() or any(self.units):
            return False
        return len(np.unique(values)) == len(values)

    def text(self, row: Any) -> str:
        return "".join(map(spelled, self.column.iloc[[row]].dropna().tolist()))
