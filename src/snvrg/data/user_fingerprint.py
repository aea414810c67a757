"""What tells a user's samples from others, without reading more of them than is quick."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from snvrg.data.user_split import PROBED, UserSplit, spread, tensors_of, unwrapped
from snvrg.errors import UserError, first_line

MOST_SAMPLES, MOST_BYTES = 200_000, 2**28
"""The bounds on what a fingerprint reads of each split whose samples have to be loaded."""
FEW_SAMPLES = 1000
"""The bound for a `quick` one."""
QUICK = "quick-"
"""It begins a fingerprint that has left out samples in order to be `quick`."""
UNREPEATABLE = "unrepeatable-"
"""It begins a fingerprint that cannot cover the samples, because they differ at each reading."""


def fingerprint_of(
    splits: Mapping[str, UserSplit], files: Sequence[Path], is_repeatable: bool, quick: bool
) -> str:
    """Of the splits' own `fingerprint()`, or else of their samples and of the files."""
    digest, mark, undeclared = hashlib.sha256(), "", False
    for name, split in splits.items():
        whole, rows = unwrapped(split.dataset, range(len(split)))
        digest.update(f"{name} {len(split)}".encode())
        if whole is not split.dataset:
            digest.update(np.asarray(rows, np.int64).data)
        if callable(getattr(whole, "fingerprint", None)):
            digest.update(str(whole.fingerprint()).encode())
            continue
        undeclared = True
        digest.update(_labels_at_hand(whole))
        if not is_repeatable:
            mark = UNREPEATABLE
        elif quick and len(split) > FEW_SAMPLES and not _is_tensors(split):
            mark = QUICK
            digest.update(_checksum_of_samples(name, split, FEW_SAMPLES))
        else:
            digest.update(_checksum_of_samples(name, split, MOST_SAMPLES))
    if undeclared:
        digest.update(b"".join(map(_checksum_of_file, files)))
    return mark + digest.hexdigest()


def glimpse_of(splits: Mapping[str, UserSplit], values: bool = True) -> str:
    """A checksum of the splits' lengths, and with `values` of a few samples."""
    digest = hashlib.sha256()
    for name, split in splits.items():
        digest.update(f"{name} {len(split)}".encode())
        if callable(getattr(split.dataset, "fingerprint", None)):
            digest.update(str(split.dataset.fingerprint()).encode())
        elif values:
            batch = split.seeded_batch(spread(len(split)))
            digest.update(b"".join(_contents(batch, lambda tensor: tensor.double())))
    return digest.hexdigest()


def _is_tensors(split: UserSplit) -> bool:
    return split.collate is None and bool(tensors_of(split.dataset, [0]))


def _checksum_of_samples(name: str, split: UserSplit, most: int) -> bytes:
    """Of all of a `TensorDataset`, and otherwise of as many as are quick to read."""
    size = max(1, sum(map(len, _contents(split.seeded_batch([0, 0]), _as_stored))) // 2)
    count, at_once = min(len(split), most, max(PROBED, MOST_BYTES // size)), PROBED
    if _is_tensors(split):
        count, at_once = len(split), max(1, 2**22 // size)
    digest, indices = hashlib.sha256(), spread(len(split), count)
    for start in range(0, len(indices), at_once):
        try:
            batch = split.seeded_batch(indices[start : start + at_once])
        except Exception as error:
            raise UserError(
                f"A sample of the dataset's {name} split cannot be read: {type(error).__name__}: "
                f"{first_line(error)}."
            ) from error
        for part in _contents(batch, _as_stored):
            digest.update(part)
    return digest.digest()


def _labels_at_hand(dataset: Any) -> bytes:
    """Its `targets`, where torchvision's datasets keep a number for each sample."""
    with suppress(AttributeError, LookupError, TypeError, ValueError, RuntimeError):
        if np.ndim(dataset.targets[0]) == 0:
            return np.asarray(dataset.targets, np.float64).tobytes()
    return b""


def _checksum_of_file(path: Path) -> bytes:
    """Of its size, and of all of it or else of 1,024 evenly spaced MiB."""
    size = path.stat().st_size
    digest = hashlib.sha256(str(size).encode())
    with path.open("rb") as stream:
        for block in spread(size // 2**20 + 1, 1024):
            stream.seek(block * 2**20)
            digest.update(stream.read(2**20))
    return digest.digest()


def _as_stored(tensor: Any) -> Any:
    import torch

    return tensor.reshape(-1).contiguous().view(torch.uint8)


def _contents(batch: Any, convert: Callable[[Any], Any]) -> list[bytes]:
    """The values of each of its tensors."""
    from lightning_utilities import apply_to_collection
    from torch import Tensor

    found = []

    def add(tensor: Tensor) -> Tensor:
        found.append(convert(tensor.detach().to_dense().cpu()).numpy().tobytes())
        return tensor

    apply_to_collection(batch, Tensor, add, allow_frozen=True)
    return found
