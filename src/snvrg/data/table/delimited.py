"""CSV as people and spreadsheets write it. Where it could mean two things, it says so."""

import re
import warnings
from collections.abc import Sequence, Set
from dataclasses import replace
from io import BytesIO
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from snvrg.data import files
from snvrg.data.table.cells import MISSING, SPELLING, quoted, tidy
from snvrg.data.table.decimal_mark import decimal_mark, has_many_fractions
from snvrg.data.table.head import is_markup
from snvrg.data.table.layout import Layout, layout_of
from snvrg.data.table.schema import Schema
from snvrg.data.table.sheet import Sheet, sheet_of
from snvrg.data.table.source import TableSettings
from snvrg.data.table.text import TextFile
from snvrg.errors import UserError, first_line

_PLAIN_NUMBER = re.compile(r"(?!0\d)[-+\d.,eE]+")
_NO_MARK = "\x7f"
"""As pandas' decimal mark, it leaves every number that has a point or a comma as text."""


def read_delimited(file: TextFile, settings: TableSettings, known: Schema | None = None) -> Sheet:
    """A column comes as numbers if all its cells are plain ones, and otherwise as their texts."""
    layout = layout_of(file, settings, known)
    _check_size(file, layout.width)

    candidates = _may_be_numbers(layout, settings, is_training=known is None)
    mark = settings.decimal or decimal_mark(candidates, layout.schema)
    if not mark and known and known.delimiter == layout.delimiter:
        mark = known.decimal
    # A gap that is not expected stays text, so that a message can quote it.
    gaps = MISSING | settings.word_marks if settings.missing else {""}
    plain = {layout.places[name] for name, cells in candidates.items() if _are_plain(cells, gaps)}
    columns = _parse(file, layout, plain, mark, gaps)

    kept = _sample_rows(file, layout, columns)
    if not kept.any():
        raise UserError(f"{file.path} has no rows of data.")
    if not kept.all():
        columns = {place: column[kept] for place, column in columns.items()}
    _check_strays(file, layout, columns)

    named = {name: columns[place] for name, place in layout.places.items()}
    schema = replace(layout.schema, delimiter=layout.delimiter, decimal=mark)
    usual_mark = "comma" if layout.delimiter == ";" else "point"
    return sheet_of(file.path, named, schema, settings, usual_mark)._replace(unit="line")


def _check_size(file: TextFile, width: int) -> None:
    line_length = sum(len(line) + 1 for line in file.head) / len(file.head)
    lines = len(file.content) / line_length
    title = f"{file.path}, with about {lines:,.0f} rows of {width:,},"
    files.check_size(title, int(8 * lines * width))


def _may_be_numbers(
    layout: Layout, settings: TableSettings, is_training: bool
) -> dict[str, Sequence[str]]:
    """The first cells of the features that are not declared categories, and of numeric targets."""
    schema = layout.schema
    cells = list(zip_longest(*layout.samples, [""] * layout.width, fillvalue=""))
    names = [name for name in schema.columns if name not in schema.categories]
    may_regress = schema.label not in schema.categories and settings.task != "classification"
    if is_training and may_regress and has_many_fractions(cells[layout.places[schema.label]]):
        names.append(schema.label)
    return {name: cells[layout.places[name]] for name in names}


def _are_plain(cells: Sequence[str], gaps: Set[str]) -> bool:
    """Whether the first ones are numbers that pandas reads as we would."""
    return all(map(_PLAIN_NUMBER.fullmatch, set(cells[:20]) - gaps))


def _parse(
    file: TextFile, layout: Layout, plain: set[int], mark: str | None, gaps: Set[str]
) -> dict[int, Any]:
    """The columns by their places. Only those that are `plain` may come as numbers."""
    skipped, predicts, content = layout.start.skipped, layout.schema.predicts, file.content
    if predicts and layout.width == 1:  # a blank line among the others is then an empty cell
        content = content.rstrip()
    stream = BytesIO(content)
    for _ in range(skipped):
        stream.readline()
    decimal = SPELLING[mark][0] if mark else _NO_MARK
    if decimal == layout.delimiter:
        decimal = _NO_MARK
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)  # it would drop cells
            frame = pd.read_csv(
                stream,
                sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
                names=range(layout.width),
                index_col=False,
                dtype=dict.fromkeys(set(layout.places.values()) - plain, str),
                low_memory=False,  # or else it types each block of rows by itself
                decimal=decimal,
                na_values=sorted(gaps),
                keep_default_na=False,
                skip_blank_lines=predicts and layout.width > 1,
                skipinitialspace=True,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        reason = re.sub(r"line (\d+)", lambda m: f"line {int(m[1]) + skipped}", first_line(error))
        raise UserError(f"{file.path} has uneven rows or an open quote ({reason}).") from error
    frame.index += 1 if predicts else skipped + 1
    return dict(frame.items())


def _sample_rows(file: TextFile, layout: Layout, columns: dict[int, Any]) -> np.ndarray:
    """All but repeated headers and notes. A row of empty cells is a sample only to predict."""
    cells = np.count_nonzero([column.notna().to_numpy() for column in columns.values()], axis=0)
    is_header = _repeats_the_header(columns, layout.start.header)
    kept = ~is_header & ~_notes(file, layout, columns[0], cells)
    if not layout.schema.predicts:
        rows = np.flatnonzero(cells)
        above_a_header = rows[:-1][is_header[rows[1:]]]
        kept[above_a_header[cells[above_a_header] == 1]] = False  # a title, even `2024`
        kept &= cells > 0
    return kept


def _notes(file: TextFile, layout: Layout, first: Any, cells: np.ndarray) -> np.ndarray:
    """The lines without a delimiter whose text no row has in the `first` column."""
    schema, alone = layout.schema, first[cells == 1].unique()
    notes = {x for x in alone if isinstance(x, str) and not schema.count_values([tidy(x)])}
    if notes:
        notes.difference_update(first[cells > 1].unique())
        notes.intersection_update(line.lstrip() for line in file.content.decode().split("\n"))
    if layout.width == 1:
        notes = set(filter(is_markup, notes))
    for text in sorted(notes):
        if schema.predicts and not is_markup(text):  # no sample may go without an answer
            raise UserError(
                f"{file.path} has the line {quoted(text)}, which may be a note or a sample. "
                "Remove it, or give it all its cells."
            )
    return first.isin(notes).to_numpy() & (cells == 1)


def _repeats_the_header(columns: dict[int, Any], header: list[str]) -> np.ndarray:
    titles = {place: title for place, title in enumerate(header) if title}
    repeats = np.full(len(columns[0]), len(titles) > 1)
    for place, title in titles.items():
        if not repeats.any():
            break
        cells = columns[place]
        texts = cells.dropna().unique() if cells.dtype.kind == "O" else []
        repeats &= cells.isin([text for text in texts if tidy(str(text)) == title]).to_numpy()
    return repeats


def _check_strays(file: TextFile, layout: Layout, columns: dict[int, Any]) -> None:
    unit = "sample" if layout.schema.predicts else "line"
    for place in layout.strays:
        cells = columns[place].dropna()
        if len(cells):
            raise UserError(
                f"{file.path}, {unit} {cells.index[0]}, has more cells than the table has columns."
            )
