"""ARFF, Parquet and xlsx, each through its usual library."""

import csv
import io
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import arff
import pandas as pd

from snvrg.data import files
from snvrg.data.table.cells import SPELLING, tidy
from snvrg.data.table.delimited import read_delimited
from snvrg.data.table.schema import Schema
from snvrg.data.table.sheet import Sheet, typed_sheet
from snvrg.data.table.source import TableSettings
from snvrg.data.table.text import MAX_FILE_BYTES, TextFile
from snvrg.errors import UserError, first_line

_ATTRIBUTE = r"""(?im)^( *@attribute +(?:'.*'|".*"|\S+) +)"""


def read_arff(file: TextFile, settings: TableSettings, known: Schema | None) -> Sheet:
    text = file.content.decode().replace("\t", " ")
    # The library knows no ranges and no dates, and would cut an integer's fraction off.
    for given, kind in (("(integer|real|numeric)", "numeric"), ("date", "string")):
        text = re.sub(rf"{_ATTRIBUTE}{given}\b.*", rf"\1{kind}", text)
    width = len(re.findall(_ATTRIBUTE, text))
    cells = width * (text.count("\n") - width)  # its sparse rows become dense
    files.check_size(f"{file.path}, with about {cells:,} cells,", 32 * cells)
    try:
        content = arff.loads(text)
    except (arff.ArffException, ValueError) as error:
        line = getattr(error, "line", None)  # the library's own `str` fails on a percent sign
        reason = f"{type(error).__name__}, line {line}" if line else first_line(error)
        raise UserError(f"{file.path} is not ARFF that can be read ({reason}).") from error
    frame = pd.DataFrame(content["data"], columns=[name for name, _ in content["attributes"]])
    nominal = {name: "category" for name, kind in content["attributes"] if isinstance(kind, list)}
    return typed_sheet(file.path, frame.astype(nominal), settings, known)


def read_parquet(path: Path, settings: TableSettings, known: Schema | None) -> Sheet:
    from pyarrow import ArrowException, parquet

    with files.reading(path, ArrowException), parquet.ParquetFile(path) as file:
        rows, width = file.metadata.num_rows, file.metadata.num_columns
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        size = max(8 * rows * width, sum(group.total_byte_size for group in groups))
        files.check_size(f"{path}, with {rows:,} rows of {width:,},", size)
        frame = file.read().to_pandas()
    named = [name for name in frame.index.names if name and name == settings.label]
    return typed_sheet(path, frame.reset_index(named) if named else frame, settings, known)


def read_xlsx(path: Path, settings: TableSettings, known: Schema | None) -> Sheet:
    """As the CSV that it would be saved as, so that titles and empty rows are found alike."""
    rows = _cells_of(path, settings.sheet)
    # A cell that has only a format is stored too, and may lie far outside the table.
    ends = [_last(cell not in (None, "") for cell in row) for row in rows]
    width, height = max(ends), _last(ends)
    if known and known.predicts and settings.missing:  # the last column may be there, and empty
        width, height = width + 1, _last(map(len, rows))

    decimal = settings.decimal or (known and known.decimal) or "point"
    mark = SPELLING[decimal][0]  # as its texts have it
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows[:height]:
        cells = [str(x).replace(".", mark) if isinstance(x, float) else x for x in row[:width]]
        writer.writerow(cells + [None] * (width - len(cells)))
    as_csv = settings.model_copy(update={"delimiter": "comma", "decimal": decimal})
    sheet = read_delimited(TextFile(path, text.getvalue().encode()), as_csv, known)
    return sheet._replace(unit="row")


def _cells_of(path: Path, wanted: str | None) -> list[list[Any]]:
    import openpyxl

    with files.reading(path, KeyError, ValueError, SyntaxError), path.open("rb") as stream:
        size = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
        files.check_size(path, size, MAX_FILE_BYTES)
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # which some programs write wrongly
        filled = [sheet.title for sheet in book.worksheets if any(map(any, sheet.values))]
        rows = book[_sheet_name(path, filled, wanted)].values
        return [[tidy(x) if isinstance(x, str) else x for x in row] for row in rows]


def _last(values: Iterable[int]) -> int:
    """The position of the last that is true, from 1."""
    return max((position for position, value in enumerate(values, 1) if value), default=0)


def _sheet_name(path: Path, filled: list[str], wanted: str | None) -> str:
    """Among the sheets that have cells. A name goes before a position."""
    names = {str(n): name for n, name in enumerate(filled, 1)} | {name: name for name in filled}
    if not wanted and len(filled) > 1:
        raise UserError(
            f"{path} has the sheets {', '.join(filled)}. Keep only one, or train with its name, "
            f"as in dataset.sheet={filled[0]}."
        )
    if (wanted or "1") not in names:
        others = f"Those with cells: {', '.join(filled) or 'none'}."
        raise UserError(
            f"{path} has no cells in a sheet {wanted or ''!r} (dataset.sheet). {others}"
        )
    return names[wanted or "1"]
