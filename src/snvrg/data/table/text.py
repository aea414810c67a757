"""A text file in blocks of lines, whatever its compression, byte-order mark and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
from collections.abc import Iterator
from contextlib import closing
from functools import cached_property
from mmap import ACCESS_READ, mmap
from pathlib import Path
from typing import IO, Any

from snvrg.data import files
from snvrg.encoding import decode, encoding_of
from snvrg.errors import UserError

MAX_FILE_BYTES = 2 * 2**30
BLOCK = 2**20
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_ADVICE = "Save it as UTF-8, or name its code page, such as dataset.encoding=cp1252."


class TextFile:
    """Only a small file is held in memory. `content` stands in for the file's own bytes.

    Attributes:
        size: in bytes, once decompressed.
        start: its first bytes, which tell its format.
    """

    def __init__(
        self, path: Path, encoding: str | None = None, content: bytes | None = None
    ) -> None:
        self.path, self._content = path, content
        with files.reading(path), self._open() as stream:
            self._unpacked = isinstance(stream, io.BufferedReader)
            if self._unpacked:
                files.check_size(path, size := path.stat().st_size, MAX_FILE_BYTES)
                self.size, self.start = size, stream.read(2048)
            else:
                self.size, self._content = files.measure(path, stream, MAX_FILE_BYTES)
                stream.seek(0)
                self.start = self._content[:2048] if self._content else stream.read(2048)
        try:
            codecs.lookup(encoding or "utf-8")
        except LookupError:
            raise UserError(
                f"dataset.encoding={encoding} is not an encoding. Try cp1252."
            ) from None
        self._encoding = encoding_of(self.start, encoding)

    def _open(self) -> IO[bytes]:
        if self._content is not None:
            return io.BytesIO(self._content)
        with self.path.open("rb") as stream:
            start = stream.read(6)
        opener = next((each for mark, each in _OPENERS.items() if start.startswith(mark)), open)
        return opener(self.path, "rb")

    def blocks(self) -> Iterator[str]:
        """Whole lines, each of which ends in a line feed alone."""
        with (
            files.reading(self.path),
            io.TextIOWrapper(self._open(), self._encoding, newline="\n") as stream,
        ):
            try:
                while block := stream.read(BLOCK) + stream.readline():
                    yield self._cleaned(block)
            except UnicodeError:
                raise self.undecodable() from None

    def undecodable(self) -> UserError:
        """The message that names the line."""
        with self._open() as stream:
            try:
                decode(self.path, stream.read(), _ADVICE, self._encoding)
            except UserError as error:
                return error
        return UserError(f"{self.path} is not {self._encoding}. {_ADVICE}")

    def _cleaned(self, block: str) -> str:
        block = block.replace("\ufeff", "").rstrip("\x1a\0")
        if "\0" in block:
            raise UserError(f"{self.path} is not text, nor of any format that is known here.")
        if "\r" in block:
            block = block.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        return block

    def is_plain(self) -> bool:
        """Whether `blocks` would change nothing but a CRLF, so that a parser may open the file."""
        if self._encoding != "utf-8" or not self._unpacked or not self.size:
            return False
        with self.path.open("rb") as stream, mmap(stream.fileno(), 0, access=ACCESS_READ) as data:
            odd = data.find(b"\0") >= 0 or data.find(b"\x1a") >= 0
            marked = data.find(b"\xef", 3) >= 0 and data.find(codecs.BOM_UTF8, 3) >= 0
            return not (odd or marked or (data.find(b"\r") >= 0 and re.search(rb"\r[^\n]", data)))

    @cached_property
    def head(self) -> list[str]:
        """Its first thousand lines."""
        lines: list[str] = []
        with closing(self.blocks()) as blocks:  # type: ignore[type-var]
            while len(lines) < 1000 and (block := next(blocks, None)) is not None:
                lines += block.removesuffix("\n").split("\n", 1000)
        return lines[:1000]

    def after(self, skipped: int) -> IO[bytes]:
        """What follows so many lines, in UTF-8."""
        stream = io.BytesIO()
        stream.writelines(block.encode() for block in self.blocks())
        stream.seek(0)
        for _ in range(skipped):
            stream.readline()
        return stream
