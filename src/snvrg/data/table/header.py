"""Whether the first row of a table names its columns."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from snvrg.data.table.cells import MISSING, is_number, number
from snvrg.data.table.sheet import LABEL_NAMES

Row = Sequence[str]


def count_numbers(row: Row) -> int:
    return sum(map(is_number, row))


def guess_header(first: Row, body: Sequence[Row]) -> tuple[bool, bool]:
    """The guess, and whether it is safe."""
    if _counts_the_columns(first, body):
        return True, False
    words = [
        (cell, Counter(row[i] for row in body if i < len(row)))
        for i, cell in enumerate(first)
        if cell not in MISSING and not is_number(cell)
    ]
    new = [(cell, below) for cell, below in words if cell not in below]
    if not body or any(_is_numeric(below) or cell.lower() in LABEL_NAMES for cell, below in new):
        return True, True
    if not count_numbers(first):
        return 2 * len(new) > len(words), 2 * len(new) > len(words) or not new
    # Numbers above numbers say nothing. A word that never returns, where all others do, is a name.
    if len(new) == len(words) and any(min(below.values(), default=0) > 1 for _, below in new):
        return True, False
    return False, not (_is_a_scale(first) and not any(map(_is_a_scale, body[:3])))


def first_releases_guess(first: Row, body: Sequence[Row]) -> bool:
    usual = np.median([count_numbers(row) for row in body] or [len(first)])
    count, named = count_numbers(first), any(cell.lower() in LABEL_NAMES for cell in first)
    return _counts_the_columns(first, body) or count == 0 or 2 * count < usual or named


def _counts_the_columns(first: Row, body: Sequence[Row]) -> bool:
    digits = [int(cell) for cell in first if cell.isascii() and cell.isdigit()]
    counting = len(digits) >= max(3, len(first) - 1) and digits in (
        list(range(len(digits))),
        list(range(1, len(digits) + 1)),
    )
    if not counting or len(digits) == len(first):
        return counting
    return not set(first) - set(map(str, digits)) <= {cell for row in body for cell in row}


def _is_numeric(column: Counter[str]) -> bool:
    filled = [cell for cell in column if cell not in MISSING]
    return bool(filled) and all(map(is_number, filled))


def _is_a_scale(row: Row) -> bool:
    """Equal steps, as of years or wavelengths, apart from one end."""
    values = np.array([number(cell, "point") for cell in row])
    steps = (np.diff(part) for part in (values[1:], values[:-1]) if len(part) >= 3)
    return any(each[0] != 0 and np.allclose(each, each[0]) for each in steps)
