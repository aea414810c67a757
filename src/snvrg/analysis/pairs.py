"""Each pair of optimizers: the ratio of their results, with an interval that allows for chance."""

import itertools
import math
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

LEVEL = 0.05
"""The most that may be the chance that any interval of a comparison misses."""
TESTED_AT = 0.04
"""Repeated tunings all start from one search, so they are not quite independent. That takes the
rest of the level."""
COLUMNS = ("first", "second", "ratio", "low", "high", "told_apart")

Values = Mapping[Hashable, float]
"""An optimizer's finite results, by seed."""


@dataclass(frozen=True)
class Pair:
    """`difference` is the mean of log(first) − log(second), give or take `margin`.

    Where some result is negative, it is the plain difference, and the ratios are of exp(result).
    Without two seeds, or without any spread among them, the margin is infinite.
    """

    first: str
    second: str
    difference: float
    margin: float
    seeds: int
    logarithmic: bool = True

    @property
    def ratio(self) -> float:
        return _exp(self.difference)

    @property
    def low(self) -> float:
        return _exp(self.difference - self.margin)

    @property
    def high(self) -> float:
        return _exp(self.difference + self.margin)

    @property
    def told_apart(self) -> bool:
        return abs(self.difference) > self.margin


def all_pairs(results: Mapping[str, Values]) -> list[Pair]:
    """Student's intervals, with Bonferroni's share of the level for each pair.

    Equal seeds share their starting weights, so they are paired. Otherwise it is Welch's interval.
    A result of zero counts as half the smallest of the others.
    """
    everything = [value for values in results.values() for value in values.values()]
    logarithmic = min(everything, default=0) >= 0
    if logarithmic:
        least = min((value / 2 for value in everything if value > 0), default=1.0)
        results = {
            name: {seed: math.log(value or least) for seed, value in values.items()}
            for name, values in results.items()
        }
    names = list(itertools.combinations(results, 2))
    return [
        Pair(a, b, *_interval(results[a], results[b], TESTED_AT / len(names)), logarithmic)
        for a, b in names
    ]


def _interval(first: Values, second: Values, level: float) -> tuple[float, float, int]:
    """The mean difference, its margin, and the number of seeds."""
    from scipy import stats

    seeds = min(len(first), len(second))
    paired = first.keys() == second.keys()
    a = np.array(list(first.values()))
    b = np.array([second[seed] for seed in (first if paired else second)])
    difference = float(np.mean(a - b) if paired else a.mean() - b.mean())
    if seeds < 2:
        return difference, math.inf, seeds
    spread = np.std(a - b) if paired else np.std(a) + np.std(b)
    if spread <= 1e-12 * max(1, abs(difference)):  # equal numbers, up to their rounding
        return difference, math.inf, seeds
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # that one side has no spread
        test = stats.ttest_rel(a, b) if paired else stats.ttest_ind(a, b, equal_var=False)
        low, high = test.confidence_interval(1 - level)
    return difference, float(high - low) / 2, seeds


def _exp(value: float) -> float:
    return math.exp(value) if value < 700 else math.inf
