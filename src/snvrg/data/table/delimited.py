"""CSV as people and spreadsheets write it. Where it could mean two things, it says so."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from snvrg.data import files
from snvrg.data.table.cells import (
    MISSING,
    SPELLING,
    certain_mark,
    decimal_mark,
    is_number,
    texts_of_numbers,
    tidy,
)
from snvrg.data.table.header import Rows, Start, filled, guess_start, known_start
from snvrg.data.table.schema import Schema
from snvrg.data.table.sheet import ReadOptions, Sheet, first_schema
from snvrg.data.table.text import TextFile
from snvrg.errors import UserError, first_line

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
"""In order of preference: a comma or a space may be part of a number."""
_PLAIN = re.compile(r"(?!0\d)[-+\d.,eE]+")


class _Layout(NamedTuple):
    """`places` are those of the columns to read, and `strays` of those that must be empty."""

    start: Start
    width: int
    schema: Schema
    places: dict[str, int]
    strays: list[int]


def read_delimited(file: TextFile, options: ReadOptions) -> Sheet:
    """A column comes as numbers if all its cells are plain ones, and otherwise as their texts."""
    path, known = file.path, options.schema
    delimiter, rows = _split_cells(file, options)
    layout = _known_layout(path, rows, known, options) if known else _layout(path, rows, options)
    start, width, schema, places, strays = layout
    while known and file.head[start.skipped :][:1] and file.head[start.skipped].startswith("# "):
        layout = layout._replace(start=(start := start._replace(skipped=start.skipped + 1)))
    lines = file.size * len(file.head) / sum(len(line) + 1 for line in file.head)
    files.check_size(f"{path}, with about {lines:,.0f} rows of {width:,},", int(8 * lines * width))
    body = [row + [""] * (width - len(row)) for n, row in rows.items() if n > start.skipped]
    if not body and len(file.head) < 1000:
        raise UserError(f"{path} has no rows of data.")
    columns, mark = _typed_columns(file, layout, body, delimiter, options)
    for stray in (columns[place].notna() for place in strays):
        if stray.any():
            raise UserError(
                f"{path}, {options.unit} {stray.idxmax()}, has more cells than the table has "
                "columns. Correct it."
            )
    found = {name: columns[place] for name, place in places.items()}
    empty = np.full(len(columns[0]), not (options.predicts and options.expects_missing))
    for column in columns.values():
        empty &= empty.any() and column.isna().to_numpy()
    if empty.any():
        found = {name: column[~empty] for name, column in found.items()}
        if options.predicts:
            start.warnings.append(f"{path} has {empty.sum():,} empty rows, which were skipped.")
    if not len(found[schema.columns[0]]):
        raise UserError(f"{path} has no rows of data.")
    schema = replace(schema, delimiter=delimiter, decimal=mark)
    return Sheet(path, found, schema, options.unit, start.warnings)


def _typed_columns(
    file: TextFile, layout: _Layout, body: list[list[str]], delimiter: str, options: ReadOptions
) -> tuple[dict[int, Any], str | None]:
    """And the decimal mark. The first lines suggest it, and all cells of numbers decide it."""
    schema, places, known = layout.schema, layout.places, options.schema
    numeric = [places[name] for name in schema.columns if name not in schema.categories]
    gaps = MISSING if options.expects_missing else {""}
    plain = {i for i in numeric if all(x[i] in gaps or _PLAIN.fullmatch(x[i]) for x in body[:20])}
    parse = partial(_parse, file, layout, delimiter, options)

    def read(decimal: str) -> dict[int, Any]:
        columns = parse(decimal, set(places.values()) - plain)
        # pandas types each block of rows by itself, so only the file has a mixed column's text.
        mixed = [i for i in plain if columns[i].dtype.kind not in "uif"]
        return columns | parse(decimal, mixed, only=True) if mixed else columns

    if options.decimal:
        return read(options.decimal), options.decimal
    learnt = known.decimal if known and known.delimiter == delimiter else None
    usual = learnt or ("comma" if delimiter == ";" else "point")
    decide = partial(decimal_mark, file.path, usual=usual, known=bool(learnt))
    columns = read(guess := certain_mark(row[i] for row in body for i in numeric) or usual)
    floats = [i for i in plain if columns[i].dtype.kind == "f"]
    cells = [row[i] for row in body for i in floats]
    cells += texts_of_numbers(columns[i] for i in numeric)
    if not certain_mark(cells) and (late := [i for i in floats if (columns[i] % 1).any()]):
        cells += texts_of_numbers(parse(guess, late, only=True).values())
    mark = decide(cells)
    if not (mark or options.first_release) and schema.label in places.keys() - schema.categories:
        mark = decide(texts_of_numbers([columns[places[schema.label]]]))
    return read(mark) if mark and mark != guess else columns, mark


def _layout(path: object, rows: Rows, options: ReadOptions) -> _Layout:
    counts = Counter(i for row in rows.values() for i, cell in enumerate(row) if cell)
    most = max(counts.values())
    used = sorted(i for i, count in counts.items() if 2 * count >= most)
    start = guess_start(path, rows, len(used), options)
    body, header = [row for n, row in rows.items() if n > start.skipped], start.header or []
    names = _names(header, width := max(map(len, [header, *body])))
    kept = [i for i, title in enumerate(header) if title] or used
    if not header and options.expects_missing:  # a column within the table may be mostly empty
        kept = list(range(used[0], used[-1] + 1))
    ends = (row[kept[-1]] for row in body if kept[-1] < len(row))
    in_text = any(cell not in MISSING and not is_number(cell) for cell in ends)
    schema, ignored = first_schema(path, names, [names[i] for i in kept], options, in_text)
    places = schema.by_name(path, names, options.labelled)
    # pandas and R write row numbers under an empty title. Other untitled cells are strays.
    others = places.keys() | ignored | ({names[used[0]]} if header else set())
    strays = [place for place, name in enumerate(names) if name not in others]
    titles = names[: max(i for i in range(width) if names[i] in others) + 1]
    return _Layout(
        start, width, replace(schema, titles=titles, header=bool(header)), places, strays
    )


def _known_layout(path: object, rows: Rows, schema: Schema, options: ReadOptions) -> _Layout:
    start = known_start(path, rows, schema, options)
    body = [row for n, row in rows.items() if n > start.skipped] or [[""] * len(schema.columns)]
    if header := start.header:
        names = _names(header, width := max(map(len, [header, *body])))
        named = names if schema.header and schema.label.isdecimal() and options.labelled else header
        end, titles = max(i for i, title in enumerate(header) if title) + 1, set(schema.titles)
        strays = [i for i in range(end, width) if not (schema.header and names[i] in titles)]
        return _Layout(start, width, schema, schema.by_name(path, named, options.labelled), strays)
    width = Counter(map(len, body)).most_common(1)[0][0]
    last = max((i for row in body for i, cell in enumerate(row) if cell), default=width - 1)
    places = schema.by_order(path, [width, min(width, last + 1)], options.labelled)
    return _Layout(start, width, schema, places, [])


def _names(header: list[str], width: int) -> list[str]:
    """A column without a title goes by its position."""
    taken, titles = set(header), enumerate(header + [""] * (width - len(header)), 1)
    return [title or (f"Unnamed: {n}" if str(n) in taken else str(n)) for n, title in titles]


def _parse(
    file: TextFile,
    layout: _Layout,
    delimiter: str,
    options: ReadOptions,
    decimal: str,
    as_text: Collection[int],
    only: bool = False,
) -> dict[int, Any]:
    """The columns by their places, or `only` those that are wanted as text."""
    skipped = layout.start.skipped
    # Given the path, pandas reads on several threads.
    in_place = skipped <= 1 and file.head[0].count('"') % 2 == 0 and file.is_plain()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)  # it would drop cells
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                file.path if in_place else file.after(skipped),
                skiprows=skipped * in_place,
                compression=None,
                sep=r"\s+" if delimiter == " " else delimiter,
                names=range(layout.width),
                usecols=list(as_text) if only else None,
                index_col=False,
                dtype=dict.fromkeys(as_text, object),
                decimal=SPELLING[decimal][0] if SPELLING[decimal][0] != delimiter else "\x7f",
                keep_default_na=False,
                # Unless they are expected, the marks stay text, for a message to quote.
                na_values=sorted(MISSING) if options.expects_missing else [""],
                skip_blank_lines=options.predicts,
                skipinitialspace=True,
            )
    except UnicodeError:
        raise file.undecodable() from None
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        unseen = 0 if in_place else skipped
        reason = re.sub(r"line (\d+)", lambda m: f"line {int(m[1]) + unseen}", first_line(error))
        raise UserError(
            f"{file.path} has uneven rows or an open quote ({reason}). Correct it."
        ) from error
    frame.index += 1 if options.predicts else skipped + 1
    return dict(frame.items())


def _split_cells(file: TextFile, options: ReadOptions) -> tuple[str, Rows]:
    """The delimiter that gives most lines several cells, and those lines' cells."""
    lines, schema = file.head, options.schema
    tried = [DELIMITERS[options.delimiter]] if options.delimiter else list(DELIMITERS.values())
    own = schema and (tried[0] if options.delimiter else schema.delimiter or ",")
    tried.sort(key=lambda each: each != own)
    names = {name.casefold() for name in schema.columns} if schema and schema.header else set()
    found: dict[str, Rows] = {}
    for delimiter in (each for each in tried if each == own or any(each in x for x in lines)):
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        limit = csv.field_size_limit(2**31 - 1)
        try:
            rows = dict((reader.line_num, list(map(tidy, row))) for row in reader)  # noqa: C402
        except csv.Error:
            continue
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
    raise UserError(
        f"{file.path} is not a table of two or more columns. Check the file, or set "
        "dataset.delimiter."
    )
