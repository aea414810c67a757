"""Finding a dataset's files, unpacked or not, and reading them within a size limit."""

import gzip
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple, cast

from snvrg.errors import UserError, first_line

MAX_BYTES = 8 * 2**30
"""The largest file or array that a reader will hold in memory."""

_SMALL = 2**26
ARCHIVE_SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.xz", ".tar.bz2")
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile)


class File(NamedTuple):
    """A file's content, and what to call it in a message."""

    name: str
    content: bytes


def check_size(name: object, size: int, limit: int = MAX_BYTES) -> None:
    if size > limit:
        raise UserError(
            f"{name} needs {size / 2**30:,.2f} GiB or more, over the limit of {limit / 2**30:g} "
            "GiB for what is kept in memory. Use less of it, or a dataset of your own."
        )


@contextmanager
def reading(name: object, *errors: type[Exception]) -> Iterator[None]:
    """Turn a failure to read or decompress a file into a message that names it."""
    damage: tuple[type[Exception], ...] = (*_DAMAGE, *errors)
    try:
        yield
    except (PermissionError, FileNotFoundError, IsADirectoryError) as error:
        raise UserError(f"{name} cannot be opened: {error.strerror}.") from error
    except damage as error:
        raise UserError(
            f"{name} is damaged or of another format ({first_line(error)}). Get a new copy."
        ) from error


def read_bounded(name: str, stream: IO[bytes], limit: int) -> File:
    """Read a stream, gzipped or not, giving up as soon as it passes `limit` bytes."""
    with reading(name):
        gzipped = stream.read(2) == b"\x1f\x8b" and name.lower().endswith(".gz")
        stream.seek(0)
        if gzipped:
            stream = cast(IO[bytes], gzip.GzipFile(fileobj=stream))
        content = _if_small(name, stream, limit)
        if content is None:
            stream.seek(0)
            content = stream.read()
    return File(name, content)


def _if_small(name: object, stream: IO[bytes], limit: int) -> bytes | None:
    """Check a stream's size, and keep a small one. Only reading tells what it unpacks to."""
    blocks, size = [], 0
    while block := stream.read(2**22):
        size += len(block)
        check_size(name, size, limit)
        blocks.append(block)
        if size > _SMALL:
            blocks.clear()
    return b"".join(blocks) if size <= _SMALL else None


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith(ARCHIVE_SUFFIXES) and path.is_file()


def archive_members(path: Path) -> Iterator[tuple[PurePosixPath, IO[bytes]]]:
    """The regular files of a zip or tar archive. Nothing is extracted to disk."""
    with reading(path, NotImplementedError, RuntimeError):  # zipfile's: compression, password
        if path.suffix.lower() == ".zip":
            with zipfile.ZipFile(path) as bundle:
                for entry in bundle.infolist():
                    if not entry.is_dir():
                        check_size(f"{path}/{entry.filename}", entry.file_size)
                        yield PurePosixPath(entry.filename), bundle.open(entry)
        else:
            with tarfile.open(path) as tar:
                for member in tar:
                    stream = tar.extractfile(member) if member.isfile() else None
                    if stream:
                        check_size(f"{path}/{member.name}", member.size)
                        yield PurePosixPath(member.name), stream


def candidates(data_dir: Path, keyword: str) -> list[Path]:
    """The files in `data_dir`, and those up to three levels below a folder named for the data."""
    if data_dir.is_file():
        return [data_dir]
    if not data_dir.is_dir():
        return []
    with reading(data_dir):
        entries = sorted(data_dir.iterdir())
    folders = [entry for entry in entries if entry.is_dir() and _is_for(entry, keyword)]
    # `raw` is torchvision's, and a file may sit in a folder of its own name.
    folders += [e for e in entries if e.is_dir() and (e.name == "raw" or "ubyte" in e.name)]
    below = [path for f in folders for depth in ("*", "*/*") for path in sorted(f.glob(depth))]
    return [path for path in entries + below if path.is_file()]


def _is_for(path: Path, keyword: str) -> bool:
    """Whether a name such as `cifar-10-python` is of `cifar10`. `cifar-100` is not."""
    plain = path.name.lower().replace("-", "").replace("_", "")
    return plain.startswith(keyword) and not plain[len(keyword) :][:1].isdigit()


def collect(data_dir: Path, keyword: str, names: Sequence[str], limit: int) -> dict[str, File]:
    """Those of the named files that are under `data_dir`: loose, gzipped or in an archive."""
    wanted = {_spelling(name): name for name in names}
    paths = candidates(data_dir, keyword)
    found: dict[str, File] = {}
    for path in paths:
        name = wanted.get(_spelling(path.name))
        if name and name not in found:
            with reading(path), path.open("rb") as stream:
                found[name] = read_bounded(str(path), stream, limit)
    for path in filter(is_archive, paths):
        named = _is_for(path, keyword) or path.stem == "archive" or path.parent != data_dir
        if named and len(found) < len(names):
            for member, content in archive_members(path):
                name = wanted.get(_spelling(member.name))
                if name and name not in found:
                    found[name] = read_bounded(f"{path}/{member}", content, limit)
    return found


def _spelling(name: str) -> str:
    return name.lower().removesuffix(".gz").replace(".", "-")
