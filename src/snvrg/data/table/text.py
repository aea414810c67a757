"""A text file's content, whatever its compression, byte-order mark and line ends."""

import bz2
import lzma
from pathlib import Path
from typing import Any

from snvrg.data import files
from snvrg.encoding import decode
from snvrg.errors import UserError

MAX_FILE_BYTES = 2 * 2**30
_OPENERS: dict[str, Any] = {".bz2": bz2.open, ".xz": lzma.open}


def read_text(path: Path, encoding: str | None) -> str:
    with files.reading(path):
        files.check_size(path, path.stat().st_size, MAX_FILE_BYTES)
        with _OPENERS.get(path.suffix.lower(), open)(path, "rb") as stream:
            content = files.read_bounded(str(path), stream, MAX_FILE_BYTES).content
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"\x93NUMPY", b"\x80")):
        raise UserError(
            f"{path} is a workbook, an archive or other binary data. Save it as CSV or NPZ."
        )
    advice = "Save it as UTF-8, or name its code page, such as dataset.encoding=cp1252."
    try:
        text = decode(path, content, advice, encoding)
    except LookupError:
        raise UserError(f"dataset.encoding={encoding} is not an encoding. Try cp1252.") from None
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise UserError(f"{path} is not text. Give a CSV, LIBSVM or NPZ file.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
