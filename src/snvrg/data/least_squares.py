"""Noisy linear regression: strongly convex, with a known minimum that does not fit the data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from snvrg.data.dataset import Generated, Source, Split
from snvrg.data.files import check_size
from snvrg.optim.randomness import Purpose, generator
from snvrg.options import Count, NonNegative, Positive


class LeastSquares(Source):
    """Linear regression on normal features.

    Attributes:
        dim, samples: the numbers of features and of samples.
        condition: the features' variances fall from 1 to 1/`condition`.
        noise: the deviation of the noise on the targets.
    """

    dim: Count = 20
    samples: Count = 2000
    condition: Annotated[Positive, Field(ge=1)] = 10
    noise: NonNegative = 0.5

    def load(self, data_dir: Path, seed: int) -> Generated:
        check_size(
            f"dataset.samples={self.samples} with dim={self.dim}", 8 * self.samples * self.dim
        )
        random = generator(seed, Purpose.DATA)
        inputs = random.standard_normal((self.samples, self.dim))
        inputs *= np.geomspace(1, self.condition**-0.5, self.dim)
        targets = np.einsum("ij,j->i", inputs, random.standard_normal(self.dim))
        targets += self.noise * random.standard_normal(self.samples)
        solution = np.linalg.lstsq(np.c_[inputs, np.ones(self.samples)], targets, rcond=None)[0]
        return _Regression(Split(inputs, targets), solution=solution)


@dataclass(frozen=True)
class _Regression(Generated):
    solution: np.ndarray = field(kw_only=True)  # the weights, then the intercept

    def known_metrics(self, weights: Mapping[str, np.ndarray]) -> dict[str, float]:
        """F − min F for the linear model. Subtracting the two would round it away."""
        if [array.size for array in weights.values()] != [len(self.solution) - 1, 1]:
            return {}
        error = np.concatenate([array.ravel() for array in weights.values()]) - self.solution
        with np.errstate(all="ignore"):  # a diverged run overflows
            gap = np.square(self.train.inputs @ error[:-1] + error[-1]).mean() / 2
        return {"suboptimality": float(gap)}
