"""Whether a loss is a weighted mean over samples, from how it acts on a set and on its parts.

It is one if the counts that it divides by add up over the parts, and if, with those counts fixed,
the set's loss is the mean of the parts' losses. Any other loss depends on the batch.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from snvrg.batches.intercepting import Arguments, Function, Intercepting
from snvrg.batches.means import Counting, Rescaling, Site, UnevenMeans, Weights
from snvrg.batches.pipeline import Means
from snvrg.batches.readers import Reader
from snvrg.data.user_dataset import UserSplit
from snvrg.optim.isolation import moved_to, rewinding_randomness, seed_generators

FEWEST = 12
CUTS = (2, 5, 9)
"""The parts are unequal, so that no weighting evens out. None has one sample, which `squeeze`
mistakes."""
DRAWS, STANDARD_ERRORS, ROUNDING = 16, 5, 1e-4
Places = Sequence[int]
Counts = dict[Site, float]
Evaluate = Callable[[Any, Means], float]
"""From a batch as it was read to its loss. It leaves the model as it was."""


class Estimate(NamedTuple):
    """A mean over draws, the variance of that mean, and the size of its terms."""

    value: float
    variance: float
    size: float

    @classmethod
    def of(cls, draws: Sequence[float]) -> "Estimate":
        values = np.array(draws, float)
        with np.errstate(all="ignore"):  # if it is not finite, it differs from nothing
            return cls(values.mean(), values.var(ddof=1) / len(values), abs(values.mean()))

    @classmethod
    def sum(cls, terms: Sequence[tuple[float, "Estimate"]]) -> "Estimate":
        return cls(
            sum(factor * each.value for factor, each in terms),
            sum(factor**2 * each.variance for factor, each in terms),
            sum(factor * each.size for factor, each in terms),
        )

    def differs_from(self, other: "Estimate", floor: float = 0) -> bool:
        luck = STANDARD_ERRORS * math.sqrt(self.variance + other.variance)
        return abs(self.value - other.value) > luck + ROUNDING * max(self.size, other.size) + floor


class Samples:
    """Some samples of a split, read once, and what the loss does on parts of them.

    Args:
        at_once: the most samples that fit, if that is more than there are.
        is_steady: whether the loss is known to draw no random numbers that matter.

    Attributes:
        met: the sites at which they have a count.
        rates: each site's count for one sample, in each part, where the counts add up.
    """

    def __init__(
        self,
        model: nn.Module,
        reader: Reader,
        indices: Sequence[int],
        evaluate: Evaluate,
        at_once: int,
        is_steady: bool,
    ) -> None:
        indices = np.resize(indices, max(FEWEST, len(indices))).tolist()
        self._batch, self._loss_of = _batches(reader, indices), evaluate
        self._trained: list[Tensor] = [p for p in model.parameters() if p.requires_grad]
        self._parameters: list[Tensor] = list(model.parameters())
        self._all = list(range(len(indices)))
        self._parts = [part.tolist() for part in np.split(np.array(self._all), CUTS)]
        self._copies = min(64, max(FEWEST, at_once) // 2)  # of a pair of samples
        self._is_steady, self.is_random = is_steady, False
        self.met: set[Site] = set()
        self.rates: dict[Site, list[float]] = {}

    def additive_counts(self) -> Weights:
        """The mean weight at each site whose count is a sum over samples, whatever the model."""
        at_the_start = self.first_draw()[1]
        with self._elsewhere():
            seed_generators(0, self._parameters[0].device)
            whole, *parts = (self._draws(self._count, each) for each in (self._all, *self._parts))
        every = [counts for draws in (whole, *parts) for _, counts in draws]
        self.met = {site for counts in every for site, count in counts.items() if count}
        loops, weights = _loops_over_samples(every), {}
        for site in self.met:
            total, *terms = (
                Estimate.of([counts.get(site, 0) for _, counts in draws])
                for draws in (whole, *parts)
            )
            is_fixed = at_the_start.get(site, 0) == whole[0][1].get(site, 0)
            adds_up = not total.differs_from(Estimate.sum([(1, term) for term in terms]))
            if is_fixed and adds_up and total.value > 0 and site[0] not in loops:
                weights[site] = total.value / len(self._all)
                pairs = zip(terms, self._parts, strict=True)
                self.rates[site] = [term.value / len(part) for term, part in pairs]
        return _with_whole_lines(weights, every)

    def first_draw(self) -> tuple[float, Counts]:
        """Their loss and counts, with the same random numbers each time."""
        seed_generators(0, self._parameters[0].device)
        return self._count(self._all)

    def is_a_mean(self, weights: Weights) -> bool:
        """Before it is blamed, a loss gets a second chance, with noise and rounding averaged."""
        with self._elsewhere():
            if self._is_a_mean(partial(self._loss, weights)):
                return True
            return self._is_a_mean(partial(self._averaged_loss, weights))

    def is_a_sum(self) -> bool:
        with self._elsewhere():
            few, many = (self._loss({}, self._parts[0] * times) for times in (1, self._copies))
        summed = Estimate.sum([(self._copies, few)])
        return many.differs_from(few) and not many.differs_from(summed)

    def depends_on(self, weights: Weights) -> bool:
        """It may not, if they are those of a metric that the loss only logs."""
        losses = []
        for factor in (1, 2):
            seed_generators(0, self._parameters[0].device)
            scaled = {site: factor * weight for site, weight in weights.items()}
            losses.append(self._evaluate(self._all, Rescaling(scaled, len(self._all))))
        return bool(weights) and losses[0] != losses[1]

    def _is_a_mean(self, loss: Callable[[Places], Estimate]) -> bool:
        whole = loss(self._all)
        mean = Estimate.sum([(len(part) / len(self._all), loss(part)) for part in self._parts])
        floor = 10 * torch.finfo(self._trained[0].dtype).eps  # a loss near 0 is all rounding
        if torch.tensor(whole.value).bfloat16().item() == whole.value:  # under its own autocast
            floor += 4 * torch.finfo(torch.bfloat16).eps * mean.size
        only_parts_fail = math.isfinite(whole.value) and not math.isfinite(mean.value)
        if only_parts_fail or whole.differs_from(mean, floor):
            return False
        # With many copies, a sum stands out from the noise.
        times = (-(-self._copies // 8), self._copies) if self.is_random else (1, 4)
        few, many = (loss(self._parts[0] * each) for each in times)
        return not many.differs_from(few, floor)

    def _count(self, places: Places) -> tuple[float, Counts]:
        counting = Counting(len(places))
        loss = self._evaluate(places, counting)
        return loss, without_guards(counting, self._evaluate, places)

    def _loss(self, weights: Weights, places: Places) -> Estimate:
        evaluate = partial(self._evaluate, means=Rescaling(weights, len(places)))
        return Estimate.of(self._draws(evaluate, places))

    def _averaged_loss(self, weights: Weights, places: Places) -> Estimate:
        """Each draw changes the weights' last digits, and so how everything is rounded."""
        values = []
        for _ in range(4 * DRAWS if self.is_random else DRAWS):
            point = {p: p.detach() * (1 + 1e-6 * torch.randn_like(p)) for p in self._trained}
            with moved_to(point):
                values.append(self._evaluate(places, Rescaling(weights, len(places))))
        return Estimate.of(values)

    def _draws(self, draw: Callable[[Places], Any], places: Places) -> list[Any]:
        if self._is_steady:
            return 2 * [draw(places)]
        generators = rewinding_randomness(self._parameters)
        generators.note()
        draws = [draw(places), draw(places)]
        if generators.was_drawn_from() or draws[0] != draws[1]:
            draws += [draw(places) for _ in range(DRAWS - 2)]
            self.is_random |= any(each != draws[0] for each in draws)
        return draws

    def _evaluate(self, places: Places, means: Means) -> float:
        batch = self._batch(places)
        with _SteadyNoise():
            return self._loss_of(batch, means)

    @contextmanager
    def _elsewhere(self) -> Iterator[None]:
        """Near the start, at which a layer of zeros may give all samples the same loss."""
        generator = torch.Generator().manual_seed(0)
        point = {p: _nudged(p.detach(), generator) for p in self._trained}
        works = False
        with moved_to(point), suppress(ValueError, RuntimeError):
            works = math.isfinite(self._count(self._parts[1])[0])
        with moved_to(point if works else {}):
            yield


def without_guards(
    counting: Counting, evaluate: Callable[[Places, Means], float], places: Places
) -> Counts:
    """With each sample twice, a true count doubles, and a guard against 0 stays as it is."""
    counts = dict(counting.counts)
    if counting.doubtful:
        twice = Counting(2 * len(places))
        evaluate([*places, *places], twice)
        for site in counting.doubtful:
            if twice.counts.get(site) == counts[site]:
                counts[site] = 0
    return counts


def mean_weights(found: Sequence[tuple[range, Counts]], rates: dict[Site, list[float]]) -> Weights:
    """From the counts of a split's parts. A site at which all samples count alike is left out."""
    size, weights = sum(len(part) for part, _ in found), {}
    every = [counts for _, counts in found]
    loops = _loops_over_samples(every)
    for site, seen in rates.items():
        total = math.fsum(counts.get(site, 0) for counts in every)
        each = [*seen, *(counts.get(site, 0) / len(part) for part, counts in found)]
        if total > 0 and not np.allclose(each, total / size, rtol=1e-6, atol=0):
            if site[0] in loops:
                raise UnevenMeans(site[0])
            weights[site] = total / size
    return _with_whole_lines(weights, every)


def _with_whole_lines(weights: Weights, every: Sequence[Counts]) -> Weights:
    lines = {line for line, _ in weights}
    return {site: weights.get(site, 0) for counts in every for site in counts if site[0] in lines}


class _SteadyNoise(Intercepting):
    """Makes Gaussian noise a constant, so that it cannot hide a small term, such as a summed KL.

    It also leaves out dropout that is no layer, as in attention. Averaging over that noise would
    take ten times as many evaluations.
    """

    def call(self, func: Function, args: Any, kwargs: Arguments) -> Any:
        if func in (functional.dropout, functional.multi_head_attention_forward):
            kwargs = kwargs | {"training": False}
        elif func is functional.scaled_dot_product_attention and len(args) <= 4:
            kwargs = kwargs | {"dropout_p": 0.0}
        result = func(*args, **kwargs)
        if getattr(func, "__name__", "") in ("randn", "randn_like", "normal_"):
            result.detach().fill_(0.5)
        return result


def _nudged(parameter: Tensor, generator: torch.Generator) -> Tensor:
    noise = 0.1 * torch.randn(parameter.shape, generator=generator).to(parameter.device)
    if parameter.any():
        return parameter * (1 + noise)
    return parameter + noise / math.sqrt(math.prod(parameter.shape[1:]) or 1)


def _loops_over_samples(every: Sequence[Counts]) -> set[Any]:
    """The lines that one batch reaches more often than another, and so take no mean over it."""
    times = {pair for counts in every for pair in Counter(line for line, _ in counts).items()}
    return {line for line, kinds in Counter(line for line, _ in times).items() if kinds > 1}


def _batches(reader: Reader, indices: list[int]) -> Callable[[Places], Any]:
    """From places among the indices to their batch."""
    if isinstance(reader.samples, UserSplit):
        with suppress(Exception):  # or else it gives only whole batches
            read = reader.samples.as_read(indices)
            read.batch([0, 1])
            return lambda places: read.batch(list(places))
        return lambda places: reader.samples.batch([indices[each] for each in places])
    return lambda places: reader.read(torch.tensor(indices)[list(places)])
