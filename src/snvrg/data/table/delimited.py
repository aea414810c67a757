"""CSV as people and spreadsheets write it. Where it could mean two things, it says so."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from io import BytesIO
from itertools import islice, takewhile, zip_longest
from statistics import mode
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from snvrg.data import files
from snvrg.data.table.cells import MISSING, SPELLING, certain_mark, is_number, marked_numbers, tidy
from snvrg.data.table.header import Rows, commented_header, filled, guess_start, known_start
from snvrg.data.table.schema import Schema
from snvrg.data.table.sheet import Sheet, first_schema, sheet_of
from snvrg.data.table.source import TableSettings
from snvrg.data.table.text import TextFile
from snvrg.errors import UserError, first_line

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
"""In order of preference: a comma or a space may be part of a number."""
_PLAIN, _NO_MARK = re.compile(r"(?!0\d)[-+\d.,eE]+"), "\x7f"


class _Layout(NamedTuple):
    """`places` are those of the columns to read, and `strays` of those that must be empty."""

    skipped: int
    width: int
    schema: Schema
    places: dict[str, int]
    strays: list[int]
    header: list[str]


def read_delimited(file: TextFile, settings: TableSettings, known: Schema | None = None) -> Sheet:
    """A column comes as numbers if all its cells are plain ones, and otherwise as their texts."""
    path, (delimiter, rows) = file.path, _split_cells(file, settings, known)
    # To whatever looks for the header, the user's marks are gaps like any other.
    marks = {tidy(mark) for mark in settings.missing_marks if not is_number(mark)}
    rows = {n: ["?" if cell in marks else cell for cell in row] for n, row in rows.items()}
    if known:
        layout = _known_layout(file, rows, delimiter, known, settings)
    else:
        layout = _layout(file, rows, delimiter, settings)
    skipped, width, schema, places, strays, header = layout
    lines = len(file.content) * len(file.head) / sum(len(line) + 1 for line in file.head)
    files.check_size(f"{path}, with about {lines:,.0f} rows of {width:,},", int(8 * lines * width))
    top = list(zip_longest(*(rows[n] for n in rows if n > skipped), [""] * width, fillvalue=""))
    numeric = [places[name] for name in schema.columns if name not in schema.categories]
    may_be_numeric = not (known or schema.label in schema.categories)
    label = [places[schema.label]] if may_be_numeric and settings.task != "classification" else []
    label = [place for place in label if _has_many_fractions(top[place])]
    mark: str | None = (
        settings.decimal
        or certain_mark(marked_numbers((top[place] for place in numeric), MISSING))
        or certain_mark(marked_numbers((top[place] for place in label), MISSING))
        or (schema.decimal if schema.delimiter == delimiter else None)
    )
    gaps = MISSING | marks if settings.missing else frozenset([""])
    plain = {i for i in numeric + label if all(map(_PLAIN.fullmatch, set(top[i][:20]) - gaps))}
    # Until the mark is known, a number with one stays text. So does a gap that is not expected.
    decimal = SPELLING[mark][0].replace(delimiter, _NO_MARK) if mark else _NO_MARK
    parse = partial(_parse, file, layout, delimiter, decimal=decimal, na_values=sorted(gaps))
    columns = parse(dtype=(texts := dict.fromkeys(set(places.values()) - plain, str)))
    if mixed := {i: str for i in plain if columns[i].dtype.kind not in "uif"}:
        columns = parse(dtype=texts | mixed)  # pandas types each block of rows by itself
    kept = _sample_rows(columns, header, schema.predicts)
    if not kept.any():
        raise UserError(f"{path} has no rows of data.")
    if not kept.all():
        columns = {place: column[kept] for place, column in columns.items()}
    found = {name: columns[place] for name, place in places.items()}
    for stray in (columns[place].dropna() for place in strays):
        if len(stray):
            where = f"{'sample' if schema.predicts else 'line'} {stray.index[0]}"
            raise UserError(f"{path}, {where}, has more cells than the table has columns.")
    schema = replace(schema, delimiter=delimiter, decimal=mark)
    usual = "comma" if delimiter == ";" else "point"
    return sheet_of(path, found, schema, settings, usual)._replace(unit="line")


def _sample_rows(columns: dict[int, Any], header: list[str], predicts: bool) -> np.ndarray:
    """All but a repeated header. Training also skips a title above that, and empty rows."""
    titles = {place: title for place, title in enumerate(header) if title}
    repeats = np.full(len(columns[0]), len(titles) > 1)
    for place, title in titles.items():
        if repeats.any():
            cells = columns[place]
            spellings = cells.dropna().unique() if cells.dtype.kind == "O" else []
            repeats &= cells.isin([x for x in spellings if tidy(str(x)) == title]).to_numpy()
    if predicts:
        return ~repeats
    counts = np.count_nonzero([column.notna().to_numpy() for column in columns.values()], axis=0)
    kept = np.flatnonzero(counts)
    before = kept[:-1][repeats[kept[1:]]]
    repeats[before[counts[before] == 1]] = True
    return (counts > 0) & ~repeats


def _has_many_fractions(cells: Iterable[str]) -> bool:
    """Too many for them to be the codes of classes."""
    return len({cell for cell in cells if not cell.lstrip("+-").isdigit()}) > 20


def _layout(file: TextFile, rows: Rows, delimiter: str, settings: TableSettings) -> _Layout:
    path = file.path
    counts = Counter(i for row in rows.values() for i, cell in enumerate(row) if cell)
    most = max(counts.values())
    used = sorted(i for i, count in counts.items() if 2 * count >= most)
    skipped, header = guess_start(path, rows, len(used), settings)
    # Above a line of numbers, `header=true` means the names in a comment.
    lacks_names = all(map(is_number, header)) if settings.header else not header
    if lacks_names and settings.header is not False and not settings.release:
        above = skipped - bool(header)
        commented = commented_header(file.head[:above], delimiter, used[-1] + 1)
        if commented:
            skipped, header = above, commented
    names = _names(header, body := [row for n, row in rows.items() if n > skipped])
    kept = [i for i, title in enumerate(header) if title] or used
    if not header and settings.missing:  # a column within the table may be mostly empty
        kept = list(range(used[0], used[-1] + 1))
    ends = (row[kept[-1]] for row in body if kept[-1] < len(row))
    in_text = any(cell not in MISSING and not is_number(cell) for cell in ends)
    schema, ignored = first_schema(path, names, [names[i] for i in kept], settings, in_text)
    places = schema.by_name(path, names)
    # pandas and R write row numbers under an empty title. Other untitled cells are strays.
    others = places.keys() | ignored | ({names[used[0]]} if header else set())
    strays = [place for place, name in enumerate(names) if name not in others]
    titles = names[: max(i for i, name in enumerate(names) if name in others) + 1]
    schema = replace(schema, titles=titles, header=bool(header))
    return _Layout(skipped, len(names), schema, places, strays, header)


def _known_layout(
    file: TextFile, rows: Rows, delimiter: str, schema: Schema, settings: TableSettings
) -> _Layout:
    path = file.path
    skipped, header = known_start(path, rows, schema, settings)
    if not header:
        skipped += len(list(takewhile(lambda line: line.startswith("# "), file.head[skipped:])))
    body = [row for n, row in rows.items() if n > skipped] or [[""] * len(schema.columns)]
    width = mode(map(len, body))
    if schema.header and not header:
        commented = commented_header(file.head[:skipped], delimiter, width)
        if {*map(str.casefold, commented)} & {*map(str.casefold, schema.columns)}:
            header = commented
    if header:
        names, titles = _names(header, body), set(schema.titles if schema.header else ())
        label_is_untitled = schema.header and schema.label.isdecimal() and not schema.predicts
        places = schema.by_name(path, names if label_is_untitled else header)
        end = max(i for i, title in enumerate(header) if title) + 1
        strays = [i for i in range(end, len(names)) if names[i] not in titles]
        return _Layout(skipped, len(names), schema, places, strays, header)
    last = max((i for row in body for i, cell in enumerate(row) if cell), default=width - 1)
    places = schema.by_order(path, [width, min(width, last + 1)])
    return _Layout(skipped, width, schema, places, [], [])


def _names(header: list[str], body: list[list[str]]) -> list[str]:
    """A column without a title goes by its position."""
    taken, titles = set(header), enumerate((each[0] for each in zip_longest(header, *body)), 1)
    return [title or (f"Unnamed: {n}" if str(n) in taken else str(n)) for n, title in titles]


def _parse(file: TextFile, layout: _Layout, delimiter: str, **options: Any) -> dict[int, Any]:
    """The columns by their places. The `options` are those of pandas."""
    skipped, predicts, stream = layout.skipped, layout.schema.predicts, BytesIO(file.content)
    if predicts and layout.width == 1:  # a blank line among the others is then an empty cell
        stream = BytesIO(file.content.rstrip())
    for _ in range(skipped):
        stream.readline()
    # Given the path, pandas reads on several threads.
    in_place = skipped <= 1 and file.head[0].count('"') % 2 == 0 and file.is_plain
    in_place = in_place and layout.width > 1
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)  # it would drop cells
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                file.path if in_place else stream,
                skiprows=skipped * in_place,
                compression=None,
                sep=r"\s+" if delimiter == " " else delimiter,
                names=range(layout.width),
                index_col=False,
                keep_default_na=False,
                skip_blank_lines=predicts and layout.width > 1,
                skipinitialspace=True,
                **options,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        unseen = 0 if in_place else skipped
        reason = re.sub(r"line (\d+)", lambda m: f"line {int(m[1]) + unseen}", first_line(error))
        raise UserError(f"{file.path} has uneven rows or an open quote ({reason}).") from error
    frame.index += 1 if predicts else skipped + 1
    return dict(frame.items())


def _split_cells(file: TextFile, settings: TableSettings, schema: Any) -> tuple[str, Rows]:
    """The delimiter that gives most lines several cells, and those lines' cells."""
    lines = file.head
    tried = [DELIMITERS[settings.delimiter]] if settings.delimiter else list(DELIMITERS.values())
    own = schema and (tried[0] if settings.delimiter else schema.delimiter or ",")
    tried.sort(key=lambda each: each != own)
    names = {name.casefold() for name in schema.columns} if schema and schema.header else set()
    found: dict[str, Rows] = {}
    for delimiter in (each for each in tried if each == own or any(each in x for x in lines)):
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        limit = csv.field_size_limit(2**31 - 1)
        try:
            rows = dict((reader.line_num, list(map(tidy, row))) for row in reader)  # noqa: C402
        finally:
            csv.field_size_limit(limit)
        rows = {n: row for n, row in rows.items() if any(row) and not lines[n - 1].startswith("# ")}
        if names and any(names <= {*map(str.casefold, row)} for row in islice(rows.values(), 20)):
            return delimiter, rows
        if schema and len(schema.columns) == 1:  # whose cells may have any other delimiter in them
            found |= {delimiter: rows} if delimiter == own else {}
        elif 2 * sum((len(r) if schema else filled(r)) > 1 for r in rows.values()) > len(rows):
            found[delimiter] = rows
        if found and not schema:
            break
    for delimiter in (each for each in DELIMITERS.values() if each in found):
        return delimiter, found[delimiter]
    raise UserError(f"{file.path} is not a table of two or more columns (dataset.delimiter).")
