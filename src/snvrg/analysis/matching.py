"""The budget at which a baseline, tuned at several budgets, matches a given result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from snvrg.analysis.intervals import TESTED_AT, Estimate, Results, Term, estimate, on_one_scale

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

    The interval holds the budgets at which the baseline is not told apart from the rival, up to
    the first at which it is clearly better.
    """
    (rival, *baseline), _ = on_one_scale([rival, *baseline])
    curve = _Curve(budgets, baseline)

    def lead(budget: float) -> Estimate:
        """The baseline's, over the rival."""
        behind = [(-sign * weight, results) for weight, results in curve.at(budget)]
        return estimate([(sign, rival), *behind], TESTED_AT)

    def first(margins: int) -> float:
        """The least budget at which that lead, with so many margins added, is not negative."""

        def reached(budget: float) -> bool:
            found = lead(budget)
            return found.mean + (margins * found.margin if margins else 0) >= 0

        return _least(budgets, reached)

    needed, low, high = first(0), first(1), first(-1)
    helps_up_to = _last_that_helps(budgets, baseline, sign)
    bound: Bound = ""
    if needed == budgets[0]:
        bound = "at most"
    elif math.isinf(needed):
        needed, bound = budgets[-1], "at least"
    elif math.isinf(high) and needed > helps_up_to:  # where it crosses a flat curve is luck
        needed, bound = helps_up_to, "at least"
    low = 0.0 if low == budgets[0] else min(low, needed)
    at_budgets = list(map(lead, budgets))
    seeds = min(each.seeds for each in at_budgets)
    covers_samples = all(each.covers_samples for each in at_budgets)
    return Match(needed, low, high, bound, helps_up_to, seeds, covers_samples)


@dataclass(frozen=True)
class _Curve:
    """The baseline between its budgets: a cubic in the budget's logarithm that never overshoots."""

    budgets: Sequence[float]
    results: Sequence[Results]

    def at(self, budget: float) -> list[Term]:
        """As a weighted mean of its results at the budgets on either side."""
        from scipy.interpolate import pchip_interpolate

        above = int(np.searchsorted(self.budgets, budget))
        if self.budgets[above] == budget:
            return [(1.0, self.results[above])]
        means = [each.values.mean() for each in self.results]
        value = pchip_interpolate(np.log(self.budgets), means, math.log(budget))
        rise = means[above] - means[above - 1]
        share = float(value - means[above - 1]) / rise if rise else 0.5
        return [(1 - share, self.results[above - 1]), (share, self.results[above])]


def _least(budgets: Sequence[float], holds: Callable[[float], bool]) -> float:
    """The least budget in their range at which this holds, or infinity."""
    from scipy.optimize import bisect

    first = next((number for number, budget in enumerate(budgets) if holds(budget)), None)
    if first is None:
        return math.inf
    if first == 0:
        return budgets[0]
    ends = budgets[first - 1], budgets[first]
    return float(bisect(lambda budget: holds(budget) - 0.5, *ends, rtol=1e-6))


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
