"""Symmetric matrix sensing (the paper's section 9.2): recover M = U*·U*ᵀ from b_i = ⟨A_i, M⟩.

A_i has standard normal entries. Against a symmetric matrix only A_jk + A_kj matters, so a sample
is stored as that upper triangle: variance 1 on the diagonal and 2 off it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from snvrg.data.dataset import Generated, Source, Split
from snvrg.data.files import check_size
from snvrg.errors import UserError
from snvrg.optim.randomness import Purpose, generator
from snvrg.options import Count

_BLOCK = 16
"""The samples of a stream that one generator makes."""


class MatrixSensing(Source):
    """Recovering a matrix of low rank from random linear measurements.

    Attributes:
        dim, rank: the matrix's side and its rank.
        samples: the number of measurements.
        stream: draw fresh measurements for each batch. The fixed `samples` then serve only for the
            metrics.
    """

    dim: Count
    rank: Count = 3
    samples: Count
    stream: bool = False

    def load(self, data_dir: Path, seed: int) -> Generated:
        if self.rank > self.dim:
            raise UserError(f"dataset.rank={self.rank} exceeds dataset.dim={self.dim}. Lower it.")
        check_size(f"dataset.dim={self.dim}", 4 * self.samples * self.dim * (self.dim + 1))
        random = generator(seed, Purpose.DATA)
        factor = random.standard_normal((self.dim, self.rank))
        matrix = factor @ factor.T
        samples = _measure(matrix, self.samples, random)
        return _Sensing(samples, matrix=matrix, stream_seed=seed if self.stream else None)


def _measure(matrix: np.ndarray, count: int, random: np.random.Generator) -> Split:
    rows, columns = np.triu_indices(len(matrix))
    sensors = random.standard_normal((count, len(rows)))
    sensors *= np.where(rows == columns, 1, np.sqrt(2))
    # Not BLAS, whose last bits may depend on the number of threads.
    return Split(sensors, np.einsum("ij,j->i", sensors, matrix[rows, columns]))


@dataclass(frozen=True)
class _Sensing(Generated):
    matrix: np.ndarray = field(kw_only=True)
    stream_seed: int | None = field(kw_only=True)

    @property
    def size(self) -> int | None:
        return len(self.train) if self.stream_seed is None else None

    def fresh_samples(self, indices: np.ndarray) -> Split:
        assert self.stream_seed is not None
        numbers, which = np.unique(indices // _BLOCK, return_inverse=True)
        randoms = (generator(self.stream_seed, Purpose.DATA, int(n)) for n in numbers)
        blocks = [_measure(self.matrix, _BLOCK, random) for random in randoms]
        inputs = np.concatenate([block.inputs for block in blocks])
        targets = np.concatenate([block.targets for block in blocks])
        return Split(inputs, targets)[which * _BLOCK + indices % _BLOCK]

    def known_metrics(self, weights: Mapping[str, np.ndarray]) -> dict[str, float]:
        if "factor" not in weights:
            return {}
        with np.errstate(all="ignore"):  # a diverged run overflows
            error = np.linalg.norm(weights["factor"] @ weights["factor"].T - self.matrix)
        return {"recovery_error": float(error / np.linalg.norm(self.matrix))}
