"""Where a matrix's columns lie and how far they spread, so that neither affects a fit."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

ROWS = 1024
"""So many evenly spaced ones stand for all."""
FAR = 10
"""The spreads from zero at which centring a sparse column is worth a copy of the values."""
NEAR = 3
"""In spreads from zero, as a root mean square over the columns."""
SIMILAR = 8
"""The greatest ratio of a similar column's size to the median."""


class Columns(NamedTuple):
    """A centre to subtract from each, in the matrix's dtype, and their sizes after that.

    Attributes:
        spreads: the root mean squares.
    """

    centres: np.ndarray
    spreads: np.ndarray
    largest: np.ndarray

    @property
    def are_near_zero(self) -> bool:
        """So near that a product keeps its digits, and the centres can be subtracted after it."""
        with np.errstate(all="ignore"):
            return bool(np.nan_to_num((self.centres / self.spreads) ** 2).mean() <= NEAR**2)

    def typical_squares(self, rows: int) -> np.ndarray:
        """What each column's mean square counts as, and last an intercept's.

        They follow the largest values, since a rare word's own would give it far too long steps.
        With few rows, similar columns count as equal, which keeps the steps in the rows' span.
        """
        seen = self.largest > 0
        if not seen.any():
            return np.ones(len(seen) + 1)
        usual = np.median(self.largest[seen])
        sizes = np.where(seen, self.largest, usual)
        if rows < len(seen):
            sizes /= np.clip(sizes / usual, 1 / SIMILAR, SIMILAR)
        return np.append(sizes, 1) ** 2 * np.mean(np.square(self.spreads / sizes))


def columns_of(matrix: Any, rows: np.ndarray, weights: np.ndarray, centred: bool) -> Columns:
    """There is a weight for each of the `rows`."""
    step = -(-len(rows) // ROWS)
    sample, shares = matrix[rows[::step]].astype(float), weights[::step] / weights[::step].sum()
    centres = (shares @ sample * centred).astype(matrix.dtype)
    if not scipy.sparse.issparse(matrix):
        sample -= centres
        np.square(sample, out=sample)
        return Columns(centres, np.sqrt(shares @ sample), np.sqrt(sample.max(0)))

    # A sparse column is centred only if it is far from zero, and has a value in every row.
    squares = centres.astype(float) ** 2
    is_far = squares > FAR**2 * (shares @ sample.power(2) - squares)
    if is_far.any():
        is_far &= np.bincount(matrix.indices, minlength=len(centres)) == matrix.shape[0]
    centres *= is_far
    sample, largest = without_centres(sample, centres), np.zeros(len(centres))
    np.maximum.at(largest, sample.indices, abs(sample.data))
    return Columns(centres, np.sqrt(shares @ sample.power(2)), largest)


def without_centres(matrix: Any, centres: np.ndarray) -> Any:
    """Of a CSR matrix."""
    if not centres.any():
        return matrix
    values = matrix.data - centres[matrix.indices]
    return type(matrix)((values, matrix.indices, matrix.indptr), matrix.shape)
