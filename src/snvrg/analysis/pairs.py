"""Each pair of optimizers: the ratio of their results, with an interval that allows for chance."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

from snvrg.analysis.intervals import TESTED_AT, Results, estimate, on_one_scale

COLUMNS = ("first", "second", "ratio", "low", "high", "told_apart")


@dataclass(frozen=True)
class Pair:
    """`difference` is the mean of log(first) − log(second), give or take `margin`.

    Where some result is negative, it is the plain difference, and the ratios are of exp(result).
    Without two seeds, or without any spread among them, the margin is infinite. The difference is
    NaN in a race whose rows say nothing of a cost.
    """

    first: str
    second: str
    difference: float
    margin: float
    seeds: int
    covers_samples: bool
    logarithmic: bool

    @property
    def ratio(self) -> float:
        return _exp(self.difference)

    @property
    def low(self) -> float:
        return 0.0 if math.isinf(self.margin) else _exp(self.difference - self.margin)

    @property
    def high(self) -> float:
        return math.inf if math.isinf(self.margin) else _exp(self.difference + self.margin)

    @property
    def told_apart(self) -> bool:
        return abs(self.difference) > self.margin

    @property
    def is_constant(self) -> bool:
        """Whether all seeds and samples agree on the difference, which is then not in doubt."""
        return self.seeds > 1 and math.isinf(self.margin) and math.isfinite(self.difference)


def all_pairs(results: Mapping[str, Results]) -> list[Pair]:
    """Each gets Bonferroni's share of the level, so that their intervals hold together."""
    scaled, logarithmic = on_one_scale(list(results.values()))
    pairs = list(itertools.combinations(zip(results, scaled, strict=True), 2))
    return [
        Pair(first, second, *estimate([(1, a), (-1, b)], TESTED_AT / len(pairs)), logarithmic)
        for (first, a), (second, b) in pairs
    ]


def _exp(value: float) -> float:
    return math.inf if value > 700 else math.exp(value)
