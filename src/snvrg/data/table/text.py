"""A text file as plain UTF-8, whatever its compression, byte-order mark and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
from itertools import islice
from pathlib import Path
from typing import Any

from snvrg.data import files
from snvrg.encoding import decode, encoding_of
from snvrg.errors import UserError

MAX_FILE_BYTES = 2 * 2**30
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_ADVICE = "Save it as UTF-8, or name its code page, such as dataset.encoding=cp1252."


def first_bytes(path: Path) -> bytes:
    with files.reading(path), path.open("rb") as stream:
        return stream.read(6)


def unpacked(path: Path) -> bytes:
    start = first_bytes(path)
    with files.reading(path):
        for opener in (each for mark, each in _OPENERS.items() if start.startswith(mark)):
            with opener(path) as stream:
                return files.read_bounded(str(path), stream, MAX_FILE_BYTES).content
        files.check_size(path, path.stat().st_size, MAX_FILE_BYTES)
        return path.read_bytes()


class TextFile:
    """`head` has the first lines of its `content`. It `is_plain` if a parser may open `path`."""

    def __init__(self, path: Path, given: bytes, encoding: str | None = None) -> None:
        try:
            codecs.lookup(encoding or "utf-8")
        except LookupError:
            raise UserError(f"dataset.encoding={encoding} is not known. Try cp1252.") from None
        content, encoding = given.replace(codecs.BOM_UTF8, b""), encoding_of(given, encoding)
        if encoding != "utf-8":
            content = decode(path, given, _ADVICE, encoding).replace("\ufeff", "").encode()
        elif not content.isascii():
            decode(path, content, _ADVICE, encoding)  # only to check it
        if b"\0" in (content := content.rstrip(b"\x1a\0")):
            raise UserError(f"{path} is not text, nor of any format that is known here.")
        if b"\r" in content and re.search(rb"\r(?!\n)", content):
            content = re.sub(rb"\r\r\n|\r\n?", b"\n", content)
        on_disk = given.startswith(first_bytes(path)) and len(given) - len(content) in (0, 3)
        self.path, self.content, self.is_plain = path, content, on_disk and given.endswith(content)
        self.head = [line.decode().rstrip("\r\n") for line in islice(io.BytesIO(content), 1000)]
