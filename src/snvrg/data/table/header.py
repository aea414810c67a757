"""Where a text file's samples begin, and what its header is.

One rule serves training, testing and prediction. A table begins at its first full line, and any
lines above that are titles. That line is the header if it has a known name, or if it is unlike the
training samples. If it could be either, the user is asked. Wherever the training file is not the
one at hand, `known` is its schema.
"""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from snvrg.data.table.cells import MISSING, count_numbers, is_number, numbers, tidy
from snvrg.data.table.head import FirstLines, Row, filled, is_markup
from snvrg.data.table.schema import Schema
from snvrg.data.table.sheet import names_a_label
from snvrg.errors import UserError


class Start(NamedTuple):
    """How many lines are above the samples, and the header, which is empty if there is none."""

    skipped: int
    header: Row


def start_of(head: FirstLines, has_header: bool | None, known: Schema | None) -> Start:
    """`has_header` is the user's setting, which is about the training file."""
    line = first_line(head, known)
    if line is None:
        return Start(0, [])
    first, body = head.rows[line], head.body_below(line)
    is_header = None if known else has_header
    if is_header is None:
        is_header = _is_header(first, body, known)
    if is_header is None and has_header is not False:
        raise _header_or_sample(head, line, known)

    in_a_comment = [] if has_header is False else _commented_header(head, line, known)
    if in_a_comment and has_header and not known and all(map(is_number, first)):
        is_header = False  # the setting means the comment
    if not is_header:
        return Start(_last_title(head, line, known), in_a_comment)
    is_underlined = line < len(head.lines) and is_markup(head.lines[line], comments=False)
    return Start(line + 1 if is_underlined else line, _with_row_names(first, body))


def first_line(head: FirstLines, known: Schema | None = None) -> int | None:
    """The one that names all known features, or else the first that is over half full."""
    if known:
        for line, row in head.rows.items():
            if known.is_named_in(row):
                return line
            if len(row) >= len(known.wanted) and known.count_values(row) >= len(known.columns):
                break
    least, width = len(known.wanted) if known else 0, len(head.used_columns)
    for line, row in head.rows.items():
        if len(row) >= least and 2 * filled(row) > width and not _is_title(head, line):
            return line
    return min(head.rows, default=None)


def _is_title(head: FirstLines, line: int) -> bool:
    """Whether a fuller row of words follows it."""
    after = next((row for number, row in head.rows.items() if number > line), None)
    return bool(after and not count_numbers(after) and filled(after) > filled(head.rows[line]))


def _last_title(head: FirstLines, first_full: int, known: Schema | None) -> int:
    """The last line above a table without a header. Its first samples may be nearly empty."""
    predicts = bool(known and known.predicts)
    last = 0
    for line, text in enumerate(head.lines[: first_full - 1], 1):
        row = head.rows.get(line)
        if row is None:
            if is_markup(text):
                last = line
            continue
        has_value = known.count_values(row) if known else count_numbers(row)
        if len(row) == len(head.rows[first_full]) and (has_value or predicts):
            break
        if known and predicts and (has_value or known.categories):  # it may need an answer
            raise _header_or_sample(head, line, known)
        last = line
    return last


def _header_or_sample(head: FirstLines, line: int, known: Schema | None) -> UserError:
    shown = ", ".join(head.rows[line][:6])[:200]
    advice = "Say which with dataset.header=true or dataset.header=false."
    if known:
        advice = "Remove it if it is no sample. Otherwise name the columns as in training."
    return UserError(
        f"In {head.path}, line {line} may be a sample, or a heading ({shown}). {advice}"
    )


def _is_header(first: Row, body: list[Row], known: Schema | None) -> bool | None:
    """`None` if it could as well be a sample."""
    first = _with_row_names(first, body)
    if _has_a_known_name(first, body, known):
        return True
    if _numbers_the_columns(first, body, known):
        return True if len(first) >= 10 or _has_odd_numbers(first, body) else None
    return _is_unlike_the_schema(first, known) if known else _is_unlike_the_body(first, body)


def _has_a_known_name(row: Row, body: list[Row], known: Schema | None) -> bool:
    """Before training, only the usual names of a label are known."""
    if known:
        names = [x for x in row if x.casefold() in known.names and x not in known.known_texts]
        is_whole = filled(row) >= len(known.columns) or len(names) == filled(row)
        return known.is_named_in(row) or (bool(names) and is_whole)
    return any(map(names_a_label, _new_words(row, body).values()))


def _numbers_the_columns(first: Row, body: list[Row], known: Schema | None) -> bool:
    """Whether it is 0, 1, 2, as pandas writes above a frame without names."""
    if not known:
        return counts_up(first, body)
    cells = [cell for cell in first if cell]
    numberings = [[str(n) for n in range(max(len(known.columns), len(cells)))]]
    if not known.header:
        numberings.append([str(int(name) - 1) for name in known.columns])
    is_shuffled = sorted(cells) in map(sorted, numberings) and _has_odd_numbers(first, body)
    return cells in numberings or is_shuffled


def counts_up(first: Row, body: list[Row]) -> bool:
    """From 0 or 1, apart from at most one cell that no sample has."""
    digits = [int(cell) for cell in first if cell.isascii() and cell.isdigit()]
    if len(digits) < max(3, len(first) - 1):
        return False
    if digits not in (list(range(len(digits))), list(range(1, len(digits) + 1))):
        return False
    others = set(first) - set(map(str, digits))
    return not any(cell in others for row in body for cell in row)


def _is_unlike_the_schema(first: Row, known: Schema) -> bool | None:
    any_word_fits = not known.header and len(known.categories) == len(known.columns)
    if any_word_fits or known.count_values(first) or filled(first) < len(known.wanted):
        return False
    names = [cell for cell in first if cell]
    are_names = len(set(names)) == len(names) and all(map(_has_letters, names))
    return True if known.header or are_names else None


def _is_unlike_the_body(first: Row, body: list[Row]) -> bool | None:
    if not body:
        return True
    words, new = _words(first), _new_words(first, body)
    samples = [row for row in body if row != first]  # a header may be repeated
    is_above_numbers = any(_has_only_numbers(samples, place) for place in words)

    if not count_numbers(first):
        if is_above_numbers or 2 * len(new) > len(words):
            return True
        return None if new else False

    if is_above_numbers:  # beside numbers, a word may also be a slip or the mark of a gap
        are_names = new == words and all(map(_has_letters, words.values()))
        return True if are_names and (_has_no_fractions(first) or _is_a_scale(first)) else None

    if new == words and any(_repeats_each_cell(body, place) for place in words):
        return True if _has_odd_numbers(first, body) else None
    return None if _is_a_scale(first) and not any(map(_is_a_scale, body[:3])) else False


def _commented_header(head: FirstLines, below: int, known: Schema | None) -> Row:
    """NumPy's `savetxt` writes the names as a comment above the samples."""
    widths = len(head.rows[below]), head.used_columns[-1] + 1
    comments = [line[2:].strip() for line in head.lines[: below - 1] if line.startswith("# ")]
    found = []
    for comment in reversed(comments):
        for separator in (re.escape(head.delimiter), r"\s*[,;]\s*", r"\s+"):
            names = [tidy(name).strip('"') for name in re.split(separator, comment)]
            are_distinct = all(names) and len(set(names)) == len(names)
            if are_distinct and len(names) in widths and not count_numbers(names):
                found.append(names)
    for names in found:
        if _has_a_known_name(names, [], known):
            return names
    return found[0] if found and not known else []


def _with_row_names(header: Row, body: list[Row]) -> Row:
    """R's `write.table` starts each row but the header with a name of its own."""
    are_longer = all(len(row) == len(header) + 1 and row[-1] for row in body)
    are_named = len(body) > 1 and len({row[0] for row in body}) == len(body)
    if are_longer and are_named and all(header) and not count_numbers(header):
        return ["", *header]
    return header


def _words(row: Row) -> dict[int, str]:
    """By their places."""
    return {i: cell for i, cell in enumerate(row) if cell not in MISSING and not is_number(cell)}


def _new_words(first: Row, body: list[Row]) -> dict[int, str]:
    """Those that do not return in their columns."""
    return {i: word for i, word in _words(first).items() if word not in _column(body, i)}


def _column(rows: list[Row], place: int) -> list[str]:
    return [row[place] for row in rows if place < len(row)]


def _repeats_each_cell(rows: list[Row], place: int) -> bool:
    return min(Counter(_column(rows, place)).values(), default=0) > 1


def _has_only_numbers(rows: list[Row], place: int) -> bool:
    cells = set(_column(rows, place)) - MISSING
    return bool(cells) and all(map(is_number, cells))


def _has_letters(cell: str) -> bool:
    return any(map(str.isalpha, cell))


def _has_no_fractions(row: Row) -> bool:
    return all(cell.isdecimal() for cell in row if is_number(cell))


def _has_odd_numbers(first: Row, body: list[Row]) -> bool:
    """Whether its numbers are all whole, and one of them stands above a column that has none."""
    if not _has_no_fractions(first):
        return False
    for place, cell in enumerate(first):
        below = set(_column(body, place)) - MISSING
        if is_number(cell) and below and not any(x.lstrip("-").isdecimal() for x in below):
            return True
    return False


def _is_a_scale(row: Row) -> bool:
    """Equal steps, as of years or wavelengths, apart from one end."""
    values = numbers(row, "point")[0]
    steps = (np.diff(part) for part in (values[1:], values[:-1]) if len(part) >= 3)
    return any(each[0] != 0 and np.allclose(each, each[0]) for each in steps)
