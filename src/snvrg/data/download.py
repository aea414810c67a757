"""Fetching a dataset once, however many processes ask for it, and never leaving half a file."""

import shutil
import socket
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path

from filelock import FileLock

from snvrg.data.dataset import Dataset
from snvrg.errors import UserError, first_line


class NotFound(UserError):
    """A reader lacks files. The message says what to put where."""


@dataclass(frozen=True)
class Download:
    """`fetch` fills an empty folder through torchvision. `places` are globs of what it writes."""

    title: str
    fetch: Callable[[Path], object]
    places: Sequence[str]

    def read(self, data_dir: Path, reader: Callable[[Path], Dataset], allowed: bool) -> Dataset:
        """Read the data, after a download if it is missing or an earlier one was cut short."""
        try:
            return reader(data_dir)
        except NotFound as error:
            problem, advice = f"{self.title} was not found", str(error)
            if not allowed:
                raise UserError(f"{problem}, and dataset.download is false. {advice}") from None
        except UserError as error:
            # torchvision writes straight to the final names, so the damage may be its leftovers.
            if not allowed or not any(any(data_dir.glob(place)) for place in self.places):
                raise
            problem, advice = f"{self.title} cannot be read", str(error)
        try:
            data_dir.mkdir(parents=True, exist_ok=True)
            with FileLock(data_dir / f".{self.title}.lock"):
                with suppress(UserError):
                    return reader(data_dir)  # another process has fetched it meanwhile
                self._fetch_into(data_dir)
        except (OSError, RuntimeError, EOFError, HTTPException) as error:
            raise UserError(
                f"{problem}, and its download failed ({first_line(error)}). {advice}"
            ) from error
        return reader(data_dir)

    def _fetch_into(self, data_dir: Path) -> None:
        if sys.stderr.isatty():
            print(f"Downloading {self.title}...", file=sys.stderr)
        staging = data_dir / f".snvrg-{self.title}.partial"  # a rename cannot cross disks
        shutil.rmtree(staging, ignore_errors=True)
        try:
            staging.mkdir()
            with _impatient():
                self.fetch(staging)
            fetched = sorted(path for path in staging.rglob("*") if path.is_file())
            moves = {path: data_dir / path.relative_to(staging) for path in fetched}
            for source, target in moves.items():
                if target.exists() and not _begins_with(source, target):
                    raise UserError(
                        f"{self.title} cannot be read, and {target} is neither the official file "
                        "nor the start of it, so it was kept. Move it away to download that."
                    )
            for source, target in moves.items():
                target.parent.mkdir(parents=True, exist_ok=True)
                source.replace(target)
        finally:
            shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def _impatient() -> Iterator[None]:
    """Without a timeout, a blocked network hangs for minutes."""
    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(10)
    try:
        yield
    finally:
        socket.setdefaulttimeout(timeout)


def _begins_with(whole: Path, start: Path) -> bool:
    with whole.open("rb") as first, start.open("rb") as second:
        while block := second.read(2**24):
            if first.read(len(block)) != block:
                return False
    return True
