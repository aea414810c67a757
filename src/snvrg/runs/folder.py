"""The files of a run's folder: their names, their format, and safe ways to write them."""

import contextlib
import csv
import io
import json
import math
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import yaml
from filelock import FileLock, Timeout

from snvrg import environment
from snvrg.components import Config
from snvrg.encoding import decode
from snvrg.errors import Damaged, UserError, first_line
from snvrg.runs.migrations import check_format, migrated, with_format

SELECTION_FILE = "tuning.json"
"""In a sweep's folder: the winners of its tuning."""
SELECTION_MARK = rb'(?s)\A\[\s*(\]\s*\Z|\{\s*"job":.*"winner":)'
"""For `check_ours`: the pattern of that file's content."""
JOB_FOLDERS = "*_seed-*_" + "[0-9a-f]" * 8
"""In a sweep's folder: the pattern of its jobs' names."""
OUTDATED = "outdated"
"""In a sweep's folder: the runs whose data or code has changed since."""

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = path / "config.yaml"
        self.metrics = path / "metrics.csv"
        self.diagnostics = path / "diagnostics.csv"
        self.summary = path / "summary.json"
        self.data = path / "data.json"
        self.curves = path / "curves.png"
        self.checkpoint = path / "checkpoints" / "last.ckpt"
        self.output = path / "checkpoints" / "output.ckpt"

    @property
    def holds_a_run(self) -> bool:
        """A run writes its settings first, and a copy of it may have only its checkpoint."""
        return os.path.lexists(self.config) or os.path.lexists(self.checkpoint)

    def check_new(self) -> None:
        """Refuse a folder in which a new run would replace anything."""
        if os.path.lexists(self.checkpoint):
            raise UserError(
                f"output_dir={self.path} already holds a run. Continue it with resume=, or choose "
                "another output_dir."
            )
        tables = (self.metrics, self.diagnostics)
        for path in (self.config, self.summary, self.data, self.curves, self.output, *tables):
            check_ours(path)

    def check_resumable(self, writes_diagnostics: bool) -> None:
        """A run may lack these files so far, and the user may have taken their names."""
        check_ours(self.summary, rb'"format_version":')
        check_ours(self.data, rb'(?s)"samples":.*"task":.*"classes":')
        check_ours(self.output, rb"format_version")
        check_ours(self.curves, rb"Matplotlib")
        if writes_diagnostics:
            check_ours(self.diagnostics, rb"estimator_error")

    def check_keeps_weights(self) -> None:
        """Say why a trial that has ended has no checkpoint."""
        if not self.config.is_file() or not is_a_trial(self.read_stored_config()):
            return
        summary = self.read_summary()
        if summary and summary["status"] != "interrupted":
            raise UserError(
                f"{self.path} is a trial of a tuning, and a trial that has ended keeps no weights. "
                "Take a run with `final` in its name, or run this one's settings by themselves."
            )

    def locked(self) -> contextlib.AbstractContextManager[None]:
        return locked(self.path / ".lock", "training")

    def write_config(self, config: dict[str, Any]) -> None:
        stored = with_format(environment.stored(config))
        write_atomically(self.config, yaml.safe_dump(stored, sort_keys=False, allow_unicode=True))

    def read_config(self) -> dict[str, Any]:
        """The settings, with the values of their environment variables."""
        return environment.in_use(self.read_stored_config())

    def read_stored_config(self) -> dict[str, Any]:
        config = _read_mapping(self.config, lambda text: yaml.load(text, _LOADER))
        groups = ("dataset", "model", "optimizer", "decay")
        if not all(isinstance(config.get(g), dict) and "name" in config[g] for g in groups):
            raise Damaged(f"{self.config} is not the settings of an snvrg run.")
        check_format(self.config, config.get("format_version", 1))
        return migrated(config)

    def write_data(self, record: Mapping[str, Any]) -> None:
        write_atomically(self.data, json.dumps(record, indent=2) + "\n")

    def read_record(self) -> dict[str, Any]:
        return _read_mapping(self.data, json.loads) if self.data.exists() else {}

    def write_summary(self, summary: Mapping[str, Any]) -> None:
        content = {key: _finite_or_none(value) for key, value in summary.items()}
        write_atomically(self.summary, json.dumps(content, indent=2) + "\n")

    def read_rows(self) -> list[dict[str, Any]]:
        """None, if metrics.csv is not as a run writes it."""
        with suppress(OSError, ValueError, AttributeError, csv.Error):
            rows = rows_of(self.metrics.read_text("utf-8"))
            return rows if all(row.get("train_loss") is not None for row in rows) else []
        return []

    def read_summary(self) -> dict[str, Any] | None:
        """The summary, or `None` while the run is going on or if it was killed."""
        if not self.summary.exists():
            return None
        summary = _read_mapping(self.summary, json.loads)
        check_format(self.summary, summary.get("format_version"))
        return summary


def is_a_trial(config: Config) -> bool:
    """Whether a tuning runs it only to rank its settings."""
    return (config.get("sweep") or {}).get("stage") == "tuning"


def stored_jobs(sweep_dir: Path, pattern: str = JOB_FOLDERS) -> Iterator[tuple[Path, Config]]:
    """The folders and the settings of a sweep's jobs, as far as those can be read."""
    for path in sorted(sweep_dir.glob(pattern)):
        try:
            config = RunFolder(path).read_config()
        except UserError:  # it may have been killed before it wrote them
            continue
        yield path, config


def _finite_or_none(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _read_mapping(path: Path, parse: Any) -> dict[str, Any]:
    try:
        content = parse(decode(path, path.read_bytes()))
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise Damaged(f"{path} cannot be read ({first_line(error)}).") from error
    if not isinstance(content, dict):
        raise Damaged(f"{path} is damaged: it holds no keys and values.")
    return content


def rows_of(table: str) -> list[dict[str, Any]]:
    """The text of a run's table, as numbers again."""

    def number(cell: str) -> float | None:
        return int(cell) if cell.isdigit() else float(cell) if cell else None

    return [{k: number(v) for k, v in row.items()} for row in csv.DictReader(io.StringIO(table))]


def check_ours(path: Path, mark: bytes | None = None) -> None:
    """Refuse to go on if this file exists, unless it has the pattern that ours of its name have."""
    if not os.path.lexists(path):
        return
    with suppress(OSError):
        if mark and path.is_file() and re.search(mark, path.read_bytes()):
            return
    raise UserError(
        f"{path} exists, and snvrg would write a file of its own there. Move it away, or choose "
        "another folder."
    )


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(
            f"{path} cannot be written: {error.strerror or error}. Free some space or choose "
            "another folder; files saved earlier are intact."
        ) from error


@contextlib.contextmanager
def locked(path: Path, activity: str) -> Iterator[None]:
    """Create the lock's folder, see that it can be written, and keep other processes out of it.

    The lock dies with its owner.
    """
    with suppress(OSError):  # a lock is empty, and its owner may remove it at any moment
        if path.lstat().st_size:
            check_ours(path)
    lock, folder = FileLock(path), path.parent
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise UserError(
                f"Another process is {activity} in {folder}. Stop it, or choose another output_dir."
            ) from None
    try:
        yield
    finally:
        lock.release()


def write_atomically(path: Path, content: str | bytes | memoryview) -> None:
    with replacing(path) as stream:
        stream.write(content.encode() if isinstance(content, str) else content)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Replace a file so that a crash or a full disk leaves either the old or the new content."""
    partial = path.with_name(f".snvrg-{path.name}.partial")  # a rename cannot cross disks
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.unlink(missing_ok=True)  # left by a kill; a link must not be followed
            with partial.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def safe_name(text: str) -> str:
    """A folder name that needs no quoting in a shell or for Hydra."""
    return re.sub(r"[^\w.+-]+", "-", text).strip("-.")[:120]


def blew_up(start: float, end: float) -> bool:
    """Whether a training loss ended far above its start. A few validation samples may miss that."""
    return end > start + abs(start)
