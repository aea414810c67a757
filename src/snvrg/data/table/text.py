"""A text file as plain UTF-8, whatever its compression, byte-order mark and line ends."""

import bz2
import gzip
import io
import lzma
from itertools import islice
from pathlib import Path
from typing import Any

from snvrg.data import files
from snvrg.encoding import decode
from snvrg.errors import UserError

MAX_FILE_BYTES = 2 * 2**30
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
READ = "CSV, xlsx, Parquet, ARFF, NPZ or LIBSVM"
_ADVICE = (
    "If it is text, save it as UTF-8, or name its encoding, such as dataset.encoding=cp1252 or "
    f"utf-16-le. Otherwise convert it to {READ}."
)


def first_bytes(path: Path) -> bytes:
    with files.reading(path), path.open("rb") as stream:
        return stream.read(6)


def unpacked(path: Path) -> bytes:
    start = first_bytes(path)
    with files.reading(path):
        for mark, opener in _OPENERS.items():
            if start.startswith(mark):
                with opener(path) as stream:
                    return files.read_bounded(str(path), stream, MAX_FILE_BYTES).content
        files.check_size(path, path.stat().st_size, MAX_FILE_BYTES)
        return path.read_bytes()


class TextFile:
    """`content` is UTF-8 with Unix line ends, and `head` has its first lines."""

    def __init__(self, path: Path, given: bytes, encoding: str | None = None) -> None:
        try:
            text = decode(path, given, _ADVICE, encoding)
        except LookupError:
            raise UserError(f"dataset.encoding={encoding} is not known. Try cp1252.") from None
        self.path, self.content = path, text.encode()
        self.head = [line.decode().rstrip("\n") for line in islice(io.BytesIO(self.content), 1000)]
