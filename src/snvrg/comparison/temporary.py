"""A temporary folder that goes when the last path into it does."""

import os
import shutil
import tempfile
import weakref
from pathlib import Path
from typing import TYPE_CHECKING, Any

_Concrete = Path if TYPE_CHECKING else type(Path())  # before Python 3.12, `Path` has no subclasses


class TemporaryFolder:
    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="snvrg-"))
        self.remove = weakref.finalize(self, _remove, self.path, os.getpid())

    def keeping(self, path: Path) -> Path:
        """That path, which keeps the folder for as long as it exists itself."""
        kept = KeptPath(path)
        kept.folder = self
        return kept


class KeptPath(_Concrete):  # type: ignore[valid-type, misc]
    folder: TemporaryFolder

    def __reduce__(self) -> tuple[Any, ...]:
        return Path, self.parts


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork, such as a loader's worker
        shutil.rmtree(path, ignore_errors=True)
