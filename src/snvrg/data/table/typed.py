"""ARFF, Parquet and xlsx, each through its usual library."""

import csv
import io
import zipfile
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from snvrg.data import files
from snvrg.data.table.cells import tidy
from snvrg.data.table.delimited import read_delimited
from snvrg.data.table.sheet import ReadOptions, Sheet, choose_columns
from snvrg.data.table.text import MAX_FILE_BYTES, TextFile
from snvrg.errors import UserError, first_line


def read_arff(file: TextFile, options: ReadOptions) -> Sheet:
    import arff

    text = "".join(file.blocks())
    cells = text.lower().count("@attribute") * text.count("\n")  # its sparse rows become dense
    files.check_size(f"{file.path}, with about {cells:,} cells,", 32 * cells)
    try:
        content = arff.loads(text.replace("\t", " "))
    except (arff.ArffException, ValueError) as error:
        reason = first_line(error) if isinstance(error, ValueError) else _arff_reason(error)
        raise UserError(f"{file.path} is not ARFF that can be read ({reason}).") from error
    frame = pd.DataFrame(content["data"], columns=[name for name, _ in content["attributes"]])
    for name, kind in content["attributes"]:
        if isinstance(kind, list):
            frame[name] = frame[name].astype("category")
    return _sheet(file.path, frame, options)


def _arff_reason(error: Any) -> str:
    """Its own `str` fails on a line with a percent sign."""
    return f"{type(error).__name__}, line {error.line}; dates and relations are not supported"


def read_parquet(path: Path, options: ReadOptions) -> Sheet:
    arrow, parquet = (_library(path, name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
    with files.reading(path, arrow.ArrowException), parquet.ParquetFile(path) as file:
        rows, width = file.metadata.num_rows, file.metadata.num_columns
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        size = max(8 * rows * width, sum(group.total_byte_size for group in groups))
        files.check_size(f"{path}, with {rows:,} rows of {width:,},", size)
        nested = [each.name for each in file.schema_arrow if arrow.types.is_nested(each.type)]
        sheet = _sheet(path, file.read().to_pandas(), options)
    if nested := [name for name in map(tidy, nested) if name in sheet.frame]:
        raise UserError(
            f"{path} has lists or records in the column {nested[0]!r}. Spread them over columns, "
            "or leave it out with dataset.ignore."
        )
    return sheet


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
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(
            [tidy(cell) if isinstance(cell, str) else cell for cell in row]
            for row in sheets[name].values
        )
    file = TextFile(path, content=text.getvalue().encode())
    found = read_delimited(file, replace(options, delimiter="comma", decimal="point"))
    if len(filled) > 1 and not options.sheet:
        found.warnings.append(
            f"{path} has the sheets {', '.join(filled)}, and the first was read. Choose with "
            "dataset.sheet."
        )
    return replace(found, unit="row")


def _library(path: Path, name: str, extra: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise UserError(f"{path} needs {name}: pip install 'snvrg[{extra}]'.") from None


def _sheet(path: Path, frame: pd.DataFrame, options: ReadOptions) -> Sheet:
    names = [tidy(str(name)) for name in frame.columns]
    if frame.empty or len(set(names)) < len(names):
        raise UserError(f"{path} needs rows of data, and a different name for each column.")
    frame = frame.set_axis(names, axis=1).set_axis(range(1, len(frame) + 1))
    in_text = frame[names[-1]].dtype.kind not in "buif"
    label, ignored = choose_columns(path, names, names, options, in_text)
    return Sheet(path, frame.drop(columns=list(ignored)), label)
