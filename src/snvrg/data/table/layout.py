"""What a CSV file's first lines tell: its delimiter, its header, and each column's place."""

import csv
from dataclasses import replace
from itertools import islice, zip_longest
from statistics import mode
from typing import NamedTuple

from snvrg.data.table import first_release
from snvrg.data.table.cells import MISSING, is_number, tidy
from snvrg.data.table.header import (
    Row,
    Rows,
    Start,
    commented_header,
    filled,
    known_start,
    rows_below,
    training_start,
    used_columns,
)
from snvrg.data.table.schema import Schema
from snvrg.data.table.sheet import first_schema
from snvrg.data.table.source import TableSettings
from snvrg.data.table.text import TextFile
from snvrg.errors import UserError

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
"""In order of preference: a comma or a space may be part of a number."""


class Layout(NamedTuple):
    """How to parse a file.

    Attributes:
        samples: the first ones, as cells.
        places: those of the columns to read.
        strays: the places of columns that must be empty.
    """

    delimiter: str
    start: Start
    samples: list[Row]
    width: int
    schema: Schema
    places: dict[str, int]
    strays: list[int]


def layout_of(file: TextFile, settings: TableSettings, known: Schema | None) -> Layout:
    """`known` is the training file's schema, if this is another file."""
    if known:
        delimiter, rows = _split_as_known(file, settings, known)
    else:
        delimiter, rows = _split(file, settings)
    # To whatever looks for the header, the user's marks are gaps like any other.
    marks = word_marks(settings)
    rows = {line: ["?" if cell in marks else cell for cell in row] for line, row in rows.items()}
    if known:
        return _known_layout(file, rows, delimiter, settings, known)
    return _training_layout(file, rows, delimiter, settings)


def word_marks(settings: TableSettings) -> set[str]:
    """The user's marks for a missing value that are no numbers."""
    return {tidy(mark) for mark in settings.missing_marks if not is_number(mark)}


def _split(file: TextFile, settings: TableSettings) -> tuple[str, Rows]:
    """By the first delimiter that gives most lines several filled cells."""
    for delimiter in _candidates(file, settings):
        rows = _rows(file, delimiter)
        if 2 * sum(filled(row) > 1 for row in rows.values()) > len(rows):
            return delimiter, rows
    raise _no_table(file)


def _split_as_known(file: TextFile, settings: TableSettings, schema: Schema) -> tuple[str, Rows]:
    """By one that shows the features' names, or else by the first that splits most lines."""
    own = DELIMITERS[settings.delimiter] if settings.delimiter else schema.delimiter or ","
    candidates = _candidates(file, settings)
    names = {name.casefold() for name in schema.columns}
    splits = {}
    for delimiter in dict.fromkeys([own, *candidates]):
        rows = _rows(file, delimiter)
        top = islice(rows.values(), 20)
        if schema.header and any(names <= set(map(str.casefold, row)) for row in top):
            return delimiter, rows
        splits[delimiter] = rows
    if len(schema.columns) == 1:  # whose cells may have any other delimiter in them
        return own, splits[own]
    for delimiter in candidates:
        rows = splits[delimiter]
        if 2 * sum(len(row) > 1 for row in rows.values()) > len(rows):
            return delimiter, rows
    raise _no_table(file)


def _candidates(file: TextFile, settings: TableSettings) -> list[str]:
    allowed = [DELIMITERS[settings.delimiter]] if settings.delimiter else DELIMITERS.values()
    return [delimiter for delimiter in allowed if any(delimiter in line for line in file.head)]


def _rows(file: TextFile, delimiter: str) -> Rows:
    """Without empty lines and comments."""
    rows = {}
    reader = csv.reader(file.head, delimiter=delimiter, skipinitialspace=True)
    limit = csv.field_size_limit(2**31 - 1)
    try:
        for cells in reader:
            row = [tidy(cell) for cell in cells]
            if any(row) and not file.head[reader.line_num - 1].startswith("# "):
                rows[reader.line_num] = row
    finally:
        csv.field_size_limit(limit)
    return rows


def _no_table(file: TextFile) -> UserError:
    return UserError(f"{file.path} is not a table of two or more columns (dataset.delimiter).")


def _training_layout(file: TextFile, rows: Rows, delimiter: str, settings: TableSettings) -> Layout:
    if settings.first_release:
        settings = first_release.with_header(settings, rows)
    used = used_columns(rows)
    start = _training_start(file, rows, delimiter, settings.header, used[-1] + 1)
    header, samples = start.header, rows_below(start.skipped, rows)
    names = _names(header, samples)

    if header:
        kept = [place for place, title in enumerate(header) if title]
    elif settings.missing:  # a column within the table may be mostly empty
        kept = list(range(used[0], used[-1] + 1))
    else:
        kept = used
    kept_names = [names[place] for place in kept]
    if settings.first_release:
        settings = first_release.with_label(settings, kept_names)
    last_column = [row[kept[-1]] for row in samples if kept[-1] < len(row)]
    ends_in_text = any(cell not in MISSING and not is_number(cell) for cell in last_column)
    schema, ignored = first_schema(file.path, names, kept_names, settings, ends_in_text)
    places = schema.by_name(file.path, names)

    expected = places.keys() | ignored
    if header:  # pandas and R write row numbers under an empty title
        expected.add(names[used[0]])
    strays = [place for place, name in enumerate(names) if name not in expected]
    last = max(place for place, name in enumerate(names) if name in expected)
    schema = replace(schema, titles=names[: last + 1], header=bool(header))
    return Layout(delimiter, start, samples, len(names), schema, places, strays)


def _training_start(
    file: TextFile, rows: Rows, delimiter: str, has_header: bool | None, width: int
) -> Start:
    """The names may also be in a comment above the samples."""
    start = training_start(file.path, rows, has_header)
    if has_header is None and not start.header:
        above = start.skipped
    elif has_header and all(map(is_number, start.header)):  # which is then the first sample
        above = start.skipped - 1
    else:
        return start
    commented = commented_header(file.head[:above], delimiter, width)
    return Start(above, commented) if commented else start


def _known_layout(
    file: TextFile, rows: Rows, delimiter: str, settings: TableSettings, schema: Schema
) -> Layout:
    skipped, header = known_start(file.path, rows, schema, settings.header)
    if not header:
        while skipped < len(file.head) and file.head[skipped].startswith("# "):
            skipped += 1
    samples = rows_below(skipped, rows) or [[""] * len(schema.columns)]
    width = mode(map(len, samples))
    if schema.header and not header:
        commented = commented_header(file.head[:skipped], delimiter, width)
        if set(map(str.casefold, commented)) & set(map(str.casefold, schema.columns)):
            header = commented
    start = Start(skipped, header)

    if not header:
        filled_places = [place for row in samples for place, cell in enumerate(row) if cell]
        filled_width = max(filled_places, default=width - 1) + 1
        places = schema.by_order(file.path, [width, min(width, filled_width)])
        return Layout(delimiter, start, samples, width, schema, places, [])

    names = _names(header, samples)
    label_is_untitled = schema.header and schema.label.isdecimal() and not schema.predicts
    places = schema.by_name(file.path, names if label_is_untitled else header)
    titles = set(schema.titles) if schema.header else set()
    last = max(place for place, title in enumerate(header) if title)
    strays = [place for place in range(last + 1, len(names)) if names[place] not in titles]
    return Layout(delimiter, start, samples, len(names), schema, places, strays)


def _names(header: Row, samples: list[Row]) -> list[str]:
    """A column without a title goes by its position."""
    taken, names = set(header), []
    for position, (title, *_) in enumerate(zip_longest(header, *samples), 1):
        if title:
            names.append(title)
        elif str(position) in taken:
            names.append(f"Unnamed: {position}")
        else:
            names.append(str(position))
    return names
