"""Where a text file's samples begin, and what its header is. Titles may stand above both."""

from collections import Counter
from functools import partial

import numpy as np

from snvrg.data.table.cells import MISSING, TRUTHS, is_number, numbers
from snvrg.data.table.schema import Schema
from snvrg.data.table.sheet import LABEL_NAMES
from snvrg.data.table.source import TableSettings
from snvrg.errors import UserError

Row = list[str]
Rows = dict[int, Row]  # the cells of a file's first lines that have any, by line number
Start = tuple[int, Row, list[str]]  # how many lines are above the samples, any header, and warnings


def filled(row: Row) -> int:
    return sum(map(bool, row))


def guess_start(path: object, rows: Rows, width: int, settings: TableSettings) -> Start:
    """For a training file, in which about `width` columns are filled."""
    line = next(n for n, row in rows.items() if 2 * filled(row) > width and not _is_title(n, rows))
    first, body = rows[line], [row for number, row in rows.items() if number > line]
    first = first if settings.header is False else _with_row_names(first, body)
    is_header, safe = (
        (settings.header, True) if settings.header is not None else _guess(first, body)
    )
    if settings.release == 1 and settings.header is None:
        is_header, safe = _first_releases_guess(first, body), True
    note = (
        f"In {path}, line {line} ({', '.join(first[:6])}) was taken for "
        f"{'the header' if is_header else 'a sample'}. Confirm or correct that with "
        "dataset.header=true or dataset.header=false."
    )
    above = [n for n in rows if n < line and len(rows[n]) == len(first) and _count_numbers(rows[n])]
    if above and settings.missing and not is_header:  # a sample may have many empty cells
        line, above = above[0], []
    notes = [f"Line {n} of {path} has numbers, and was skipped as a title." for n in above]
    return line - (not is_header), first if is_header else [], [note] * (not safe) + notes


def known_start(path: object, rows: Rows, schema: Schema, settings: TableSettings) -> Start:
    """For any other. Its samples are the lines that have values of the schema's kinds."""
    known = {name for each in schema.categories.values() for name in each} | (MISSING - {""})
    names, count = {n.casefold() for n in schema.columns if schema.header}, len(schema.columns)
    any_word_fits = not schema.header and len(schema.categories) == count
    skipped, has_ended = 0, False
    for line, row in rows.items():
        if names and names <= {cell.casefold() for cell in row}:
            return line, _with_row_names(row, [rows[n] for n in rows if n > line]), []
        values = [x for x in row if x in known or is_number(x) or x.lower() in TRUTHS]
        fitting, is_short = filled(row if any_word_fits else values), len(row) < len(schema.wanted)
        has_name = names & {x.casefold() for x in row if x not in known}
        has_ended |= bool(fitting) and not (has_name or is_short)
        if not has_ended and (filled(row) >= count or is_short or not schema.predicts):
            skipped = line
        if fitting >= count and not is_short:
            break
    note, above = partial("In {}, line {} was taken for {}.".format, path), rows.get(skipped, [])
    if filled(above) >= len(schema.wanted):
        return skipped, above, [note(skipped, "a header and not for a sample")]
    skipped = 0 if skipped == max(rows, default=0) else skipped  # if all are too short
    (line, row), *body = [each for each in rows.items() if each[0] > skipped] or [(0, [])]
    # pandas writes a frame's columns as 0, 1, 2 if they have no names.
    pandas = [{str(n) for n in range(max(count, filled(row)))}]
    pandas += [] if schema.header else [{str(int(name) - 1) for name in schema.columns}]
    if settings.header is False or sorted(filter(None, row)) not in map(sorted, pandas):
        return skipped, [], [note(skipped, "a title and not for a sample")] * bool(skipped)
    columns = zip(row, *(each for _, each in body), strict=False)
    differs = body and any(top and not any(map(str.isdecimal, below)) for top, *below in columns)
    if differs and filled(row) > 1:
        return line, row, [note(line, "the columns' numbers and not for a sample")]
    if schema.header and filled(row) > 2:
        raise UserError(f"In {path}, line {line} may be a sample or a header. Name the columns.")
    return skipped, [], [note(line, "a sample, though it counts up")]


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
    """The guess, and whether it is safe."""
    if _counts_the_columns(first, body):
        return True, False
    words = [
        (cell, Counter(row[i] for row in body if i < len(row)))
        for i, cell in enumerate(first)
        if cell not in MISSING and not is_number(cell)
    ]
    new = [(cell, below) for cell, below in words if cell not in below]
    above_numbers = any(set(map(is_number, below.keys() - MISSING)) == {True} for _, below in new)
    if not body or above_numbers or any(cell.lower() in LABEL_NAMES for cell, _ in new):
        return True, True
    if not _count_numbers(first):
        return 2 * len(new) > len(words), 2 * len(new) > len(words) or not new
    # Numbers above numbers say nothing. A word that never returns, where all others do, is a name.
    if len(new) == len(words) and any(min(below.values(), default=0) > 1 for _, below in new):
        return True, False
    return False, not (_is_a_scale(first) and not any(map(_is_a_scale, body[:3])))


def _first_releases_guess(first: Row, body: list[Row]) -> bool:
    usual = np.median([_count_numbers(row) for row in body] or [len(first)])
    count, named = _count_numbers(first), any(cell.lower() in LABEL_NAMES for cell in first)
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
