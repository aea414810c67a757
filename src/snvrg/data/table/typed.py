"""ARFF, Parquet and xlsx, each through its usual library."""

import csv
import io
import re
import zipfile
from dataclasses import replace
from importlib import import_module
from itertools import compress, count
from pathlib import Path
from typing import Any

import pandas as pd

from snvrg.data import files
from snvrg.data.table.cells import SPELLING, tidy
from snvrg.data.table.delimited import read_delimited
from snvrg.data.table.sheet import ReadOptions, Sheet, typed_sheet
from snvrg.data.table.text import MAX_FILE_BYTES, TextFile
from snvrg.errors import UserError, first_line

_ATTRIBUTE = r"""(?im)^( *@attribute +(?:'.*'|".*"|\S+) +)"""


def read_arff(file: TextFile, options: ReadOptions) -> Sheet:
    import arff

    text = "".join(file.blocks()).replace("\t", " ")
    # The library knows no ranges and no dates, and would cut an integer's fraction off.
    numeric = "integer" if options.second_release else "numeric"
    text = re.sub(_ATTRIBUTE + r"integer\b.*", rf"\1{numeric}", text)
    text = re.sub(_ATTRIBUTE + r"(real|numeric)\b.*", r"\1numeric", text)
    text = re.sub(_ATTRIBUTE + r"date\b.*", r"\1string", text)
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
    return typed_sheet(file.path, frame.astype(nominal), options)


def read_parquet(path: Path, options: ReadOptions) -> Sheet:
    arrow, parquet = (_library(path, name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
    with files.reading(path, arrow.ArrowException), parquet.ParquetFile(path) as file:
        rows, width = file.metadata.num_rows, file.metadata.num_columns
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        size = max(8 * rows * width, sum(group.total_byte_size for group in groups))
        files.check_size(f"{path}, with {rows:,} rows of {width:,},", size)
        return typed_sheet(path, file.read().to_pandas(), options)


def read_xlsx(path: Path, options: ReadOptions) -> Sheet:
    """As the CSV that it would be saved as, so that titles and empty rows are found alike."""
    openpyxl = _library(path, "openpyxl", "xlsx")
    with files.reading(path, KeyError, ValueError, SyntaxError), path.open("rb") as stream:
        size = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
        files.check_size(path, size, MAX_FILE_BYTES)
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # which some programs write wrongly
        filled = [name for name, sheet in sheets.items() if any(map(any, sheet.values))]
        name = options.sheet or next(iter(filled), "")
        if name not in filled:
            raise UserError(
                f"{path} has no cells in a sheet {name!r} (dataset.sheet). Those with cells: "
                f"{', '.join(filled) or 'none'}."
            )
        rows = [[tidy(x) if isinstance(x, str) else x for x in row] for row in sheets[name].values]
    # A cell that has only a format is stored too, and may lie far outside the table.
    ends = [max(compress(count(1), (x not in (None, "") for x in row)), default=0) for row in rows]
    width, height = max(ends), max(compress(count(1), ends))
    if options.predicts and options.expects_missing:  # the last column may be there, and empty
        width, height = width + 1, max(compress(count(1), map(len, rows)))
    decimal = options.decimal or (options.schema and options.schema.decimal) or "point"
    mark = SPELLING["point" if options.second_release else decimal][0]  # as its texts have it
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(
        [str(x).replace(".", mark) if isinstance(x, float) else x for x in row[:width]]
        + [None] * (width - len(row))
        for row in rows[:height]
    )
    options = replace(options, delimiter="comma", decimal="comma" if mark == "," else "point")
    found = read_delimited(TextFile(path, content=text.getvalue().encode()), options)
    if len(filled) > 1 and not options.sheet:
        found.warnings.append(
            f"{path} has the sheets {', '.join(filled)}, and the first was read. Choose with "
            "dataset.sheet."
        )
    return replace(found, unit=found.unit.replace("line", "row"))


def _library(path: Path, name: str, extra: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise UserError(f"{path} needs {name}: pip install 'snvrg[{extra}]'.") from None
