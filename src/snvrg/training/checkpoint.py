"""checkpoints/last.ckpt: everything that a resume needs, as tensors and plain values."""

import hashlib
import io
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypedDict

import torch
from torch import Tensor

from snvrg.data.files import check_size
from snvrg.errors import UserError, first_line
from snvrg.runs import check_format, write_atomically


class Checkpoint(TypedDict):
    format_version: int
    config: dict[str, Any]
    data_fingerprint: str
    state_dict: dict[str, Tensor]  # the model's
    optimizer_state: dict[str, Any]
    global_step: int
    grad_evals: int
    train_seconds: float
    operator_threads: int  # they decide the order of sums, and so the last bits
    metrics_csv: str
    diagnostics_csv: str
    last_row: dict[str, Any]
    wandb_id: str


def save(path: Path, content: Mapping[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save(content, buffer)
    write_atomically(path, buffer.getvalue())


def load(path: Path) -> Checkpoint:
    try:
        with zipfile.ZipFile(path) as archive:
            check_size(path, sum(entry.file_size for entry in archive.infolist()))
            if archive.testzip():  # torch.load would accept flipped bits
                raise ValueError("a checksum is wrong")
        content = torch.load(path, map_location="cpu", weights_only=True)
    except UserError:
        raise
    except Exception as error:
        reason = first_line(error).split(". ")[0]
        raise UserError(
            f"The checkpoint {path} is corrupt ({reason}). Restore it from a backup, or start "
            "again in a new output_dir."
        ) from error
    check_format(path, content.get("format_version") if isinstance(content, dict) else None)
    if missing := Checkpoint.__required_keys__ - content.keys():
        raise UserError(f"The checkpoint {path} is corrupt: it lacks {', '.join(sorted(missing))}.")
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
