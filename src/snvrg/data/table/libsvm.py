"""LIBSVM files, as sparse matrices."""

import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from snvrg.data import files
from snvrg.data.dataset import Split
from snvrg.data.table.text import TextFile
from snvrg.errors import UserError, first_line

_RELATIVES = {
    r"\s*[^#]*\sqid:": "SVMlight's ranking format (qid:), and ranking is",
    r"\s*\d+(,\d+)+\s+\d+:[^,]*$": "multilabel LIBSVM, and several labels for a sample are",
}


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
    if len(odd := matrix.indices[(matrix.indices < first) | (matrix.indices >= first + width)]):
        raise UserError(
            f"{file.path} has the feature {odd[0]}, and the run has {first} to {first + width - 1}."
        )
    return _shifted(matrix, first, width)


def _shifted(matrix: Any, first: int, width: int) -> Any:
    matrix.indices -= first
    return type(matrix)((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


def _read(file: TextFile) -> Split:
    from scipy import sparse

    for pattern, name in _RELATIVES.items():
        if any(re.match(pattern, line) for line in file.head):
            raise UserError(f"{file.path} is {name} not supported. Give each sample one label.")
    parts, lines = [], 0
    for block in file.blocks():
        try:
            parts.append(_parsed(block))
        except (ValueError, OverflowError):
            for number, line in enumerate(block.split("\n"), lines + 1):
                _refuse_if_wrong(file, number, line)
            raise
        lines += block.count("\n")
    if not sum(map(len, parts)):
        raise UserError(f"{file.path} has no samples.")
    width = max(part.inputs.shape[1] for part in parts)
    matrix = sparse.vstack([_shifted(part.inputs, 0, width) for part in parts], "csr")
    return Split(matrix, np.concatenate([part.targets for part in parts]))


def _parsed(text: str) -> Split:
    from sklearn.datasets import load_svmlight_file

    if not text.isascii():
        text = text.replace("−", "-").replace("\xa0", " ")
    matrix, labels = load_svmlight_file(io.BytesIO(text.encode()), zero_based=True)
    if not (np.abs(matrix.data) <= np.finfo(np.float32).max).all() or not np.isfinite(labels).all():
        raise ValueError("a value is missing or too large")
    return Split(matrix, labels)


def _refuse_if_wrong(file: TextFile, number: int, line: str) -> None:
    try:
        _parsed(line)
    except (ValueError, OverflowError) as error:
        raise UserError(
            f"{file.path}, line {number}, is not valid LIBSVM ({first_line(error)}). A line is "
            "`label index:value ...`, with rising indices below 2^31."
        ) from error
