"""What a CSV file's first lines tell: its delimiter, its header, and each column's place."""

from dataclasses import replace
from itertools import zip_longest
from statistics import mode
from typing import NamedTuple

from snvrg.data.table.cells import MISSING, is_number
from snvrg.data.table.head import FirstLines, Row, head_of
from snvrg.data.table.header import Start, start_of
from snvrg.data.table.schema import Schema
from snvrg.data.table.sheet import first_schema
from snvrg.data.table.source import TableSettings
from snvrg.data.table.text import TextFile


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
    head = head_of(file, settings, known)
    start = start_of(head, settings.header, known)
    return _known_layout(head, start, known) if known else _training_layout(head, start, settings)


def _training_layout(head: FirstLines, start: Start, settings: TableSettings) -> Layout:
    header, samples, used = start.header, head.rows_below(start.skipped), head.used_columns
    names = _names(header, samples)

    if header:
        kept = [place for place, title in enumerate(header) if title]
    elif settings.missing:  # a column within the table may be mostly empty
        kept = list(range(used[0], used[-1] + 1))
    else:
        kept = used
    kept_names = [names[place] for place in kept]
    last_column = [row[kept[-1]] for row in samples if kept[-1] < len(row)]
    ends_in_text = any(cell not in MISSING and not is_number(cell) for cell in last_column)
    schema, ignored = first_schema(head.path, names, kept_names, settings, ends_in_text)
    places = schema.by_name(head.path, names)

    expected = places.keys() | ignored
    if header:  # pandas and R write row numbers under an empty title
        expected.add(names[used[0]])
    strays = [place for place, name in enumerate(names) if name not in expected]
    last = max(place for place, name in enumerate(names) if name in expected)
    schema = replace(schema, titles=names[: last + 1], header=bool(header))
    return Layout(head.delimiter, start, samples, len(names), schema, places, strays)


def _known_layout(head: FirstLines, start: Start, schema: Schema) -> Layout:
    header = start.header
    samples = head.rows_below(start.skipped) or [[""] * len(schema.columns)]
    if not header:
        width = mode(map(len, samples))
        filled_places = [place for row in samples for place, cell in enumerate(row) if cell]
        filled_width = max(filled_places, default=width - 1) + 1
        places = schema.by_order(head.path, [width, min(width, filled_width)])
        return Layout(head.delimiter, start, samples, width, schema, places, [])

    names = _names(header, samples)
    label_is_untitled = schema.header and schema.label.isdecimal() and not schema.predicts
    places = schema.by_name(head.path, names if label_is_untitled else header)
    titles = set(schema.titles) if schema.header else set()
    last = max(place for place, title in enumerate(header) if title)
    strays = [place for place in range(last + 1, len(names)) if names[place] not in titles]
    return Layout(head.delimiter, start, samples, len(names), schema, places, strays)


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
