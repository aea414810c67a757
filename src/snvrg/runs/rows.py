"""A run's table, to which a row is added and saved at a cost that does not grow with the table."""

import csv
import io
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from snvrg.runs.folder import rows_of, write_atomically
from snvrg.runs.store import Store, fetch, name_of

BLOCK_CHARACTERS = 2**16
"""While a run goes on, its checkpoint holds at most so much of a table."""


class Rows:
    """The lines of a CSV file. It keeps the columns that it began with."""

    def __init__(self, text: str = "") -> None:
        self._lines = text.splitlines(keepends=True)
        self._written_lines = 0
        self._written_bytes = 0
        self._stored_lines = 0
        self._last_block = ""

    def __len__(self) -> int:
        return max(0, len(self._lines) - 1)

    @property
    def text(self) -> str:
        return "".join(self._lines)

    @property
    def first(self) -> dict[str, Any]:
        return rows_of("".join(self._lines[:2]))[0]

    def add(self, row: Mapping[str, Any]) -> None:
        """Floats keep all their digits; whole epochs have none."""
        if not self._lines:
            self._lines.append(_line(row))
        cells = {key: row.get(key) for key in next(csv.reader(self._lines))}
        for key in ("epoch", "passes"):
            count = cells.get(key)
            if count is not None and count % 1 == 0:
                cells[key] = int(count)
        self._lines.append(_line(cells.values()))

    def without_the_last(self) -> "Rows":
        return Rows("".join(self._lines[:-1]))

    def write(self, path: Path) -> None:
        """Append the new rows, unless the file is no longer as it was written."""
        new = "".join(self._lines[self._written_lines :]).encode()
        if new and not (self._written_bytes and _append(path, new, self._written_bytes)):
            write_atomically(path, self.text)
        self._written_lines = len(self._lines)
        self._written_bytes += len(new)

    def split_off(self, store: Store) -> tuple[str, str]:
        """Returns the latest lines, and the name of the store's last block of the others, if any.

        A block's first line is the name of the block before it.
        """
        latest = "".join(self._lines[self._stored_lines :])
        if len(latest) <= BLOCK_CHARACTERS:
            return latest, self._last_block
        block = f"{self._last_block}\n{latest}".encode()
        name = name_of(block)
        store.put(name, block)
        self._stored_lines, self._last_block = len(self._lines), name
        return "", name


def fetch_lines(last_block: str, checkpoint: Path) -> str:
    """The text that `Rows.split_off` has put into a store."""
    name, texts = last_block, []
    while name:
        name, _, text = fetch(name, checkpoint).decode().partition("\n")
        texts.append(text)
    return "".join(reversed(texts))


def _line(cells: Iterable[Any]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue()


def _append(path: Path, content: bytes, expected_size: int) -> bool:
    """Returns whether the file had that size, and now has all the content too."""
    with suppress(OSError):
        if path.stat().st_size == expected_size:
            with path.open("ab", buffering=0) as stream:
                if stream.write(content) == len(content):
                    return True
                stream.truncate(expected_size)
    return False
