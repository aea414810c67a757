"""Where a matrix's columns lie and how far they spread, so that neither affects a fit."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

ROWS = 1024
"""So many evenly spaced ones stand for all."""
FAR = 10
"""The spreads from zero at which centring a sparse column is worth a copy of the values."""


class Columns(NamedTuple):
    """A centre to subtract from each, in the matrix's dtype, and the root mean square after it."""

    centres: np.ndarray
    spreads: np.ndarray


def columns_of(matrix: Any, rows: np.ndarray, weights: np.ndarray, centred: bool) -> Columns:
    """There is a weight for each of the `rows`."""
    step = -(-len(rows) // ROWS)
    sample, shares = matrix[rows[::step]].astype(float), weights[::step] / weights[::step].sum()
    centres = (shares @ sample * centred).astype(matrix.dtype)
    if not scipy.sparse.issparse(matrix):
        sample -= centres
        return Columns(centres, np.sqrt(shares @ np.square(sample, out=sample)))

    # A sparse column is centred only if it is far from zero, and has a value in every row.
    squares = centres.astype(float) ** 2
    is_far = squares > FAR**2 * (shares @ sample.power(2) - squares)
    if is_far.any():
        is_far &= np.bincount(matrix.indices, minlength=len(centres)) == matrix.shape[0]
    centres *= is_far
    return Columns(centres, np.sqrt(shares @ without_centres(sample, centres).power(2)))


def without_centres(matrix: Any, centres: np.ndarray) -> Any:
    """Of a CSR matrix."""
    if not centres.any():
        return matrix
    values = matrix.data - centres[matrix.indices]
    return type(matrix)((values, matrix.indices, matrix.indptr), matrix.shape)
