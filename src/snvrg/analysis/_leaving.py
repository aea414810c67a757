"""Old names, only until the report and `compare` have left them."""
# ruff: noqa
# type: ignore

from snvrg import metrics as m
from snvrg.analysis import targets
from snvrg.analysis.problem import COST_TITLES, Problem, plain_number
from snvrg.analysis.targets import Threshold, default_targets

_ALL = m.columns_for([m.ERROR], m.HELD_OUT, [m.RECOVERY_ERROR, m.SUBOPTIMALITY, m.GRAD_NORM])
METRICS, RATES = tuple(_ALL), ("test_error", "val_error")
TITLES = {name: each.title for name, each in _ALL.items()} | COST_TITLES
Problem.named = lambda self, metric: metric


def shown_metrics(problem):
    return [name for name in problem.metrics if name in METRICS]


def number(column, value, digits=3):
    if value == float("inf"):
        return "diverged"
    return f"{value:.2%}" if column in RATES else plain_number(value, digits)


def cost_to_reach(run, target):
    return targets.cost_to_reach(run, target).estimate


def costs(group, target):
    return [each.estimate for each in targets.costs(group, target)]
