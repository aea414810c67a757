"""NumPy's NPZ."""

import math
import zipfile
from pathlib import Path

import numpy as np

from snvrg.data import files
from snvrg.data.dataset import Split
from snvrg.data.table.cells import MISSING
from snvrg.errors import UserError

_PAIRS = (
    ("x", "y"),
    ("data", "target"),
    ("features", "labels"),
    ("images", "labels"),
    ("arr_0", "arr_1"),
)


def read_npz(path: Path) -> list[Split]:
    """`X` and `y`, or `X_train`, `y_train`, `X_test` and `y_test`. Nothing is unpickled."""
    with files.reading(path, ValueError), zipfile.ZipFile(path) as archive:
        members = {name.removesuffix(".npy").lower(): name for name in archive.namelist()}

        def pair(*spellings: str) -> Split | None:
            for spelling in spellings:
                for keys in ([spelling.format(key) for key in each] for each in _PAIRS):
                    if all(key in members for key in keys):
                        return _checked(
                            path, *(_array(path, archive, members[key]) for key in keys)
                        )
            return None

        train, test = pair("{}", "{}_train", "train_{}"), pair("{}_test", "test_{}")
    if parts := [part for part in (train, test) if part is not None]:
        return parts
    raise UserError(
        f"{path} holds {', '.join(members) or 'nothing'}. Save it as np.savez(path, X=..., y=...)."
    )


def read_npz_inputs(path: Path) -> np.ndarray:
    """`X` alone, as it is stored."""
    with files.reading(path, ValueError), zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.removesuffix(".npy").lower() in dict(_PAIRS):
                return _array(path, archive, name)
    raise UserError(f"{path} holds no X. Pass one of its arrays instead.")


def _array(path: Path, archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as stream:
        npy = np.lib.format
        major, _ = npy.read_magic(stream)
        read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, _, dtype = read(stream)
    if dtype.hasobject:
        raise UserError(
            f"{path}: {name} holds pickled objects, which can run code. Save it with "
            "astype(str) or astype(float)."
        )
    files.check_size(f"{path}: {name}", math.prod(shape) * dtype.itemsize)
    if math.prod(shape) * dtype.itemsize > archive.getinfo(name).file_size:
        raise UserError(f"{path}: {name} is truncated. Get a new copy.")
    with archive.open(name) as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)


def _checked(path: Path, inputs: np.ndarray, labels: np.ndarray) -> Split:
    if not inputs.ndim or not inputs.size or labels.shape not in ((len(inputs),), (len(inputs), 1)):
        raise UserError(
            f"{path} has features of shape {inputs.shape} and labels of shape {labels.shape}. "
            "It needs samples along the first axis, with one label each."
        )
    if labels.dtype.kind not in "uif":
        labels = labels.astype(str)
        if MISSING.intersection(np.unique(labels).tolist()):
            raise UserError(f"{path} has a label that is missing. Remove its sample.")
    if inputs.dtype.kind not in "buif":
        raise UserError(f"{path} has features of type {inputs.dtype}. Convert them to numbers.")
    if inputs.dtype == np.uint8 and (
        inputs.ndim == 3 or (inputs.ndim == 4 and inputs.shape[3] <= 4)
    ):
        return Split(inputs.reshape(*inputs.shape[:3], -1), labels.ravel())  # images
    files.check_size(path, 4 * inputs.size)
    return Split(inputs.reshape(len(inputs), -1), labels.ravel())
