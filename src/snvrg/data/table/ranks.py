"""Which rows of a table stay together, and which are held out first: a `Split`'s ranks."""

from typing import Any

import numpy as np

from snvrg.data.dataset import shuffled_order

_BY_CHANCE = 0.1
"""A row repeats by chance if shuffling each column would give so many like it on average."""


def ranks_of(groups: np.ndarray | None, times: np.ndarray | None) -> np.ndarray | None:
    """Groups come in a fixed random order, or in that of their latest times."""
    if groups is None:
        return times
    _, first_rows, groups = np.unique(groups, return_index=True, return_inverse=True)
    ranks = shuffled_order(len(groups)).argsort()[first_rows]  # whatever the group's size
    if times is not None:
        latest = np.full(len(ranks), -np.inf)
        np.maximum.at(latest, groups, times)
        ranks = np.lexsort((ranks, latest)).argsort()
    return ranks[groups]


def equal_rows(inputs: Any, only_copies: bool) -> np.ndarray | None:
    """A number for each row, which rows with equal features share, or `None` if all differ.

    Where the features have few values, equal rows are different samples. `only_copies` leaves
    those apart, since a test set would otherwise have only combinations that training lacks.
    """
    is_dense = isinstance(inputs, np.ndarray)
    if is_dense:
        rows = (row.tobytes() for row in inputs)
    else:
        parts = map(slice, inputs.indptr[:-1], inputs.indptr[1:])
        rows = (inputs.indices[part].tobytes() + inputs.data[part].tobytes() for part in parts)
    hashes = np.fromiter(map(hash, rows), np.int64)
    _, first_rows, codes = np.unique(hashes, return_index=True, return_inverse=True)
    groups = first_rows[codes]
    repeats = np.flatnonzero(groups != np.arange(len(groups)))
    if not len(repeats):
        return None
    if only_copies:
        expected = (_expected_in_dense if is_dense else _expected_in_sparse)(inputs, repeats)
        by_chance = repeats[expected >= _BY_CHANCE]
        groups[by_chance] = by_chance
    return groups


def _expected_in_dense(inputs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """How many rows like each of these there would be, were the columns independent."""
    expected = np.full(len(rows), float(len(inputs)))
    for column in inputs.reshape(len(inputs), -1).T:
        _, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
        expected *= counts[codes[rows]] / len(inputs)
        if expected.max() < _BY_CHANCE:  # and further columns can only lower it
            break
    return expected


def _expected_in_sparse(inputs: Any, rows: np.ndarray) -> np.ndarray:
    import pandas as pd

    count, width = inputs.shape
    zeros = np.maximum(1, count - np.bincount(inputs.indices, minlength=width))
    alike = pd.Series(inputs.data).groupby([inputs.indices, inputs.data]).transform("size")
    logarithms = inputs.astype(float)  # of how much likelier each stored value is than a zero
    logarithms.data = np.log(alike.to_numpy() / zeros[inputs.indices])
    return count * np.exp(np.log(zeros / count).sum() + logarithms[rows] @ np.ones(width))
