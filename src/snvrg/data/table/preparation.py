"""What is fitted on a table's training samples, and then done to all: also to those to predict."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from snvrg.data import files
from snvrg.data.dataset import Dataset, Split, for_blocks
from snvrg.data.description import Description

DENSE_UP_TO = 2**24
"""The cells up to which a table is made dense, however few are not zero."""


def stays_sparse(cells: int, nonzeros: int) -> bool:
    return cells > max(DENSE_UP_TO, 4 * nonzeros)


def blurs(tables: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
    """By how many deviations float32 would move each column's values, and if so their median.

    It blurs large values that are close together, such as timestamps, unless that is taken off.
    """
    shares, medians = np.zeros((2, len(tables[0])))
    first = np.array([column[:100] for column in tables[0]], np.float64)
    spans_zero = (first.min(1) <= 0) & (first.max(1) >= 0)
    for place in np.flatnonzero(~spans_zero):
        values = np.concatenate([x[place] for x in tables]) if tables[1:] else tables[0][place]
        some = values[:: math.ceil(len(values) / 10_000)].astype(np.float64)
        some = some[np.abs(some) < 1e38]
        if len(some) and some.min() < some.max() and some.std() > 0:
            shares[place] = np.abs(some - some.astype(np.float32)).max() / some.std()
            medians[place] = np.median(some)
    return shares, medians


def narrowed(columns: Any, offsets: np.ndarray) -> np.ndarray:
    """The columns less their offsets, as one matrix in float32."""
    matrix = np.empty((len(columns[0]), len(columns)), np.float32)

    def fill(rows: slice) -> None:
        is_array = isinstance(columns, np.ndarray)
        block = (columns[:, rows] if is_array else np.array([each[rows] for each in columns])).T
        with np.errstate(over="ignore"):
            matrix[rows] = block - offsets if offsets.any() else block

    for_blocks(len(matrix), fill)
    return matrix


def fit(data: Dataset, fill: bool, standardize: bool, may_be_sparse: bool) -> Dataset:
    """Encode categories, fill gaps with the mean, and standardise features and numeric targets."""
    fitted: dict[str, Any] = dict(data.preparation)
    splits, raw = data.splits, data.train.inputs
    every = fitted.get("categories", {})
    seen, shares, kept = {}, {}, {}
    for place, name in enumerate(fitted["columns"] if every else ()):
        if name in every:  # only those of the training split become features
            counts = np.bincount(raw[~np.isnan(raw[:, place]), place].astype(int))
            seen[place] = np.flatnonzero(counts)
            shares[place] = counts[counts > 0] / counts.sum()
            kept[name] = [every[name][code] for code in seen[place]]
    if kept:
        fitted["categories"] = kept
    if fill:
        means = np.nansum(raw, 0, dtype=np.float64) / np.maximum(1, (~np.isnan(raw)).sum(0))
        fitted["fills"] = np.concatenate([shares.get(i, [x]) for i, x in enumerate(means)]).tolist()
    if fill or seen:
        rows, width = sum(map(len, splits.values())), raw.shape[1]
        cells = rows * (width - len(seen) + sum(map(len, seen.values())))
        sparse = may_be_sparse and stays_sparse(cells, rows * width)
        encode = partial(_encoded, codes=seen, fills=fitted.get("fills"), sparse=sparse)
        splits = {name: Split(encode(each.inputs), each.targets) for name, each in splits.items()}
    train = splits["train"]
    if standardize and not isinstance(train.inputs, np.ndarray):  # each batch is, to keep the zeros
        from sklearn.utils.sparsefuncs import mean_variance_axis

        mean, variance = mean_variance_axis(train.inputs, axis=0)
        deviation = np.where(variance > 1e-24 * mean**2, variance, 1) ** 0.5
        fitted |= {"mean": mean, "deviation": deviation}
    elif standardize and not data.has_images:
        mean = train.inputs.mean(0, dtype=np.float64)
        deviation = _deviation(train.inputs, mean)
        for split in splits.values():
            _standardise_(split.inputs, mean, deviation)
        fitted |= {"mean": mean.tolist(), "deviation": deviation.tolist()}
    if standardize and not data.classes:
        centre, spread = float(train.targets.mean()), float(train.targets.std()) or 1.0
        splits = {k: Split(s.inputs, (s.targets - centre) / spread) for k, s in splits.items()}
        fitted |= {"target_mean": centre, "target_deviation": spread}
    changes: dict[str, Any] = {**splits, "preparation": fitted}
    return replace(data, **changes)


def apply(raw: np.ndarray, description: Description) -> np.ndarray:
    """The same for new samples, with a column for each of the file's."""
    if description.offsets:
        raw = raw - np.array(description.offsets)
    inputs = np.array(raw, np.float64 if description.double else np.float32, order="C")
    known = description.categories
    codes = {i: np.arange(len(known[n])) for i, n in enumerate(description.columns) if n in known}
    inputs = _encoded(inputs, codes, description.fills, description.sparse)
    if len(description.mean) and not description.sparse:
        _standardise_(inputs, np.array(description.mean), np.array(description.deviation))
    return inputs


def _deviation(inputs: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """NumPy's `std`, with the same order of sums, but without its copy in float64. 0 becomes 1."""
    total = np.zeros(len(mean))
    rows = len(inputs) if len(mean) == 1 else 1000
    for start in range(0, len(inputs), rows):
        squares = np.square(inputs[start : start + rows] - mean)
        squares[0] += total
        total = squares.sum(0)
    return np.where(total > 0, np.sqrt(total / len(inputs)), 1)


def _encoded(inputs: np.ndarray, codes: Mapping[int, np.ndarray], fills: Any, sparse: bool) -> Any:
    """With a feature for each of the `codes` of some columns, and with any gaps filled."""
    from scipy.sparse import csr_matrix

    if not codes and not sparse:
        return np.where(np.isnan(inputs), inputs.dtype.type(fills), inputs) if fills else inputs
    count, width = inputs.shape
    gaps = np.isnan(inputs)
    ends = np.cumsum([0, *(len(codes[i]) if i in codes else 1 for i in range(width))])
    size = 12 * gaps.sum(0) @ np.diff(ends) if sparse else 4 * count * ends[-1]
    files.check_size(f"The table, with {ends[-1]:,} features for its categories,", size)
    values = np.where(gaps, 0, inputs)  # each cell gives one entry of the matrix
    places = np.tile(ends[:-1].astype(np.int32), (count, 1))
    for i, known in codes.items():
        lookup = np.full(known.max(initial=0) + 2, -1, np.int32)  # the last is for any other
        lookup[known] = range(len(known))
        found = lookup[np.fmin(inputs[:, i], len(lookup) - 1).astype(int)]
        values[:, i] = found >= 0
        places[:, i] = np.minimum(ends[i] + found.clip(0), ends[-1] - 1)
    rows = np.arange(count + 1) * width
    matrix = csr_matrix((values.ravel(), places.ravel(), rows), (count, ends[-1]))
    if fills:
        filling = csr_matrix((np.array(fills, inputs.dtype), np.arange(ends[-1]), ends))
        matrix = matrix + csr_matrix(gaps) @ filling
    return matrix.astype(float) if sparse else matrix.toarray()


def _standardise_(inputs: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> None:
    def work(rows: slice) -> None:
        block = inputs[rows]
        np.subtract(block, mean, out=block, casting="same_kind")
        np.divide(block, deviation, out=block, casting="same_kind")

    for_blocks(len(inputs), work)
