"""One interval for all that a verdict compares. It allows for the seeds and for the samples."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

LEVEL = 0.05
"""The most that may be the chance that an interval misses."""
TESTED_AT = 0.04
"""Repeated tunings all start from one search, so they are not quite independent. That takes the
rest of the level."""


@dataclass(frozen=True, eq=False)
class Results:
    """An optimizer's finite results.

    Attributes:
        values: one for each of the `seeds`.
        jackknife: a row for each seed: its value with each group of validation samples left out.
        slack: what the mean of the logarithms may be off by, where the values are not exact.
    """

    seeds: Sequence[Hashable]
    values: np.ndarray
    jackknife: np.ndarray | None = None
    slack: float = 0.0


class Interval(NamedTuple):
    """Without two seeds, or without any spread, the margin is infinite.

    Where the values may be off by any amount, the mean is NaN too.
    """

    mean: float
    margin: float
    seeds: int
    covers_samples: bool


Term = tuple[float, Results]
"""A weight, and the results whose mean it weighs."""


def on_one_scale(everyone: Sequence[Results]) -> tuple[list[Results], bool]:
    """Their logarithms, unless some result is negative, and whether they are logarithms.

    A result of zero counts as half the smallest of the others.
    """
    values = np.concatenate([each.values for each in everyone])
    if values.min() < 0:
        return list(everyone), False
    least = min(values[values > 0] / 2, default=1.0)

    def log(numbers: np.ndarray) -> np.ndarray:
        return np.log(np.where(numbers > 0, numbers, least))

    scaled = []
    for each in everyone:
        jackknife = None if each.jackknife is None else log(each.jackknife)
        scaled.append(replace(each, values=log(each.values), jackknife=jackknife))
    return scaled, True


def estimate(terms: Sequence[Term], level: float) -> Interval:
    """The weighted sum of the means, with Student's margin at Satterthwaite's degrees of freedom.

    Equal seeds share their starting weights, so they are paired. Otherwise it is Welch's interval.
    """
    from scipy.special import stdtrit  # Student's quantile

    terms = [(weight, results) for weight, results in terms if weight]
    tables = [results.jackknife for _, results in terms]
    sizes = {0 if table is None else table.shape[1] for table in tables}
    covers_samples = len(sizes) == 1 and min(sizes) > 1
    parts = _independent_parts(terms, covers_samples)
    mean = float(sum(part[:, 0].mean() for part in parts))
    seeds = min(map(len, parts))
    slack = sum(abs(weight) * results.slack for weight, results in terms)
    if math.isinf(slack):
        return Interval(math.nan, math.inf, seeds, covers_samples)
    if seeds < 2:
        return Interval(mean, math.inf, seeds, covers_samples)

    # Each source of luck is a variance, with its degrees of freedom.
    sources = [(part[:, 0].var(ddof=1) / len(part), len(part) - 1) for part in parts]
    if covers_samples:
        sources.append(_luck_of_the_samples([part[:, 1:] for part in parts]))
    variance = sum(each for each, _ in sources)
    if math.sqrt(variance) <= 1e-12 * max(1, abs(mean)):  # equal numbers, up to their rounding
        return Interval(mean, math.inf, seeds, covers_samples)
    freedom = variance**2 / sum(each**2 / degrees for each, degrees in sources)
    margin = stdtrit(freedom, 1 - level / 2) * math.sqrt(variance)
    return Interval(mean, float(margin + slack), seeds, covers_samples)


def _independent_parts(terms: Sequence[Term], with_jackknife: bool) -> list[np.ndarray]:
    """The terms with the same seeds, added. A row is a seed's value, then any of its jackknife."""
    parts: dict[frozenset[Hashable], np.ndarray] = {}
    for weight, results in terms:
        table = results.values[:, None]
        if with_jackknife and results.jackknife is not None:
            table = np.hstack([table, results.jackknife])
        order = np.argsort([str(seed) for seed in results.seeds])
        seeds = frozenset(results.seeds)
        parts[seeds] = parts.get(seeds, 0) + weight * table[order]
    return list(parts.values())


def _luck_of_the_samples(tables: Sequence[np.ndarray]) -> tuple[float, int]:
    """The jackknife's variance of the mean over seeds, and its degrees of freedom.

    Part of that is the seeds' own noise on each sample. Their variance has it already.
    """
    degrees = tables[0].shape[1] - 1
    centred = [table - table.mean(1, keepdims=True) for table in tables]
    whole = np.mean(sum(table.mean(0) for table in centred) ** 2)
    noise = sum(table.var(0, ddof=1).mean() / len(table) for table in centred)
    return degrees * max(0.0, float(whole - noise)), degrees
