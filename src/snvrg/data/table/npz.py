"""NumPy's NPZ."""

import math
from itertools import product
from pathlib import Path
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy

from snvrg.data import files
from snvrg.data.dataset import Split
from snvrg.errors import UserError

_LABELS = {"x": "y", "data": "target", "features": "labels", "images": "labels", "arr_0": "arr_1"}


def read_npz(path: Path) -> list[Split]:
    """`X` and `y`, or `X_train`, `y_train`, `X_test` and `y_test`. Nothing is unpickled."""
    members, parts = _members(path), []
    for forms in (("{}", "{}_train", "train_{}"), ("{}_test", "test_{}")):
        for form, (x, y) in product(forms, _LABELS.items()):
            inputs, labels = members.get(form.format(x)), members.get(form.format(y))
            if inputs and labels:
                parts.append(_checked(path, _array(path, inputs), _array(path, labels)))
                break
    if not parts:
        held = ", ".join(members) or "nothing"
        raise UserError(f"{path} holds {held}. Save it as np.savez(path, X=..., y=...).")
    return parts


def read_npz_inputs(path: Path) -> np.ndarray:
    """`X` alone, as it is stored."""
    for name, member in _members(path).items():
        if name in _LABELS:
            return _array(path, member)
    raise UserError(f"{path} holds no X. Pass one of its arrays instead.")


def _members(path: Path) -> dict[str, str]:
    with files.reading(path), ZipFile(path) as archive:
        return {name.removesuffix(".npy").lower(): name for name in archive.namelist()}


def _array(path: Path, name: str) -> np.ndarray:
    with files.reading(path, ValueError), ZipFile(path) as archive, archive.open(name) as stream:
        major, _ = npy.read_magic(stream)
        read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, _, dtype = read(stream)
        if dtype.hasobject:
            raise UserError(
                f"{path}: {name} holds pickled objects, which can run code. Save it with "
                "astype(str) or astype(float)."
            )
        files.check_size(f"{path}: {name}", math.prod(shape) * dtype.itemsize)
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)


def _checked(path: Path, inputs: np.ndarray, labels: np.ndarray) -> Split:
    if not inputs.ndim or not inputs.size or labels.shape not in ((len(inputs),), (len(inputs), 1)):
        raise UserError(
            f"{path} has features of shape {inputs.shape} and labels of shape {labels.shape}. "
            "It needs samples along the first axis, with one label each."
        )
    labels = labels.ravel().astype({"f": "f8", "i": "i8", "u": "u8"}.get(labels.dtype.kind, "U"))
    if inputs.dtype.kind not in "buif":
        raise UserError(f"{path} has features of type {inputs.dtype}. Convert them to numbers.")
    if inputs.dtype == np.uint8 and inputs.ndim in (3, 4) and math.prod(inputs.shape[3:]) <= 4:
        return Split(inputs.reshape(*inputs.shape[:3], -1), labels)  # images
    files.check_size(path, 4 * inputs.size)
    return Split(inputs.reshape(len(inputs), -1), labels)
