"""What a cell says: a number, as people and spreadsheets spell one, nothing, or some text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from snvrg.errors import UserError

MISSING = frozenset(
    ["", "?", "NA", "N/A", "n/a", "N/a", "#N/A", "#NV", "<NA>", "NaN", "nan", "NAN", "NULL", "null"]
)
TRUTHS = {"false": False, "true": True}
SPELLING = {"point": (".", ","), "comma": (",", ".")}  # the decimal mark, and the other one
_NUMBER = {
    name: re.compile(
        rf"[-+]?([1-9]\d{{0,2}}([{other} '’]\d{{3}})+|\d+|(?=[{mark}]\d))"
        rf"([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for name, (mark, other) in SPELLING.items()
}
_WITH_UNIT = re.compile(r"([-+]?)([$€£¥₹]) ?(.+)|(.+?) ?([$€£¥₹%])")


def tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return " ".join(cell.split())


def spelled(cell: object) -> str:
    """A value that a typed format holds is named as a CSV file would spell it."""
    cell = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else tidy(str(cell))


def quoted(cell: str) -> str:
    return repr(cell if len(cell) <= 60 else f"{cell[:60]}…")


def _split_unit(cell: str) -> tuple[str, str]:
    match = _WITH_UNIT.fullmatch(cell)
    if not match:
        return cell, ""
    return (match[1] + match[3], match[2]) if match[2] else (match[4], match[5])


def _marks(cell: str) -> list[str]:
    """The decimal marks with which it is a number."""
    bare = _split_unit(cell)[0]
    return [name for name, pattern in _NUMBER.items() if pattern.fullmatch(bare)]


def is_number(cell: str) -> bool:
    return bool(_marks(cell))


def numbers(cells: Sequence[str], decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's value, or NaN, and its unit: a currency's sign, "%" or nothing. 5% is 0.05."""
    (mark, other), units = SPELLING[decimal], np.full(len(cells), "")
    if re.fullmatch(rf"[-+\deE{mark}\n]+", text := "\n".join(cells)):
        with suppress(ValueError):  # as fast as Python can
            return np.array([float(x or "nan") for x in text.replace(mark, ".").split("\n")]), units
    values, plain = np.full(len(cells), np.nan), str.maketrans(mark, ".", f"{other} '’")
    for place, (bare, unit) in enumerate(map(_split_unit, cells)):
        if _NUMBER[decimal].fullmatch(bare):
            values[place], units[place] = float(bare.translate(plain)), unit
    return np.where(units == "%", values / 100, values), units


def usual_unit(units: np.ndarray) -> str:
    return next((str(unit) for unit, _ in Counter(units[units != ""]).most_common(1)), "")


def in_unit(values: np.ndarray, units: np.ndarray, unit: str) -> np.ndarray:
    """NaN for those in another. Among percentages, a bare number could mean two things."""
    is_bare = (units == "") & ((unit != "%") | (values == 0))
    return np.where((units == unit) | is_bare, values, np.nan)


def certain_mark(cells: Iterable[str]) -> str | None:
    """That of most numbers which can be read in only one way."""
    readings = (_marks(cell) for cell in cells if "," in cell or "." in cell)
    votes = Counter(islice((each[0] for each in readings if len(each) == 1), 5000))
    return votes.most_common(1)[0][0] if votes else None


def decimal_mark(source: object, cells: list[str], usual: str, known: bool = False) -> str | None:
    """`None` if no number has a mark. Unless the usual one is `known`, 1.234 may be refused."""
    if mark := certain_mark(cells):
        return mark
    unclear = [cell for cell in cells if ("," in cell or "." in cell) and is_number(cell)]
    if not known and (odd := [cell for cell in unclear if SPELLING[usual][1] in cell]):
        raise UserError(
            f"{source} has numbers such as {odd[0]}, which may be thousands or decimals. "
            "Set dataset.decimal=point or dataset.decimal=comma."
        )
    return usual if unclear else None


def texts_of_numbers(columns: Iterable[Any]) -> list[str]:
    """The different texts of these Series, but not of those that look like categories."""
    found = []
    for column in (each for each in columns if each.dtype.kind == "O"):
        texts = [tidy(cell) for cell in column.unique() if isinstance(cell, str)]
        words = sum(not (text in MISSING or is_number(text)) for text in texts[:1000])
        found += texts if not words or len(texts[:1000]) - words > max(10, words) else []
    return found


class Cells:
    """A Series, whose cells are texts as a file has them, or values that never were text.

    Attributes:
        values: its numbers, and NaN for the rest.
        units: of those, as `numbers` gives them.
    """

    def __init__(self, column: Any, decimal: str) -> None:
        self.column, self.has_text = column, column.dtype.kind not in "buif"
        if not self.has_text:
            self.values, self.units = column.to_numpy(np.float64, na_value=np.nan), np.array([""])
            self.missing = np.isnan(self.values)
            return
        codes, distinct, levels = self.levels
        values, units = numbers(levels, decimal)
        for place, (cell, level) in enumerate(zip(distinct, levels, strict=False)):
            if isinstance(cell, float | np.floating | Decimal) or level.lower() in TRUTHS:
                values[place] = TRUTHS.get(level.lower(), cell)
        self.values, self.units = values[codes], units[codes]
        self.missing = np.array([each in MISSING for each in levels])[codes]

    @cached_property
    def levels(self) -> tuple[np.ndarray, list[Any], list[str]]:
        """Each row's place among the different cells, those, and their names. −1 is empty."""
        codes, distinct = self.column.factorize()
        if self.column.dtype == np.float32:  # whose 0.1 is not float64's
            distinct = distinct.to_numpy().astype(str).astype(float)
        cells = distinct.tolist()
        return codes, cells, [*map(spelled, cells), ""]

    @property
    def words(self) -> np.ndarray:
        """Which rows have neither a number nor nothing."""
        return np.isnan(self.values) & ~self.missing

    def text(self, row: int) -> str:
        return "".join(map(spelled, self.column.iloc[[row]].dropna().tolist()))
