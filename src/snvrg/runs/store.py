"""What stays the same from one checkpoint to the next, in files that are named by their SHA-256.

A checkpoint has only those names. The files are in a folder `frozen` beside it or above it, so a
sweep can be moved, and a run can be moved further down in it.
"""

import hashlib
import re
from contextlib import suppress
from pathlib import Path

from filelock import FileLock

from snvrg.errors import Damaged
from snvrg.runs.folder import write_atomically, writing

FROZEN = "frozen"
_LOCK = ".lock"
_NAME = re.compile("[0-9a-f]{64}")


def name_of(content: bytes | bytearray | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()


class Store:
    """The folder `frozen` in `parent`. Several processes may write to it at once."""

    def __init__(self, parent: Path) -> None:
        self.path = parent / FROZEN
        self._checked: set[str] = set()

    def put(self, name: str, content: bytes | memoryview) -> None:
        """`name` is the `name_of` the content. A damaged file is replaced."""
        path = self.path / name
        if name in self._checked and path.exists():
            return
        with writing(path):
            self.path.mkdir(parents=True, exist_ok=True)
            with FileLock(self.path / _LOCK):
                if not path.exists() or name_of(path.read_bytes()) != name:
                    write_atomically(path, content)
        self._checked.add(name)

    def remove(self) -> None:
        """Anyone else's files stay."""
        with writing(self.path):
            for path in list(self.path.glob("*")):
                if _NAME.search(path.name) or path.name == _LOCK:
                    path.unlink()
        with suppress(OSError):
            self.path.rmdir()


def fetch(name: str, checkpoint: Path) -> bytearray:
    """The content of a file to which this checkpoint refers."""
    if not _NAME.fullmatch(str(name)):
        raise Damaged(f"The checkpoint {checkpoint} is corrupt: {name!r:.80} is no checksum.")
    places = (parent / FROZEN / name for parent in checkpoint.resolve().parents)
    path = next(filter(Path.is_file, places), None)
    if path is None:
        raise Damaged(
            f"The checkpoint {checkpoint} needs the file {FROZEN}/{name}, which is neither beside "
            f"it nor in a folder above it. Copy the folder {FROZEN} along with the run."
        )
    advice = f"The checkpoint {checkpoint} needs it, so restore it from a backup."
    try:
        content = bytearray(path.stat().st_size)
        with path.open("rb") as stream:
            stream.readinto(content)
    except OSError as error:
        raise Damaged(f"{path} cannot be read ({error.strerror}). {advice}") from error
    if name_of(content) != name:
        raise Damaged(f"{path} is corrupt: its name is not its checksum. {advice}")
    return content
