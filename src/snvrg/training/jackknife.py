"""Each validation metric with one group of samples left out, for the luck of those samples."""

import math
from contextlib import suppress
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import torch

from snvrg.batches.collated import copied
from snvrg.batches.means import Counting, Rescaling, Site
from snvrg.batches.pipeline import Means
from snvrg.batches.readers import SplitReader, fixed_sample
from snvrg.errors import UserError, describe_error, warn
from snvrg.objectives.additivity import Places, without_guards
from snvrg.objectives.parts import pieces_of
from snvrg.optim.isolation import rewinding_randomness
from snvrg.training.measures import State, added
from snvrg.training.tally import Tally

GROUPS = 50


def groups_of(size: int) -> list[np.ndarray]:
    """The same partition in every run."""
    return np.array_split(fixed_sample(size, size), min(GROUPS, size))


def jackknife(tally: Tally, chunk_size: int | None) -> dict[str, list[float]]:
    """By column. One is missing if it has no value without some group."""
    try:
        states = _states_of_groups(tally, chunk_size)
    except Exception as error:  # a user's code on a small group must not cost the finished run
        warn(f"intervals will lack the validation samples' luck: {describe_error(error)}.")
        return {}
    before: list[State] = list(accumulate(states, added, initial={}))
    after: list[State] = list(accumulate(reversed(states), added, initial={}))[::-1]
    functions = {"loss": _loss} | {each.metric.name: each.value for each in tally.measures}
    found = {}
    for name, value in functions.items():
        others = (
            added(first.get(name, {}), last.get(name, {}))
            for first, last in zip(before, after[1:], strict=False)
        )
        with suppress(UserError):  # as when a group has all samples of a class
            values = [value(state) if state else math.nan for state in others]
            if all(map(math.isfinite, values)):
                found[f"{tally.split}_{name}"] = values
    return found


def _states_of_groups(tally: Tally, chunk_size: int | None) -> list[State]:
    parts, reader = tally.parts, tally.parts.readers.splits[tally.split]
    at_once, is_of_batches = parts.measured_at_once(chunk_size), bool(parts.pipeline.fixed_batch)
    states = []
    for group in groups_of(len(reader)):
        twice = len(group) == 1 and at_once > 1  # `squeeze` mistakes a batch of one
        own = reader.subset(np.repeat(group, 2) if twice else group)
        state_of = partial(tally.state_of, with_loss=not is_of_batches, twice=twice)
        pieces = pieces_of(range(len(own)), at_once)
        state = tally.sum(own, pieces, state_of)
        if parts.pipeline.weights.get(tally.split):
            state["loss"]["means"] = _weighted_means(tally, own, pieces, len(group) / len(own))
        states.append(state)
    if is_of_batches:  # such a loss has no share for each sample, so whole batches are left out
        for number, part in enumerate(parts.measured_parts(tally.split, chunk_size)):
            place = number % len(states)
            states[place] = added(states[place], {"loss": tally.total(reader, [part])["loss"]})
    return states


def _weighted_means(tally: Tally, reader: SplitReader, pieces: list[range], share: float) -> State:
    """For each weighted mean in the loss, these samples' part of it, and their weight in it.

    Both are in units of the split's mean weight. A mean's part is what the loss loses if that
    weight is infinite.
    """
    pipeline = tally.parts.pipeline
    weights = pipeline.weights[tally.split]
    sites = [site for site, weight in weights.items() if weight]

    def loss(batch: Any, means: Means) -> float:
        with pipeline.measuring(), rewinding_randomness(tally.parts.model.parameters()):
            return pipeline.evaluate(tally.forward, pipeline.prepare(copied(batch)), means)[
                0
            ].item()

    def loss_on(places: Places, means: Means) -> float:
        return loss(reader.read(torch.tensor(places)), means)

    def parts_in(batch: Any, size: int) -> tuple[Counting, dict[Site, float]]:
        counting = Counting(size)
        loss(batch, counting)
        whole = loss(batch, Rescaling(weights, size))
        rests = {site: loss(batch, Rescaling({**weights, site: math.inf}, size)) for site in sites}
        return counting, {site: (whole - rest) * size for site, rest in rests.items()}

    total: State = {}
    for piece, (counting, terms) in tally.parts.each(reader, pieces, parts_in, tally.workers):
        counts = without_guards(counting, loss_on, piece)
        for site in sites:
            weight = counts.get(site, 0) / weights[site]
            total = added(total, {site: {"total": share * terms[site], "count": share * weight}})
    return total


def _loss(state: State) -> float:
    """Each weighted mean is divided by the weight of the samples that are left."""
    loss = state["total"] / state["count"]
    for mean in state.get("means", {}).values():
        if mean["count"]:
            loss += mean["total"] / mean["count"] - mean["total"] / state["count"]
    return float(loss)
