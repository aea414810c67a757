"""A formula in place of training, so that hundreds of tunings take seconds."""

import math
import random

import numpy as np

from snvrg.analysis.intervals import Results
from snvrg.analysis.pairs import all_pairs
from snvrg.metrics import ERROR, LOSS
from snvrg.sweeps.contestant import Contestant
from snvrg.sweeps.search import Search
from snvrg.sweeps.trials import Trial

START = 2.3
TRAIN_LOSS, VAL_ERROR = LOSS.on("train"), ERROR.on("val")
LADDER = {rung: {"batch_size": 64 * 4.0**rung} for rung in range(-2, 3)}
FIXED = {0: {"batch_size": 64}}


def trial(point, loss, **more):
    if loss == math.inf:
        return Trial(point, "diverged", {})
    summary = {"starting_loss": START, "train_loss": loss, **more}
    return Trial(point, "finished", summary, blew_up=loss > 2 * START)


def carry_out(search, outcome):
    while places := search.next_places():
        for place in places:
            assert place not in search.trials
            search.trials[place] = outcome(search.point(place))
    return search


def final_loss(lr, batch_size, seed, gradients=1.0):
    """Like SGD on a small network: a valley, a seed's own level, and noise of each run's own."""
    size = math.log(batch_size / 64, 4)
    off = math.log(lr / 0.3) - 0.6 * size
    noise = random.Random(f"{seed}").gauss(0, 0.1) + random.Random(f"{seed} {lr}").gauss(0, 0.06)
    excess = (0.9 if off > 0 else 0.3) * off**2 + 0.1 * (size - 0.4) ** 2
    return min(START, 0.2 * math.exp(min(9, excess + noise)) / gradients**0.7)


def results(name, ladder, repeats, number, gradients=1.0):
    """One contestant's final losses by seed, with `lr` in a unit of its own."""
    unit, seeds = 10 ** random.Random(f"{name} {number}").uniform(-1, 1), range(4, 24, 4)

    def loss(point, seed):
        return final_loss(unit * point["lr"], point["batch_size"], (number, seed), gradients)

    search = Search([{}], [ladder], 0.1, 16, TRAIN_LOSS)
    plan = Contestant(name, name, [], [], search, number, [], seeds, repeats)
    while searches := plan.open_searches():
        for each, tuning in searches:
            carry_out(each, lambda point, t=tuning: trial(point, loss(point, tuple(t))))
    losses = {seed: loss(point, seed) for seed, point in plan.choices().items()}
    return Results(list(losses), np.array(list(losses.values())))


def share_told_apart(contestants, ladder, repeats=True, comparisons=200):
    """Of comparisons in which any pair is. `contestants` gives each one's share of gradients."""
    told = 0
    for number in range(comparisons):
        found = {k: results(k, ladder, repeats, number, v) for k, v in contestants.items()}
        told += any(pair.told_apart for pair in all_pairs(found))
    return told / comparisons
