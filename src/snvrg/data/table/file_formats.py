"""A file's format, told by its content."""

import re
import zipfile
from pathlib import Path
from typing import Literal

from snvrg.data import files
from snvrg.data.table.text import READ, TextFile, first_bytes, unpacked
from snvrg.errors import UserError

Format = Literal["CSV", "LIBSVM", "ARFF", "NPZ", "Parquet", "xlsx"]

_OPENINGS = {
    r'\{\s*("|\})|\[\s*(\{|\[|$)': "JSON",
    r"(?i)<(!doctype html|html|table)\b": "HTML",
    r"<\?xml": "XML",
    r"%%MatrixMarket": "Matrix Market",
    r"version https://git-lfs": "a Git LFS pointer, which `git lfs pull` replaces with the data",
    r"[-+]?[\d.]+ (\S+ )?\|\S* \S+:": "Vowpal Wabbit's format",
    r"(.*\n)*[-+\d.]+\s+qid:": "SVMlight's ranking format (qid:)",
    r"(.*\n)*\d+(,\d+)+\s+\d+:[^,\n]*(\n|$)": "multilabel LIBSVM",
}
"""Texts that could be mistaken for a table."""

_LIBSVM = re.compile(r"\s*[-+−]?[\d.][-+\d.,eE]*(\s+qid:\S+)?(\s+\d+:[-+\w.]+)+\s*(#.*)?")


def identify(path: Path, encoding: str | None) -> tuple[Format, TextFile | None]:
    """One of the formats that are read, with its text if it is text. Any other is refused."""
    start = first_bytes(path)
    if start.startswith(b"PAR1"):
        return "Parquet", None
    if path.suffix.lower() == ".npz":
        return "NPZ", None
    if start.startswith(b"PK\x03\x04"):
        return _zipped(path), None
    file = TextFile(path, unpacked(path), encoding)
    lines = [line.strip() for line in file.head if line.strip()]
    if not lines:
        raise UserError(f"{path} is empty, and so not a table.")
    for opening, name in _OPENINGS.items():
        if re.match(opening, "\n".join(lines)):
            raise UserError(f"{path} is {name}, and that is not read. Convert it to {READ}.")
    if next((line for line in lines if line[0] != "%"), "").lower().startswith("@relation"):
        return "ARFF", file
    return "LIBSVM" if any(map(_LIBSVM.fullmatch, lines)) else "CSV", file


def _zipped(path: Path) -> Format:
    with files.reading(f"{path}, a workbook or a zip archive,"), zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return "xlsx"
    if all(member.endswith(".npy") for member in members):
        return "NPZ"
    raise UserError(f"{path} is a zip archive but no xlsx. Unpack it, or convert it to {READ}.")
