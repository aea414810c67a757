"""The budget at which a baseline, tuned at several budgets, matches a given result."""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Literal, NamedTuple

import numpy as np

from snvrg.analysis.intervals import TESTED_AT, Interval, Results, Term, estimate, on_one_scale

Bound = Literal["", "at least", "at most"]


class Match(NamedTuple):
    """The budget that the baseline needs, or a `bound` on it, with an interval.

    Attributes:
        low, high: 0 and infinity, where the budgets tried do not close the interval.
        helps_up_to: the least budget on which no greater one clearly improves.
    """

    budget: float
    low: float
    high: float
    bound: Bound
    helps_up_to: float
    seeds: int
    covers_samples: bool


def match(
    budgets: Sequence[float], baseline: Sequence[Results], rival: Results, sign: int
) -> Match:
    """`budgets` rise, and `sign` is −1 where higher is better.

    The interval begins at the least budget at which the baseline is not clearly worse than the
    rival, and ends at the least at which it is clearly better.
    """
    (rival, *baseline), _ = on_one_scale([rival, *baseline])
    curve = _Curve(budgets, baseline)

    @cache
    def lead(budget: float) -> Interval:
        """The baseline's, over the rival."""
        terms = [(-sign * weight, results) for weight, results in curve.at(budget)]
        return estimate([(sign, rival), *terms], TESTED_AT)

    needed = _first_root(budgets, lambda budget: lead(budget).mean)
    low = _first_root(budgets, lambda budget: lead(budget).mean + lead(budget).margin)
    high = _first_root(budgets, lambda budget: lead(budget).mean - lead(budget).margin)
    if len(budgets) == 2:
        least, most = budgets
        low, high = _with_any_bend(low, least, most), _with_any_bend(high, most, least)
    helps_up_to = _last_that_helps(budgets, baseline, sign)
    bound: Bound = ""
    if needed == budgets[0]:
        bound = "at most"
    elif math.isinf(needed):
        needed, bound = budgets[-1], "at least"
    elif helps_up_to < budgets[-1] and math.isinf(high) and math.isfinite(lead(needed).margin):
        # It is not told from the curve's flat end, and where it crosses that is luck.
        needed, bound = min(needed, helps_up_to), "at least"
    low = 0.0 if low == budgets[0] else min(low, needed)

    seeds = min(lead(budget).seeds for budget in budgets)
    covers_samples = all(lead(budget).covers_samples for budget in budgets)
    return Match(needed, low, high, bound, helps_up_to, seeds, covers_samples)


class _Curve:
    """The baseline between its budgets: a cubic in the budget's logarithm that never overshoots."""

    def __init__(self, budgets: Sequence[float], results: Sequence[Results]) -> None:
        self._budgets, self._results = budgets, results
        self._means = [float(each.values.mean()) for each in results]

    def at(self, budget: float) -> list[Term]:
        """As a weighted mean of its results at the budgets on either side."""
        above = int(np.searchsorted(self._budgets, budget))
        if self._budgets[above] == budget:
            return [(1.0, self._results[above])]
        start, end = self._means[above - 1 : above + 1]
        share = (self._cubic(math.log(budget)) - start) / (end - start) if end != start else 0.5
        return [(1 - share, self._results[above - 1]), (share, self._results[above])]

    @cached_property
    def _cubic(self) -> Callable[[float], float]:
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(np.log(self._budgets), self._means)


def _first_root(budgets: Sequence[float], function: Callable[[float], float]) -> float:
    """The least budget in their range at which it is not negative, or infinity."""
    from scipy.optimize import brentq

    first = next((number for number, each in enumerate(budgets) if function(each) >= 0), None)
    if first is None:
        return math.inf
    if first == 0:
        return budgets[0]
    around = budgets[first - 1 : first + 1]
    return float(brentq(lambda each: math.atan(function(each)), *around, rtol=1e-7))  # finite


def _with_any_bend(end: float, outer: float, inner: float) -> float:
    """Two budgets do not show how a curve bends, so an interval's end moves outward.

    It goes as far as any parabola that is monotone between them could put it.
    """
    if math.isinf(end):
        return end
    share = math.log(end / outer) / math.log(inner / outer)
    return float(outer * (inner / outer) ** (share**2))


def _last_that_helps(budgets: Sequence[float], results: Sequence[Results], sign: int) -> float:
    def improves(later: Results, earlier: Results) -> bool:
        """Where nothing can be tested, any gain counts."""
        gain = estimate([(sign, earlier), (-sign, later)], TESTED_AT)
        return gain.mean > (gain.margin if math.isfinite(gain.margin) else 0)

    return next(
        budget
        for number, budget in enumerate(budgets)
        if not any(improves(later, results[number]) for later in results[number + 1 :])
    )
