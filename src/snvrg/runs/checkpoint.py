"""checkpoints/last.ckpt: everything that a resume needs, as tensors and plain values.

Two keys may refer to files of a `Store`, and `read` puts their content in its place:
`frozen_weights` has the rest of `state_dict`, and `earlier_rows` the start of each table.
"""

import copy
import hashlib
import io
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypedDict

import torch
from torch import Tensor

from snvrg import environment
from snvrg.compat import load_plain
from snvrg.data.files import MAX_BYTES, check_size
from snvrg.errors import Damaged, UserError, first_line
from snvrg.runs.folder import RunFolder, replacing
from snvrg.runs.frozen import bytes_of, fetch_weights, is_plain
from snvrg.runs.migrations import check_format, migrated_checkpoint
from snvrg.runs.rows import fetch_lines


class State(TypedDict):
    """A checkpoint without the weights and the tables."""

    format_version: int
    config: dict[str, Any]
    data_fingerprint: str | None
    optimizer_state: dict[str, Any] | None  # `None` if it could not be saved safely
    global_step: int
    grad_evals: int
    train_seconds: float
    operator_threads: int  # they decide the order of sums, and so the last bits
    last_row: dict[str, Any]
    wandb_id: str
    description: dict[str, Any] | None  # of the data; `None` if it is from format 1
    training_point: list[Tensor] | None  # where the optimizer trains, if not at `state_dict`
    callback_states: dict[str, dict[str, Any]]
    stopped_by_callback: bool
    optimizer_attributes: dict[str, Any]  # of a user's optimizer, beside its `state_dict`
    step_sizes: list[float | None] | None  # as scheduled; the optimizer may have changed its own


class _Migrated(TypedDict, total=False):
    warning: str  # what a resume has to say of an old checkpoint


class Checkpoint(State, _Migrated):
    state_dict: dict[str, Tensor]  # the model's
    metrics_csv: str
    diagnostics_csv: str


def save(path: Path, content: Mapping[str, Any]) -> None:
    with replacing(path) as stream:
        try:
            torch.save(content, stream)
        except RuntimeError as error:
            if isinstance(error.__context__, OSError | KeyboardInterrupt):
                raise error.__context__ from None  # torch then failed to close its archive
            raise


class LoadableCheck:
    """Whether a state is only what torch loads without running code: tensors and plain values.

    Torch is asked again only about new types.
    """

    def __init__(self) -> None:
        self._answers: dict[frozenset[type], bool] = {}

    def __call__(self, state: Any) -> bool:
        types = frozenset(map(type, _parts_of(state)))
        if types not in self._answers:
            self._answers[types] = _is_loadable(state)
        return self._answers[types]


def _is_loadable(state: Any) -> bool:
    """It tries a copy with empty tensors, which takes neither time nor memory."""
    tensors = filter(is_plain, _parts_of(state))
    emptied = {id(each): torch.empty(0) for each in tensors if not vars(each)}
    buffer = io.BytesIO()
    try:
        torch.save(copy.deepcopy(state, emptied), buffer)
        buffer.seek(0)
        load_plain(buffer)
    except Exception:
        return False
    return True


def _parts_of(value: Any) -> Iterator[Any]:
    yield value
    inner = [*value, *value.values()] if isinstance(value, Mapping) else value
    if isinstance(inner, list | tuple | set):
        for each in inner:
            yield from _parts_of(each)


def load(folder: RunFolder) -> Checkpoint:
    """A run's last.ckpt, in the current format."""
    path = folder.checkpoint
    content = read(path)
    if "config" in content:
        content = migrated_checkpoint(content, folder.read_record)
    missing = Checkpoint.__required_keys__ - content.keys()
    if missing:
        raise Damaged(f"The checkpoint {path} is corrupt: it lacks {', '.join(sorted(missing))}.")
    content["config"] = environment.in_use(content["config"])
    return content


def read(path: Path) -> Any:
    """Any checkpoint that a run wrote, with what it refers to. Nothing in it is executed."""
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
            check_size(path, unpacked, max(MAX_BYTES, path.stat().st_size))  # ours are not packed
            if archive.testzip():  # torch.load would accept flipped bits
                raise ValueError("a checksum is wrong")
        content = load_plain(path)
    except (UserError, MemoryError):
        raise
    except Exception as error:
        reason = first_line(error).split(". ")[0]
        raise Damaged(
            f"The checkpoint {path} is corrupt ({reason}). Restore it from a backup, or start "
            "again in a new output_dir."
        ) from error
    check_format(path, content.get("format_version") if isinstance(content, dict) else None)
    fetch_references(content, path)
    return content


def fetch_references(content: dict[str, Any], path: Path) -> None:
    if "frozen_weights" in content:
        content["state_dict"].update(fetch_weights(content.pop("frozen_weights"), path))
    for key, last_block in content.pop("earlier_rows", {}).items():
        content[key] = fetch_lines(last_block, path) + content[key]


def weights_sha256(state_dict: Mapping[str, Any]) -> str:
    """A hash of the names and values of the parameters and buffers, in row-major order."""
    digest = hashlib.sha256()
    for name, value in state_dict.items():
        if isinstance(value, Tensor):
            digest.update(name.encode())
            digest.update(bytes_of(value))
    return digest.hexdigest()
