"""Where a text file's samples begin, and what its header is. Titles may stand above both.

The training file decides whether the columns have names. Any other file is held against that.
"""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from snvrg.data.table.cells import MISSING, TRUTHS, count_numbers, is_number, numbers, tidy
from snvrg.data.table.schema import Schema
from snvrg.data.table.sheet import names_a_label
from snvrg.errors import UserError

Row = list[str]
Rows = dict[int, Row]
"""The cells of a file's first lines that have any, by line number."""


class Start(NamedTuple):
    """How many lines are above the samples, and the header, which is empty if there is none."""

    skipped: int
    header: Row


def filled(row: Row) -> int:
    return sum(map(bool, row))


def rows_below(line: int, rows: Rows) -> list[Row]:
    return [row for number, row in rows.items() if number > line]


def used_columns(rows: Rows) -> list[int]:
    """The places of those that are filled at least half as often as the fullest."""
    counts = Counter(place for row in rows.values() for place, cell in enumerate(row) if cell)
    most = max(counts.values())
    return sorted(place for place, count in counts.items() if 2 * count >= most)


def first_full_line(rows: Rows) -> int:
    """That of the header, or else of a sample."""
    width = len(used_columns(rows))
    return next(n for n, row in rows.items() if 2 * filled(row) > width and not _is_title(n, rows))


def training_start(path: object, rows: Rows, has_header: bool | None) -> Start:
    """`has_header` is the user's setting."""
    line = first_full_line(rows)
    body = rows_below(line, rows)
    first = rows[line] if has_header is False else _with_row_names(rows[line], body)
    if has_header is None:
        has_header = _is_header(first, body)
    if has_header is None:
        raise UserError(
            f"In {path}, line {line} ({', '.join(first[:6])[:200]}) may be the header or a "
            "sample. Say which with dataset.header=true or dataset.header=false."
        )
    if has_header:
        return Start(line, first)
    for number, row in rows.items():  # an earlier sample may have many empty cells
        if number < line and len(row) == len(first) and count_numbers(row):
            return Start(number - 1, [])
    return Start(line - 1, [])


def _is_header(first: Row, body: list[Row]) -> bool | None:
    """`None` if it could as well be a sample."""
    if counts_the_columns(first, body):
        return True if len(first) >= 10 or _is_unlike(first, body) else None

    words = {i: cell for i, cell in enumerate(first) if cell not in MISSING and not is_number(cell)}
    below = {i: Counter(row[i] for row in body if i < len(row)) for i in words}
    new = {i: word for i, word in words.items() if word not in below[i]}
    all_are_new = len(new) == len(words)
    if not body or any(map(names_a_label, new.values())):
        return True

    samples = [row for row in body if row != first and filled(row) > 1]  # a header may be repeated
    if any(_has_only_numbers(samples, place) for place in words):
        if not count_numbers(first):
            return True
        # Beside numbers like those below, a word may be a slip or the mark of a missing value.
        are_names = all_are_new and all(map(_has_letters, words.values()))
        are_whole = all(cell.isdecimal() for cell in first if is_number(cell))
        return True if are_names and (are_whole or _is_a_scale(first)) else None

    if not count_numbers(first):
        if 2 * len(new) > len(words):
            return True
        return None if new else False

    # Numbers above numbers say nothing. A word that never returns, where all others do, is a name.
    if all_are_new and any(min(below[i].values(), default=0) > 1 for i in new):
        return True if _is_unlike(first, body) else None
    if _is_a_scale(first) and not any(map(_is_a_scale, body[:3])):
        return None
    return False


def known_start(path: object, rows: Rows, schema: Schema, has_header: bool | None) -> Start:
    """For a test file, or one to predict."""
    named = _line_with_the_names(rows, schema)
    if named is not None:
        return Start(named, _with_row_names(rows[named], rows_below(named, rows)))

    skipped = _last_line_of_the_heading(rows, schema)
    above = rows.get(skipped, [])
    is_header = filled(above) >= len(schema.wanted)
    if not is_header and skipped == max(rows, default=0):  # all rows are too short
        skipped = 0
    is_surely_header = is_header and (schema.header or _are_names(above))
    if schema.predicts and not is_surely_header:
        for line, row in rows.items():  # no sample may go without an answer
            if line <= skipped and (is_header or schema.categories or count_numbers(row)):
                raise _ambiguous(path, line, "a heading")
    if is_header:
        return Start(skipped, above)

    first = min((line for line in rows if line > skipped), default=None)
    if first is None or has_header is False:
        return Start(skipped, [])
    if _numbers_the_columns(path, first, rows, schema):
        return Start(first, rows[first])
    return Start(skipped, [])


def _line_with_the_names(rows: Rows, schema: Schema) -> int | None:
    """One that names all features, above the first whole sample."""
    names = _folded_names(schema)
    for line, row in rows.items():
        if names and names <= {cell.casefold() for cell in row}:
            return line
        if _is_a_whole_sample(row, schema):
            break
    return None


def _last_line_of_the_heading(rows: Rows, schema: Schema) -> int:
    """The heading ends above the first row that has a value of the schema's kinds, and no name."""
    names, last = _folded_names(schema), 0
    for line, row in rows.items():
        is_short = len(row) < len(schema.wanted)
        has_name = any(x.casefold() in names and x not in schema.known_texts for x in row)
        if _count_values(row, schema) and not (has_name or is_short):
            break
        may_be_a_sample = schema.predicts and not is_short and filled(row) < len(schema.columns)
        if not may_be_a_sample:
            last = line
        if _is_a_whole_sample(row, schema):
            break
    return last


def _folded_names(schema: Schema) -> set[str]:
    return {name.casefold() for name in schema.columns} if schema.header else set()


def _is_a_whole_sample(row: Row, schema: Schema) -> bool:
    return len(row) >= len(schema.wanted) and _count_values(row, schema) >= len(schema.columns)


def _count_values(row: Row, schema: Schema) -> int:
    """The cells that a sample could have."""
    any_word_fits = not schema.header and len(schema.categories) == len(schema.columns)
    if any_word_fits:
        return filled(row)
    return sum(x in schema.known_texts or is_number(x) or x.lower() in TRUTHS for x in row)


def _numbers_the_columns(path: object, line: int, rows: Rows, schema: Schema) -> bool:
    """Whether this line is 0, 1, 2, as pandas writes above a frame without names."""
    cells = [cell for cell in rows[line] if cell]
    numberings = [[str(n) for n in range(max(len(schema.columns), len(cells)))]]
    if not schema.header:
        numberings.append([str(int(name) - 1) for name in schema.columns])
    if sorted(cells) not in map(sorted, numberings):
        return False
    if len(cells) > 1 and _is_unlike(rows[line], rows_below(line, rows)):
        return True
    if cells in numberings and (schema.predicts or schema.header):
        raise _ambiguous(path, line, "the columns' numbers")
    return False


def _ambiguous(path: object, line: int, other: str) -> UserError:
    return UserError(
        f"In {path}, line {line} may be a sample, or {other}. Remove it if it is no sample. "
        "Otherwise name the columns as in training, or predict from an array."
    )


def commented_header(lines: list[str], delimiter: str, width: int) -> Row:
    """NumPy's `savetxt` writes the names as a comment, in these lines above the samples."""
    comments = [line[2:].strip() for line in reversed(lines) if line.startswith("# ")]
    found = []
    for comment in comments:
        for separator in (re.escape(delimiter), r"\s*[,;]\s*", r"\s+"):
            names = [tidy(name).strip('"') for name in re.split(separator, comment)]
            are_distinct = all(names) and len(set(names)) == len(names)
            if are_distinct and len(names) == width and not count_numbers(names):
                found.append(names)
    return max(found, key=lambda names: any(map(names_a_label, names)), default=[])


def counts_the_columns(first: Row, body: list[Row]) -> bool:
    """Whether it counts up from 0 or 1, apart from at most one cell that no sample has."""
    digits = [int(cell) for cell in first if cell.isascii() and cell.isdigit()]
    if len(digits) < max(3, len(first) - 1):
        return False
    if digits not in (list(range(len(digits))), list(range(1, len(digits) + 1))):
        return False
    if len(digits) == len(first):
        return True
    others = set(first) - set(map(str, digits))
    return not others <= {cell for row in body for cell in row}


def _are_names(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    return len(set(cells)) == len(cells) and all(map(_has_letters, cells))


def _has_letters(cell: str) -> bool:
    return any(map(str.isalpha, cell))


def _is_title(line: int, rows: Rows) -> bool:
    """Text above the header: it is not data, and neither is the wider row after it."""
    after = next((row for number, row in rows.items() if number > line), None)
    return after is not None and not count_numbers(after) and filled(after) > filled(rows[line])


def _with_row_names(header: Row, body: list[Row]) -> Row:
    """R's `write.table` starts each row but the header with a name of its own."""
    are_longer = all(len(row) == len(header) + 1 and row[-1] for row in body)
    are_named = len(body) > 1 and len({row[0] for row in body}) == len(body)
    if are_longer and are_named and all(header) and not count_numbers(header):
        return ["", *header]
    return header


def _column(rows: list[Row], place: int) -> set[str]:
    """Its different cells, apart from gaps."""
    return {row[place] for row in rows if place < len(row)} - MISSING


def _has_only_numbers(rows: list[Row], place: int) -> bool:
    cells = _column(rows, place)
    return bool(cells) and all(map(is_number, cells))


def _is_unlike(first: Row, body: list[Row]) -> bool:
    """Whether its numbers are all whole, and one of them stands above a column that has none."""
    places = [place for place, cell in enumerate(first) if is_number(cell)]
    if not all(first[place].isdecimal() for place in places):
        return False
    for place in places:
        cells = _column(body, place)
        if cells and not any(cell.lstrip("-").isdecimal() for cell in cells):
            return True
    return False


def _is_a_scale(row: Row) -> bool:
    """Equal steps, as of years or wavelengths, apart from one end."""
    values = numbers(row, "point")[0]
    steps = (np.diff(part) for part in (values[1:], values[:-1]) if len(part) >= 3)
    return any(each[0] != 0 and np.allclose(each, each[0]) for each in steps)
