"""Performance profiles over several problems (Dolan and Moré, 2002; Moré and Wild, 2009)."""

import math
import statistics
from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from snvrg.analysis.figures import WIDTH, legend
from snvrg.analysis.problem import Group, Problem
from snvrg.analysis.statistics import final
from snvrg.analysis.targets import Threshold, costs
from snvrg.plot_style import look

ACCURACIES = (1e-1, 1e-2, 1e-3)


def cost_ratios(problems: Sequence[Problem], accuracy: float) -> dict[str, list[float]]:
    """For each problem, an optimizer's cost over the least, or infinity if it did not solve it.

    To solve is to cover all but `accuracy` of the way from the starting loss to the lowest that
    any ended at. Only optimizers that have one configuration on every problem take part.
    """
    counts = [Counter(group.optimizer for group in each.groups) for each in problems]
    names = [name for name in counts[0] if all(each[name] == 1 for each in counts)]
    ratios: dict[str, list[float]] = {name: [] for name in names}
    for problem in problems:
        groups = [group for group in problem.groups if group.optimizer in ratios]
        spreads = filter(None, (final(group, "train_loss") for group in groups))
        lowest = min((each.median for each in spreads), default=math.inf)
        starts = [run.metrics["train_loss"].iloc[0] for run in problem.runs if len(run.metrics)]
        start = statistics.median(starts or [-math.inf])
        if not lowest < start:
            continue
        target = Threshold("train_loss", lowest + accuracy * (start - lowest))
        spent = {group.optimizer: _cost(group, target) for group in groups}
        least = min(spent.values())
        for name, cost in spent.items():
            ratios[name].append(cost / least if 0 < least < math.inf else math.inf)
    return ratios


def _cost(group: Group, target: Threshold) -> float:
    """That of the next row, so that costs which the rows cannot separate count as a tie."""
    return statistics.median([cost.high for cost in costs(group, target)] or [math.inf])


def profiles(problems: Sequence[Problem]) -> Figure | None:
    if len(problems) < 2:
        return None
    found = [cost_ratios(problems, accuracy) for accuracy in ACCURACIES]
    names = list(found[0])
    if len(names) < 2 or len(found[0][names[0]]) < 2:
        return None
    finite = [
        each for ratios in found for own in ratios.values() for each in own if each < math.inf
    ]
    edge = 1.5 * max([2, *finite])
    figure = Figure(figsize=(WIDTH, 3), layout="constrained")
    panels = figure.subplots(1, len(ACCURACIES), sharey=True)
    for axes, accuracy, ratios in zip(panels, ACCURACIES, found, strict=True):
        for number, (name, own) in enumerate(ratios.items()):
            factors = np.unique([1, edge, *filter(math.isfinite, own)])
            shares = np.array([np.mean(np.array(own) <= factor) for factor in factors])
            apart = 0.008 * (number - len(names) / 2)  # so that no line hides another
            axes.step(factors, shares + apart, where="post", markevery=[-1], **look(name, names))
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlabel="cost, over the least on that problem", ylim=(-0.05, 1.05))
        axes.set_title(f"{1 - accuracy:.1%} of the best descent", fontsize=9)
    panels[0].set_ylabel("share of the problems")
    legend(figure, [(name, look(name, names)) for name in names])
    return figure
