"""LIBSVM files, as sparse matrices."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from snvrg.data import files
from snvrg.data.dataset import Split
from snvrg.data.table.text import TextFile
from snvrg.errors import UserError, first_line


def read_libsvm(texts: Sequence[TextFile], features: int | None = None) -> tuple[list[Split], int]:
    """The files' samples, all as wide as the widest, and whether indices start at 0 or at 1."""
    loaded = [_read(file) for file in texts]
    first = 0 if any((part.inputs.indices == 0).any() for part in loaded) else 1
    width = max(part.inputs.shape[1] for part in loaded) - first
    if features is not None and features < width:
        raise UserError(f"dataset.features={features} is below the {width:,} of {texts[0].path}.")
    width = features or width
    files.check_size(f"{texts[0].path}, with weights for {width:,} features,", 8 * width)
    if not width:
        raise UserError(f"{texts[0].path} has labels, but no `index:value` after any.")
    return [Split(_shifted(p.inputs, first, width), p.targets) for p in loaded], first


def read_libsvm_inputs(file: TextFile, first: int, width: int) -> Any:
    """The file may lack the last features, but have no others."""
    matrix = _read(file).inputs
    last = first + width - 1
    odd = matrix.indices[(matrix.indices < first) | (matrix.indices > last)]
    if len(odd):
        raise UserError(f"{file.path} has the feature {odd[0]}, and the run has {first} to {last}.")
    return _shifted(matrix, first, width)


def _shifted(matrix: Any, first: int, width: int) -> Any:
    matrix.indices -= first
    return type(matrix)((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


def _read(file: TextFile) -> Split:
    content = file.content.replace("−".encode(), b"-").replace("\xa0".encode(), b" ")
    found = _parsed(content)
    if isinstance(found, str):
        number, line = _first_wrong_line(content.split(b"\n"))
        raise UserError(
            f"{file.path}, line {number}, is not valid LIBSVM ({_parsed(line)}). A line is "
            "`label index:value ...`, with rising indices below 2^31."
        )
    if not found:
        raise UserError(f"{file.path} has no samples.")
    return found


def _first_wrong_line(lines: list[bytes]) -> tuple[int, bytes]:
    """By bisection, since the library does not say which it is."""
    start, end = 0, len(lines)
    while end - start > 1:
        middle = (start + end) // 2
        if isinstance(_parsed(b"\n".join(lines[start:middle])), str):
            end = middle
        else:
            start = middle
    return start + 1, lines[start]


def _parsed(content: bytes) -> Split | str:
    """The samples, or what is wrong with them."""
    from sklearn.datasets import load_svmlight_file

    try:
        matrix, labels = load_svmlight_file(io.BytesIO(content), zero_based=True)
    except (ValueError, OverflowError) as error:
        return first_line(error)
    fits = (np.abs(matrix.data) <= np.finfo(np.float32).max).all() and np.isfinite(labels).all()
    return Split(matrix, labels) if fits else "a value is missing or too large"
