"""Finds the mean weights of a loss on whole splits, or that it is no mean over samples."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

import torch
from torch import nn

from snvrg.batches.means import Counting, Site, Weights
from snvrg.batches.pipeline import Means
from snvrg.batches.readers import Reader
from snvrg.errors import UserError
from snvrg.objectives.additivity import (
    FEWEST,
    Evaluate,
    Places,
    Samples,
    mean_weights,
    without_guards,
)
from snvrg.objectives.parts import spread
from snvrg.optim.isolation import evaluation_mode

HOW_TO_MAKE_A_MEAN = (
    "average any term that sums over the batch, write each weighted mean as a total divided by "
    "one number, without an `if`, and keep padding and other samples out of a sample's loss"
)
Pass = Sequence[tuple[range, Counting]]
"""What the loss has divided by, on each part of a split."""


class NoMean(Exception):
    """The loss depends on the batch. It has a `__cause__` if it fails on some batches."""


class IsASum(NoMean):
    pass


class Survey:
    """Its methods raise `NoMean` as soon as they find that.

    Args:
        readers: of each split. The loss is tried most thoroughly on the first.
        at_once: the most samples on which to try it.
        is_trusted: whether to take it for a mean without a test.
    """

    def __init__(
        self,
        model: nn.Module,
        evaluate: Evaluate,
        readers: Mapping[str, Reader],
        at_once: int,
        is_trusted: bool = False,
    ) -> None:
        self._model, self._evaluate, self._readers = model, evaluate, readers
        self._at_once, self._is_trusted = at_once, is_trusted
        self._first = next(iter(readers))
        self._is_steady = False
        self._met: set[Site] = set()
        self.rates: dict[Site, list[float]] = {}  # of the sites whose counts add up
        self.examined: list[Samples] = []

    def weights(self, make_pass: Callable[[str], Pass]) -> dict[str, Weights]:
        """Those of each split, from one pass over it."""
        self.try_the_loss()
        weights = {split: self.weights_of(split, make_pass(split)) for split in self._readers}
        self.confirm(weights)
        return weights

    def try_the_loss(self) -> None:
        """On a few samples, where a small term shows, and on enough to include rare classes."""
        few = self._examine(self.samples(self._first, FEWEST))
        self.examined, self._is_steady = [few], not few.is_random
        if self._is_steady:
            with suppress(torch.cuda.OutOfMemoryError):
                self.examined.append(self._examine(self.samples(self._first)))

    def weights_of(self, split: str, counted: Pass) -> Weights:
        found = []
        for part, counting in counted:
            counts = without_guards(counting, partial(self.loss_on, split), part)
            sites = {site for site, count in counts.items() if count}
            if sites - self._met:
                self._examine(self._samples_at(split, part))
                self._met |= sites
            found.append((part, counts))
        return mean_weights(found, self.rates)

    def confirm(self, weights: Mapping[str, Weights]) -> None:
        """With the weights that will be used, on each split that has some."""
        for samples in self.examined:
            self._require_a_mean(samples, weights[self._first])
        if len(self.examined) > 1:
            for split in weights.keys() - {self._first}:
                self._require_a_mean(self.samples(split), weights[split])

    def samples(self, split: str, most: int | None = None) -> Samples:
        """Evenly spaced ones."""
        size = len(self._readers[split])
        return self._samples_at(split, spread(size, min(size, most or self._at_once)))

    def loss_on(self, split: str, indices: Places, means: Means) -> float:
        return self._evaluate(self._readers[split].read(torch.tensor(indices)), means)

    def _samples_at(self, split: str, indices: Places) -> Samples:
        reader = self._readers[split]
        return Samples(self._model, reader, indices, self._evaluate, self._at_once, self._is_steady)

    def _examine(self, samples: Samples) -> Samples:
        with _blaming_the_batch():
            weights = samples.additive_counts()
        self._require_a_mean(samples, weights)
        for site in samples.met:
            if site not in samples.rates:
                self.rates.pop(site, None)
            elif site in self.rates or site not in self._met:
                self.rates[site] = self.rates.get(site, []) + samples.rates[site]
        self._met |= samples.met
        return samples

    def _require_a_mean(self, samples: Samples, weights: Weights) -> None:
        with _blaming_the_batch():
            if self._is_trusted or samples.is_a_mean(weights):
                return
            is_a_sum = samples.is_a_sum()
        raise IsASum if is_a_sum else NoMean


@contextmanager
def _blaming_the_batch() -> Iterator[None]:
    """A loss that fails on some batches may need a certain size."""
    try:
        yield
    except (UserError, torch.cuda.OutOfMemoryError):
        raise
    except Exception as error:
        raise NoMean from error


@contextmanager
def steady_layers(model: nn.Module) -> Iterator[None]:
    """The model's own modes, but for BatchNorm's statistics of the batch, and dropout's noise."""
    with ExitStack() as stack:
        for layer in model.modules():
            names = " ".join(kind.__name__ for kind in type(layer).__mro__)
            if "Norm" in names or "Dropout" in names:
                stack.enter_context(evaluation_mode(layer))
        yield
