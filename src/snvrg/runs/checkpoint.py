"""checkpoints/last.ckpt: everything that a resume needs, as tensors and plain values."""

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
from snvrg.data.files import check_size
from snvrg.errors import Damaged, UserError, first_line
from snvrg.runs.folder import RunFolder, write_atomically
from snvrg.runs.migrations import check_format, migrated_checkpoint


class _Migrated(TypedDict, total=False):
    warning: str  # what a resume has to say of an old checkpoint


class Checkpoint(_Migrated):
    format_version: int
    config: dict[str, Any]
    data_fingerprint: str | None
    state_dict: dict[str, Tensor]  # the model's
    optimizer_state: dict[str, Any] | None  # `None` if it could not be saved safely
    global_step: int
    grad_evals: int
    train_seconds: float
    operator_threads: int  # they decide the order of sums, and so the last bits
    metrics_csv: str
    diagnostics_csv: str
    last_row: dict[str, Any]
    wandb_id: str
    description: dict[str, Any] | None  # of the data; `None` if it is from format 1
    training_point: list[Tensor] | None  # where the optimizer trains, if not at `state_dict`
    callback_states: dict[str, dict[str, Any]]
    stopped_by_callback: bool
    optimizer_attributes: dict[str, Any]  # of a user's optimizer, beside its `state_dict`
    step_sizes: list[float | None] | None  # as scheduled; the optimizer may have changed its own


def save(path: Path, content: Mapping[str, Any]) -> None:
    write_atomically(path, _serialised(content).getvalue())


class LoadableCheck:
    """Whether a state is only what torch loads without running code: tensors and plain values.

    Asking torch takes as long as saving, so it is asked again only about new types.
    """

    def __init__(self) -> None:
        self._answers: dict[frozenset[type], bool] = {}

    def __call__(self, state: Any) -> bool:
        if (types := frozenset(_types_in(state))) not in self._answers:
            try:
                load_plain(_serialised(state))
                self._answers[types] = True
            except Exception:
                self._answers[types] = False
        return self._answers[types]


def _types_in(value: Any) -> Iterator[type]:
    yield type(value)
    inner = [*value, *value.values()] if isinstance(value, Mapping) else value
    for each in inner if isinstance(inner, list | tuple | set) else ():
        yield from _types_in(each)


def _serialised(content: Any) -> io.BytesIO:
    torch.save(content, buffer := io.BytesIO())
    buffer.seek(0)
    return buffer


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
    """Any checkpoint that a run wrote, as it was stored. Nothing in it is executed."""
    try:
        with zipfile.ZipFile(path) as archive:
            check_size(path, sum(entry.file_size for entry in archive.infolist()))
            if archive.testzip():  # torch.load would accept flipped bits
                raise ValueError("a checksum is wrong")
        content = load_plain(path)
    except UserError:
        raise
    except Exception as error:
        reason = first_line(error).split(". ")[0]
        raise Damaged(
            f"The checkpoint {path} is corrupt ({reason}). Restore it from a backup, or start "
            "again in a new output_dir."
        ) from error
    check_format(path, content.get("format_version") if isinstance(content, dict) else None)
    return content


def weights_sha256(state_dict: Mapping[str, Any]) -> str:
    """A hash of the names and values of the parameters and buffers, in row-major order."""
    digest = hashlib.sha256()
    for name, value in state_dict.items():
        if isinstance(value, Tensor):
            digest.update(name.encode())
            digest.update(
                value.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().data
            )
    return digest.hexdigest()
