"""A file's format, told by its content."""

import re
import zipfile
from pathlib import Path
from typing import Literal

from snvrg.data import files
from snvrg.data.table.text import TextFile, first_bytes, unpacked
from snvrg.errors import UserError

Format = Literal["CSV", "LIBSVM", "ARFF", "NPZ", "Parquet", "xlsx"]

_SIGNATURES = {
    rb"\x89HDF": "HDF5",
    rb"MATLAB \d": "a MATLAB file",
    rb"\x93NUMPY": "one NumPy array (.npy)",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"ARROW1|FEA1": "Feather (Arrow)",
    rb"SQLite format": "an SQLite database",
    rb"\xd0\xcf\x11\xe0": "an Excel 97 workbook (.xls), or one with a password",
    rb"RD[XA]\d\n|X\n\0\0": "R data (.rds or .RData)",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0": "a Stata file",
    rb"(?s).{84}SAS FILE": "a SAS file",
    rb"(?s)ORC.{,2000}\0": "ORC",
    rb"\$FL[23]@": "an SPSS file",
    rb"Obj\x01": "Avro",
    rb"%PDF": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image; a folder of them is dataset=image_folder",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive",
    rb"(?s).{257}ustar": "a tar archive",
    rb"PK\x03\x04|PAR1|\x1f\x8b": "compressed twice",
}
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
_MEMBERS = {
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "content.xml": "an OpenDocument file (.ods)",
    "word/document.xml": "a Word document",
    "data.pkl": "a PyTorch file",
    "Document.iwa": "a Numbers document",
}
_LIBSVM = re.compile(r"\s*[-+−]?[\d.][-+\d.,eE]*(\s+qid:\S+)?(\s+\d+:[-+\w.]+)+\s*(#.*)?")


def identify(path: Path, encoding: str | None) -> tuple[Format, TextFile | None]:
    """One of the formats that are read, with its text if it is text. Any other is refused."""
    if (start := first_bytes(path)[:4]) == b"PAR1":
        return "Parquet", None
    if (suffix := path.suffix.lower()) == ".npz" or start == b"PK\x03\x04":
        return "NPZ" if suffix == ".npz" else _zipped(path), None
    content = unpacked(path)
    for signature, name in _SIGNATURES.items():
        if re.match(signature, content):
            raise _refusal(path, name)
    file = TextFile(path, content, encoding)
    if not (lines := [line.strip() for line in file.head if line.strip()]):
        raise UserError(f"{path} is empty, and so not a table.")
    for opening, name in _OPENINGS.items():
        if re.match(opening, "\n".join(lines)):
            raise _refusal(path, name)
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
    found = (name for end, name in _MEMBERS.items() if any(m.endswith(end) for m in members))
    raise _refusal(path, next(found, "a zip archive"))


def _refusal(path: Path, name: str) -> UserError:
    packed = "archive" in name or name.startswith("compressed")
    advice = "Unpack it" if packed else "Load it in a dataset of your own, or convert it"
    return UserError(f"{path} is {name}, and that is not read. {advice}: see docs/data.md.")
