"""Where a text file's samples begin, and what its header is. Titles may stand above both."""

import re
from collections import Counter

import numpy as np

from snvrg.data.table.cells import MISSING, TRUTHS, is_number, numbers, tidy
from snvrg.data.table.schema import Schema
from snvrg.data.table.sheet import names_a_label
from snvrg.data.table.source import TableSettings
from snvrg.errors import UserError

Row = list[str]
Rows = dict[int, Row]  # the cells of a file's first lines that have any, by line number
Start = tuple[int, Row]  # how many lines are above the samples, and any header


def filled(row: Row) -> int:
    return sum(map(bool, row))


def guess_start(path: object, rows: Rows, width: int, settings: TableSettings) -> Start:
    """For a training file, in which about `width` columns are filled."""
    line = next(n for n, row in rows.items() if 2 * filled(row) > width and not _is_title(n, rows))
    first, body = rows[line], [row for number, row in rows.items() if number > line]
    first = first if settings.header is False else _with_row_names(first, body)
    is_header = settings.header
    if is_header is None and settings.release == 1:
        is_header = _first_releases_guess(first, body)
    elif is_header is None:
        is_header, is_sure = _guess(first, body)
        if not is_sure and not settings.release:
            raise UserError(
                f"In {path}, line {line} ({', '.join(first[:6])[:200]}) may be the header or a "
                "sample. Say which with dataset.header=true or dataset.header=false."
            )
    if is_header:
        return line, first
    # A sample may have many empty cells.
    above = [n for n in rows if n < line and len(rows[n]) == len(first) and _count_numbers(rows[n])]
    return min(above, default=line) - 1, []


def commented_header(lines: list[str], delimiter: str, width: int) -> Row:
    """NumPy's `savetxt` writes the names as a comment, in these lines above the samples."""
    found = []
    for comment in (line[2:] for line in reversed(lines) if line.startswith("# ")):
        for separator in (re.escape(delimiter), r"\s*[,;]\s*", r"\s+"):
            names = [tidy(name).strip('"') for name in re.split(separator, comment.strip())]
            if filled(names) == len(set(names)) == len(names) == width and not _count_numbers(
                names
            ):
                found.append(names)
    return max(found, key=lambda names: any(map(names_a_label, names)), default=[])


def known_start(path: object, rows: Rows, schema: Schema, settings: TableSettings) -> Start:
    """For any other. Its samples are the lines that have values of the schema's kinds."""
    known = {name for each in schema.categories.values() for name in each} | (MISSING - {""})
    names, count = {n.casefold() for n in schema.columns if schema.header}, len(schema.columns)
    any_word_fits = not schema.header and len(schema.categories) == count
    skipped, has_ended = 0, False
    for line, row in rows.items():
        if names and names <= {cell.casefold() for cell in row}:
            return line, _with_row_names(row, [rows[n] for n in rows if n > line])
        values = [x for x in row if x in known or is_number(x) or x.lower() in TRUTHS]
        fitting, is_short = filled(row if any_word_fits else values), len(row) < len(schema.wanted)
        has_name = names & {x.casefold() for x in row if x not in known}
        has_ended |= bool(fitting) and not (has_name or is_short)
        if not has_ended and (filled(row) >= count or is_short or not schema.predicts):
            skipped = line
        if fitting >= count and not is_short:
            break
    above = rows.get(skipped, [])
    is_header = filled(above) >= len(schema.wanted)
    if not is_header and skipped == max(rows, default=0):  # all are too short
        skipped = 0
    if schema.predicts and not (is_header and (schema.header or _are_names(above))):
        for line in (n for n in rows if n <= skipped):  # no row may go without an answer
            if is_header or schema.categories or _count_numbers(rows[line]):
                raise _ambiguous(path, line, "a heading")
    if is_header:
        return skipped, above
    (line, row), *body = [each for each in rows.items() if each[0] > skipped] or [(0, [])]
    # pandas writes a frame's columns as 0, 1, 2 if they have no names.
    pandas = [[str(n) for n in range(max(count, filled(row)))]]
    if not schema.header:
        pandas.append([str(int(name) - 1) for name in schema.columns])
    cells = list(filter(None, row))
    if settings.header is False or sorted(cells) not in map(sorted, pandas):
        return skipped, []
    if len(cells) > 1 and _is_unlike(row, [each for _, each in body]):
        return line, row
    if cells in pandas and (schema.predicts or schema.header):
        raise _ambiguous(path, line, "the columns' numbers")
    return skipped, []


def _are_names(row: Row) -> bool:
    return len(set(filter(None, row))) == filled(row) and all(map(_has_letters, filter(None, row)))


def _has_letters(cell: str) -> bool:
    return any(map(str.isalpha, cell))


def _ambiguous(path: object, line: int, other: str) -> UserError:
    return UserError(
        f"In {path}, line {line} may be a sample, or {other}. Remove it if it is no sample. "
        "Otherwise name the columns as in training, or predict from an array."
    )


def _is_title(number: int, rows: Rows) -> bool:
    """Text above the header: it is not data, and neither is the wider row after it."""
    after = next((row for n, row in rows.items() if n > number), None)
    return after is not None and not _count_numbers(after) and filled(after) > filled(rows[number])


def _with_row_names(header: list[str], body: list[Row]) -> list[str]:
    """R's `write.table` starts each row but the header with a name of its own."""
    longer = all(len(row) == len(header) + 1 and row[-1] for row in body)
    named = len({row[0] for row in body}) == len(body) > 1
    lacks_one = longer and named and all(header) and not _count_numbers(header)
    return ["", *header] if lacks_one else header


def _count_numbers(row: Row) -> int:
    return sum(map(is_number, row))


def _guess(first: Row, body: list[Row]) -> tuple[bool, bool]:
    """Whether the first row is a header, and whether that is sure."""
    if _counts_the_columns(first, body):
        return True, len(first) >= 10 or _is_unlike(first, body)
    others = [row for row in body if row != first and filled(row) > 1]  # a header may be repeated
    words = [(i, x) for i, x in enumerate(first) if x not in MISSING and not is_number(x)]
    below = {i: Counter(row[i] for row in body if i < len(row)) for i, _ in words}
    new = [(i, cell) for i, cell in words if cell not in below[i]]
    if not body or any(names_a_label(cell) for _, cell in new):
        return True, True
    if any(_has_only_numbers(others, i) for i, _ in words):
        # Beside numbers like those below, a word may be a slip or the mark of a missing value.
        are_names = len(new) == len(words) and all(_has_letters(cell) for _, cell in words)
        are_whole = all(cell.isdecimal() for cell in first if is_number(cell))
        return True, not _count_numbers(first) or (are_names and (are_whole or _is_a_scale(first)))
    if not _count_numbers(first):
        return 2 * len(new) > len(words), 2 * len(new) > len(words) or not new
    # Numbers above numbers say nothing. A word that never returns, where all others do, is a name.
    if len(new) == len(words) and any(min(below[i].values(), default=0) > 1 for i, _ in new):
        return True, _is_unlike(first, body)
    return False, not (_is_a_scale(first) and not any(map(_is_a_scale, body[:3])))


def _has_only_numbers(rows: list[Row], place: int) -> bool:
    cells = {row[place] for row in rows if place < len(row)} - MISSING
    return bool(cells) and all(map(is_number, cells))


def _is_unlike(first: Row, body: list[Row]) -> bool:
    """Whether its numbers are all whole, and one of them stands above a column that has none."""
    places = [i for i, cell in enumerate(first) if is_number(cell)]
    if not all(first[i].isdecimal() for i in places):
        return False
    columns = ([row[i] for row in body if i < len(row) and row[i] not in MISSING] for i in places)
    return any(each and not any(x.lstrip("-").isdecimal() for x in each) for each in columns)


def _first_releases_guess(first: Row, body: list[Row]) -> bool:
    usual = np.median([_count_numbers(row) for row in body] or [len(first)])
    count, named = _count_numbers(first), any(map(names_a_label, first))
    return _counts_the_columns(first, body) or count == 0 or 2 * count < usual or named


def _counts_the_columns(first: Row, body: list[Row]) -> bool:
    digits = [int(cell) for cell in first if cell.isascii() and cell.isdigit()]
    counts = list(range(len(digits) + 1))
    counting = len(digits) >= max(3, len(first) - 1) and digits in (counts[:-1], counts[1:])
    if not counting or len(digits) == len(first):
        return counting
    return not set(first) - set(map(str, digits)) <= {cell for row in body for cell in row}


def _is_a_scale(row: Row) -> bool:
    """Equal steps, as of years or wavelengths, apart from one end."""
    values = numbers(row, "point")[0]
    steps = (np.diff(part) for part in (values[1:], values[:-1]) if len(part) >= 3)
    return any(each[0] != 0 and np.allclose(each, each[0]) for each in steps)
