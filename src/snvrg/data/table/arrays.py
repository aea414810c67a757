"""The two formats that already hold arrays: NumPy's NPZ, and LIBSVM."""

import io
import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from snvrg.data import files
from snvrg.data.dataset import Split
from snvrg.errors import UserError, first_line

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
        major, _ = np.lib.format.read_magic(stream)
        read = (
            np.lib.format.read_array_header_1_0
            if major == 1
            else np.lib.format.read_array_header_2_0
        )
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
    if inputs.dtype.kind not in "buif":
        raise UserError(f"{path} has features of type {inputs.dtype}. Convert them to numbers.")
    if inputs.dtype == np.uint8 and (
        inputs.ndim == 3 or (inputs.ndim == 4 and inputs.shape[3] <= 4)
    ):
        return Split(inputs.reshape(*inputs.shape[:3], -1), labels.ravel())  # images
    files.check_size(path, 4 * inputs.size)
    with np.errstate(over="ignore"):
        inputs = inputs.reshape(len(inputs), -1).astype(np.float32)
    if not (finite := np.isfinite(inputs).all(1)).all():
        raise UserError(
            f"{path}: sample {finite.argmin() + 1} has a value that is missing or too "
            "large. Fill it in."
        )
    return Split(inputs, labels.ravel())


def read_libsvm(paths: Sequence[Path], texts: Sequence[str]) -> tuple[list[Split], tuple[str, ...]]:
    """Dense features, as wide as the widest file, and their indices, which start at 0 or at 1."""
    loaded = [_sparse(path, text) for path, text in zip(paths, texts, strict=True)]
    width = max(matrix.shape[1] for matrix, _ in loaded)
    first = 0 if any((matrix.indices == 0).any() for matrix, _ in loaded) else 1
    parts = [_dense(path, *each, first, width) for path, each in zip(paths, loaded, strict=True)]
    return parts, tuple(map(str, range(first, width)))


def read_libsvm_inputs(path: Path, text: str, columns: Sequence[str]) -> np.ndarray:
    """The features with these indices. The file may lack the last ones, but have no others."""
    first = 0 if columns[:1] == ("0",) else 1
    (matrix, labels), width = _sparse(path, text), first + len(columns)
    if len(odd := matrix.indices[(matrix.indices < first) | (matrix.indices >= width)]):
        raise UserError(f"{path} has the feature {odd[0]}, and the run has {first} to {width - 1}.")
    return _dense(path, matrix, labels, first, width).inputs


def _sparse(path: Path, text: str) -> tuple[Any, np.ndarray]:
    from sklearn.datasets import load_svmlight_file

    try:
        return load_svmlight_file(io.BytesIO(text.encode()), zero_based=True)
    except (ValueError, OverflowError) as error:
        raise UserError(
            f"{path} is not valid LIBSVM ({first_line(error)}). A line is `label index:value ...`, "
            "with rising indices below 2^31."
        ) from error


def _dense(path: Path, matrix: Any, labels: np.ndarray, first: int, width: int) -> Split:
    files.check_size(f"{path}, with {width:,} dense features,", 8 * len(labels) * width)
    matrix.resize(len(labels), width)
    return _checked(path, matrix.toarray()[:, first:], labels)
