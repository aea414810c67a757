"""What is fitted on a table's training samples, and then done to all: also to those to predict."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from snvrg.data import files
from snvrg.data.dataset import Dataset, Split, for_blocks
from snvrg.data.description import Description


def offset_for(values: np.ndarray) -> float:
    """What to subtract from a column first, if float32 would blur it, as it does timestamps."""
    some = values[:: -(-len(values) // 10_000)]
    some = some[np.abs(some) < 1e38].astype(np.float64)
    blurred = len(some) and np.abs(some - some.astype(np.float32)).max() > 1e-4 * some.std() > 0
    return float(np.median(some)) if blurred else 0.0


def fit(data: Dataset, fill: bool, standardize: bool) -> Dataset:
    """Encode categories, fill gaps with the mean, and standardise features and numeric targets."""
    fitted: dict[str, Any] = dict(data.preparation)
    splits = data.splits
    if every := fitted.get("categories"):
        columns = fitted["columns"]
        seen = {name: _codes_in(data.train.inputs[:, columns.index(name)]) for name in every}
        fitted["categories"] = {name: [every[name][c] for c in seen[name]] for name in every}
        splits = {k: Split(_one_hot(s.inputs, columns, seen), s.targets) for k, s in splits.items()}
    train = splits["train"]
    if fill:
        known = np.maximum(1, (~np.isnan(train.inputs)).sum(0))
        fitted["fills"] = (np.nansum(train.inputs, 0, dtype=np.float64) / known).tolist()
        for split in splits.values():
            _fill_(split.inputs, fitted["fills"])
    if standardize and data.is_sparse:  # each batch is, or the zeros would go
        from sklearn.utils.sparsefuncs import mean_variance_axis

        mean, variance = mean_variance_axis(train.inputs, axis=0)
        fitted |= {
            "mean": mean,
            "deviation": np.where(variance > 1e-24 * mean**2, variance, 1) ** 0.5,
        }
    elif standardize and not data.has_images:
        mean = train.inputs.mean(0, dtype=np.float64)
        deviation = _deviation(train.inputs, mean)
        deviation = np.where(deviation > 0, deviation, 1)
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
    if description.categories:
        codes = {name: range(len(each)) for name, each in description.categories.items()}
        inputs = _one_hot(inputs, description.columns, codes)
    if description.fills:
        _fill_(inputs, description.fills)
    if len(description.mean):
        _standardise_(inputs, np.array(description.mean), np.array(description.deviation))
    return inputs


def _deviation(inputs: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """NumPy's `std`, with the same order of sums, but without its copy in float64."""
    total, rows = np.zeros(len(mean)), len(inputs) if len(mean) == 1 else 1000
    for start in range(0, len(inputs), rows):
        squares = inputs[start : start + rows] - mean
        np.square(squares, out=squares)[0] += total
        total = squares.sum(0)
    return np.sqrt(total / len(inputs))


def _codes_in(column: np.ndarray) -> list[int]:
    return np.unique(column[~np.isnan(column)]).astype(int).tolist()


def _one_hot(
    inputs: np.ndarray, columns: Sequence[str], codes: Mapping[str, Sequence[int]]
) -> np.ndarray:
    widths = [len(codes[name]) if name in codes else 1 for name in columns]
    widest = columns[int(np.argmax(widths))]
    what = f"dataset.categorical=one_hot, with {max(widths):,} categories in {widest!r},"
    files.check_size(what, 4 * len(inputs) * sum(widths))
    encoded = np.empty((len(inputs), sum(widths)), np.float32)
    parts = np.split(encoded, np.cumsum(widths)[:-1], axis=1)
    for name, column, part in zip(columns, inputs.T, parts, strict=True):
        part[:] = column[:, None] == np.array(codes[name]) if name in codes else column[:, None]
        part[np.isnan(column)] = np.nan
    return encoded


def _fill_(inputs: np.ndarray, fills: Sequence[float]) -> None:
    np.copyto(inputs, np.array(fills, inputs.dtype), where=np.isnan(inputs))


def _standardise_(inputs: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> None:
    def work(rows: slice) -> None:
        np.subtract(block := inputs[rows], mean, out=block, casting="same_kind")
        np.divide(block, deviation, out=block, casting="same_kind")

    for_blocks(len(inputs), work)
