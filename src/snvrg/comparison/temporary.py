"""A temporary folder that goes when the last path into it does."""

import os
import shutil
import tempfile
import weakref
from pathlib import Path
from typing import Any


class TemporaryFolder:
    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="snvrg-"))
        self.remove = weakref.finalize(self, _remove, self.path, os.getpid())

    def keeping(self, path: Path) -> Path:
        """That path. It keeps the folder while it exists, and so does each that is made from it."""

        class KeptPath(type(path)):  # type: ignore[misc]
            folder = self

            def __reduce__(self) -> tuple[Any, ...]:
                return Path, self.parts

        return KeptPath(path)


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork, such as a loader's worker
        shutil.rmtree(path, ignore_errors=True)
