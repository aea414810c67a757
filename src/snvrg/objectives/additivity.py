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

from snvrg.batches.intercepting import Arguments, Function, Intercepting
from snvrg.batches.means import Counting, Rescaling, Site, Weights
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
        evaluate: from a batch as it was read to its loss. It leaves the model as it was.

    Attributes:
        met: the sites at which they have a count.
        rates: each site's count for one sample, in each part.
    """

    def __init__(
        self,
        model: nn.Module,
        reader: Reader,
        indices: Sequence[int],
        evaluate: Callable[[Any, Means], float],
    ) -> None:
        indices = np.resize(indices, max(FEWEST, len(indices))).tolist()
        self._batch, self._loss_of = _batches(reader, indices), evaluate
        self._trained: list[Tensor] = [p for p in model.parameters() if p.requires_grad]
        self._parameters: list[Tensor] = list(model.parameters())
        self._all = list(range(len(indices)))
        self._parts = [part.tolist() for part in np.split(np.array(self._all), CUTS)]
        self.met: set[Site] = set()
        self.rates: dict[Site, list[float]] = {}
        self.is_random = False

    def additive_counts(self) -> dict[Site, float]:
        """The mean weight at each site whose count is a sum over samples, whatever the model."""
        seed_generators(0, self._parameters[0].device)
        at_the_start = self._count(self._all)[1]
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
        return weights

    def is_a_mean(self, weights: Weights) -> bool:
        """A random loss gets a second chance, with more draws, before it is blamed."""
        with self._elsewhere():
            if self._is_a_mean(weights, DRAWS):
                return True
            return self.is_random and self._is_a_mean(weights, 4 * DRAWS)

    def is_a_sum(self) -> bool:
        with self._elsewhere():
            few, many = (self._loss({}, DRAWS, self._parts[0] * times) for times in (2, 32))
        return many.differs_from(few) and not many.differs_from(Estimate.sum([(16, few)]))

    def _is_a_mean(self, weights: Weights, draws: int) -> bool:
        loss = partial(self._loss, weights, draws)
        parts = [(len(part) / len(self._all), loss(part)) for part in self._parts]
        floor = 10 * torch.finfo(self._trained[0].dtype).eps  # a loss near 0 is all rounding
        whole, mean = loss(self._all), Estimate.sum(parts)
        only_parts_fail = math.isfinite(whole.value) and not math.isfinite(mean.value)
        if only_parts_fail or whole.differs_from(mean, floor):
            return False
        times = (8, 64) if self.is_random else (1, 4)  # so that a sum stands out from the noise
        few, many = (loss(self._parts[0] * each) for each in times)
        return not many.differs_from(few, floor)

    def _count(self, places: Places) -> tuple[float, dict[Site, float]]:
        counting = Counting()
        return self._evaluate(places, counting), counting.counts

    def _loss(self, weights: Weights, draws: int, places: Places) -> Estimate:
        evaluate = partial(self._evaluate, means=Rescaling(weights, len(places)))
        return Estimate.of(self._draws(evaluate, places, draws))

    def _draws(self, draw: Callable[[Places], Any], places: Places, most: int = DRAWS) -> list[Any]:
        with rewinding_randomness(self._parameters) as generators:
            first = draw(places)
            if not generators.was_drawn_from():
                return [first, first]
            draws = [first, draw(places)]
            if draws[0] != draws[1]:
                self.is_random = True
                draws += [draw(places) for _ in range(most - 2)]
            generators.note()  # the next estimate has other draws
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
        with (
            moved_to(point),
            rewinding_randomness(self._parameters),
            suppress(ValueError, RuntimeError),
        ):
            works = math.isfinite(self._count(self._parts[1])[0])
        with moved_to(point if works else {}):
            yield


def mean_weights(
    found: Sequence[tuple[range, dict[Site, float]]], rates: dict[Site, list[float]]
) -> Weights:
    """From the counts of a split's parts. A site at which all samples count alike is left out."""
    size, weights = sum(len(part) for part, _ in found), {}
    for site, seen in rates.items():
        total = math.fsum(counts.get(site, 0) for _, counts in found)
        every = [*seen, *(counts.get(site, 0) / len(part) for part, counts in found)]
        if total > 0 and not np.allclose(every, total / size, rtol=1e-6, atol=0):
            weights[site] = total / size
    return weights


class _SteadyNoise(Intercepting):
    """Makes Gaussian noise a constant, so that it cannot hide a small term, such as a summed KL."""

    def call(self, func: Function, args: Any, kwargs: Arguments) -> Any:
        result = func(*args, **kwargs)
        if getattr(func, "__name__", "") in ("randn", "randn_like", "normal_"):
            result.detach().fill_(0.5)
        return result


def _nudged(parameter: Tensor, generator: torch.Generator) -> Tensor:
    noise = 0.1 * torch.randn(parameter.shape, generator=generator).to(parameter.device)
    if parameter.any():
        return parameter * (1 + noise)
    return parameter + noise / math.sqrt(math.prod(parameter.shape[1:]) or 1)


def _loops_over_samples(every: Sequence[dict[Site, float]]) -> set[Any]:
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
