"""What it cost a run to reach a target."""

import math
from collections.abc import Iterable, Mapping
from typing import Any


def cost_unit(*configs: Mapping[str, Any]) -> str:
    """The column of these runs' cost: seconds if every budget is, or else gradient evaluations."""
    return "grad_evals" if any(each.get("seconds") is None for each in configs) else "train_seconds"


def crossing(
    costs: Iterable[float],
    values: Iterable[float | None],
    target: float,
    higher_is_better: bool = False,
) -> float:
    """The cost at which a metric first reached the target, or infinity if it never did.

    Between two rows the metric is taken to move at a constant rate: geometrically, if it falls
    and stays above 0.
    """
    before: tuple[float, float] | None = None
    for cost, value in zip(costs, values, strict=True):
        if value is None or not math.isfinite(value):
            continue
        if value >= target if higher_is_better else value <= target:
            if before is None:
                return float(cost)
            scale = math.log if value > 0 and not higher_is_better else float
            share = (scale(before[1]) - scale(target)) / (scale(before[1]) - scale(value) or 1)
            return float(before[0] + share * (cost - before[0]))
        before = cost, value
    return math.inf
