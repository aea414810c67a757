"""Whether a batch's loss is the mean of its samples' losses, whatever the model's outputs are."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from snvrg.batches.pipeline import Batch
from snvrg.data.samples import WHERE_TARGETS_ARE
from snvrg.data.user_dataset import UserSplit
from snvrg.errors import UserError, told
from snvrg.models import losses
from snvrg.optim.isolation import evaluation_mode
from snvrg.training.checks.probe import Probe

GROUPS = ((0, 1), (2, 3, 4), (5, 6, 7))
"""Unequal, so that no weighting evens out, and none of one sample, which `squeeze` mistakes."""
COPIES, DRAWS, STANDARD_ERRORS, ROUNDING = 4, 16, 5, 1e-4


class MeanLoss(NamedTuple):
    """With the variance of that mean, if the loss is random, and the size of its terms."""

    value: float
    variance: float
    size: float

    @classmethod
    def weighted(cls, terms: Sequence[tuple[float, "MeanLoss"]]) -> "MeanLoss":
        return cls(
            sum(weight * each.value for weight, each in terms),
            sum(weight**2 * each.variance for weight, each in terms),
            sum(weight * each.size for weight, each in terms),
        )

    def differs_from(self, other: "MeanLoss", floor: float = 0) -> bool:
        luck = STANDARD_ERRORS * math.sqrt(self.variance + other.variance)
        return abs(self.value - other.value) > luck + ROUNDING * max(self.size, other.size) + floor


def check_loss(probe: Probe, on: str) -> bool:
    """Refuse a loss that fails or sums. Say whether it is the mean of the samples' own."""
    model, pipeline, title = probe.model, probe.pipeline, probe.loss_title

    def in_both_modes() -> None:
        pipeline.evaluate(model, probe.samples(2))
        with evaluation_mode(model):
            pipeline.evaluate(model, probe.samples(2))

    try:
        probe.first_that_works([{}], in_both_modes)
        with probe.trying(), torch.enable_grad():
            has_gradient = pipeline.evaluate(model, probe.samples(2))[0].requires_grad
    except Exception as error:
        hint = f" The samples have no targets. {WHERE_TARGETS_ARE}"
        raise UserError(
            f"{title} does not work with {probe.model_title} on {on}: {told(error)}."
            + hint * (not pipeline.description.has_targets)
        ) from error
    if not has_gradient:
        raise UserError(
            f"{title} has no gradient in the weights of {probe.model_title}. Compute both with "
            "torch's operators, and without detach() or no_grad()."
        )
    if type(pipeline.known_loss).__module__ == losses.__name__:
        return True
    with evaluation_mode(model), probe.rewinding(), probe.trying():
        return _is_a_mean(probe)


def _is_a_mean(probe: Probe) -> bool:
    everything = [place for group in GROUPS for place in group]
    try:
        loss = partial(_mean_loss, probe, _batches(probe, len(everything)))
        whole = loss(everything)
    except Exception:  # its samples cannot be collated one by one
        return True
    try:
        times = COPIES * (COPIES if whole.variance else 1)  # so that a sum stands out from noise
        groups, copies = [loss(group) for group in GROUPS], loss(GROUPS[0] * times)
    except Exception:  # it needs a batch of a certain size
        return False
    pair = groups[0]
    if copies.differs_from(pair) and not copies.differs_from(MeanLoss.weighted([(times, pair)])):
        raise UserError(
            f"{probe.loss_title} is a sum over the batch, so that each batch size would have its "
            "own scale. Return the mean, or one loss for each sample."
        )
    shares = [len(group) / len(everything) for group in GROUPS]
    mean = MeanLoss.weighted(list(zip(shares, groups, strict=True)))
    floor = 10 * torch.finfo(probe.pipeline.dtype).eps  # a loss near 0 is all rounding
    return not (whole.differs_from(mean, floor) or copies.differs_from(pair, floor))


def _batches(probe: Probe, count: int) -> Callable[[Sequence[int]], Batch]:
    """From places among so many fixed samples to their batch."""
    indices = probe.spread(count)
    split: Any = probe.data.train
    if isinstance(split, UserSplit):
        read = split.as_read(indices)
        return lambda places: probe.pipeline.prepare(read.batch(list(places)))
    return lambda places: probe.batch(torch.tensor(indices)[list(places)])


def _mean_loss(
    probe: Probe, batch: Callable[[Sequence[int]], Batch], places: Sequence[int]
) -> MeanLoss:
    """A loss that draws random numbers, as a variational autoencoder's does, is averaged."""
    draws = (probe.pipeline.evaluate(probe.model, batch(places))[0].item() for _ in range(DRAWS))
    first, second = next(draws), next(draws)
    values = np.array([first, second, *(() if first == second else draws)])
    with np.errstate(all="ignore"):  # if it is not finite, it differs from nothing
        return MeanLoss(values.mean(), values.var(ddof=1) / len(values), abs(values.mean()))
