"""One pass over the data before training, which defines the run's objective."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.utils.data import Subset

from snvrg.batches.means import Counting, Rescaling, Site, Weights
from snvrg.batches.pipeline import Means
from snvrg.batches.readers import Workers
from snvrg.data.samples import with_targets
from snvrg.errors import UserError, describe_error
from snvrg.objectives.additivity import (
    FEWEST,
    Counts,
    Places,
    Samples,
    mean_weights,
    without_guards,
)
from snvrg.objectives.parts import spread
from snvrg.optim.isolation import evaluation_mode, moved_to, seed_generators
from snvrg.optim.vectors import Vector
from snvrg.training.checks.probe import FEW, Probe

_TITLES = {"train": "training", "val": "validation", "test": "test"}
MOST_CLASSES = 16
"""Of more classes, only so many are tried for a weight of their own."""


@dataclass
class Findings:
    """What kind of loss it is.

    Attributes:
        weights: of each split, and under `training` those of the training split in training mode.
        weighted: whether some samples or classes count for more than others.
        batch_dependent: whether the loss is no weighted mean over samples.
    """

    weights: dict[str, Weights] = field(default_factory=dict)
    weighted: bool = False
    batch_dependent: bool = False


class BatchDependent(Exception):
    pass


class Survey:
    """It leaves the model and the generators as they were.

    With `refuses`, a loss that is not finite is an error.
    """

    def __init__(self, probe: Probe, chunk_size: int | None, refuses: bool) -> None:
        self._probe, self._chunk_size, self._refuses = probe, chunk_size, refuses
        self._met: set[Site] = set()
        self._is_steady = False
        self._rates: dict[Site, list[float]] = {}  # of the sites whose counts add up

    def findings(self) -> Findings:
        probe = self._probe
        with probe.rewinding():
            seed_generators(0, probe.pipeline.device)
            try:
                with evaluation_mode(probe.model):
                    examined = self._try_the_loss()
                    weights = {split: self._weights_of(split) for split in probe.data.splits}
                    self._confirm(examined, weights)
                    weighted = examined[-1].depends_on(weights["train"]) or self._weighs_classes()
                with _training_with_steady_layers(probe.model):
                    weights["training"] = self._weights_in_training(weights["train"])
            except BatchDependent:
                return Findings(batch_dependent=True)
        return Findings(weights, weighted)

    def check_finite(self) -> None:
        """All that is left to do for a loss that depends on the batch."""
        with self._probe.rewinding(), evaluation_mode(self._probe.model):
            for split in self._probe.data.splits:
                self._counts(split, self._probe.measured_parts(split, self._chunk_size))

    def _try_the_loss(self) -> list[Samples]:
        """On a few samples, where a small term shows, and on enough to include rare classes."""
        few = self._examine("train", self._spread("train", FEWEST))
        self._is_steady = not few.is_random
        if self._is_steady:
            with suppress(torch.cuda.OutOfMemoryError):
                return [few, self._examine("train", self._spread("train"))]
        return [few]

    def _examine(self, split: str, indices: Any) -> Samples:
        samples = self._samples(split, indices)
        with self._blaming_the_batch():
            weights = samples.additive_counts()
        self._require_a_mean(samples, weights)
        self._note(samples)
        return samples

    def _confirm(self, examined: list[Samples], weights: dict[str, Weights]) -> None:
        """With the weights that the run will use, on each split."""
        for samples in examined:
            self._require_a_mean(samples, weights["train"])
        for split in weights.keys() - {"train"} if len(examined) > 1 else ():
            self._require_a_mean(self._samples(split, self._spread(split)), weights[split])

    def _require_a_mean(self, samples: Samples, weights: Weights) -> None:
        with self._blaming_the_batch():
            if self._probe.has_our_loss or samples.is_a_mean(weights):
                return
            if samples.is_a_sum():
                raise UserError(
                    f"{self._probe.loss_title} is a sum over the batch, so that each batch size "
                    "would have its own scale. Return the mean, or one loss for each sample."
                )
        raise BatchDependent

    @contextmanager
    def _blaming_the_batch(self) -> Iterator[None]:
        """A loss that fails on some batches needs a certain size, unless the pass fails too."""
        try:
            yield
        except (UserError, torch.cuda.OutOfMemoryError):
            raise
        except Exception:
            self.check_finite()
            raise BatchDependent from None

    def _spread(self, split: str, most: int | None = None) -> list[int]:
        """Evenly spaced samples: by default as many as are measured at once."""
        size = len(self._probe.readers.splits[split])
        return spread(size, min(size, most or self._at_once))

    @property
    def _at_once(self) -> int:
        return min(256, self._probe.measured_at_once(self._chunk_size))

    def _samples(self, split: str, indices: Any) -> Samples:
        model, reader = self._probe.model, self._probe.readers.splits[split]
        return Samples(model, reader, indices, self._loss, self._at_once, self._is_steady)

    def _note(self, samples: Samples) -> None:
        for site in samples.met:
            if site not in samples.rates:
                self._rates.pop(site, None)
            elif site in self._rates or site not in self._met:
                self._rates[site] = self._rates.get(site, []) + samples.rates[site]
        self._met |= samples.met

    def _weights_of(self, split: str) -> Weights:
        found = self._counts(split, self._probe.measured_parts(split, self._chunk_size))
        for part, counts in found:
            if {site for site, count in counts.items() if count} - self._met:
                self._examine(split, part)
                self._met |= {site for site, count in counts.items() if count}
        weights = mean_weights(found, self._rates)
        self._refuse_an_empty_mean(split, found[0][0], weights)
        return weights

    def _weights_in_training(self, measured: Weights) -> Weights:
        """Training mode may add a term, such as an auxiliary head's, or weigh another way."""
        probe = self._probe
        if probe.has_our_loss:
            return measured
        samples = self._samples("train", self._spread("train"))
        with evaluation_mode(probe.model):
            in_evaluation = samples.first_draw()
        in_training = samples.first_draw()
        if in_training == in_evaluation:
            return measured
        self._met, self._rates, self._is_steady = set(), {}, False
        examined = self._try_the_loss()
        sites = {*self._rates, *measured}
        weights = measured
        if any(in_training[1].get(site) != in_evaluation[1].get(site) for site in sites):
            weights = self._weights_of("train")
        self._confirm(examined, {"train": weights})
        return weights

    def _counts(self, split: str, parts: list[range]) -> list[tuple[range, Counts]]:
        probe, found = self._probe, []
        try:
            results = probe.over(split, parts, self._count, Workers(1))
        except UserError:
            raise
        except Exception as error:
            raise UserError(
                f"{probe.loss_title} fails with {probe.model_title} on the {_TITLES[split]} "
                f"data: {describe_error(error)}."
            ) from error
        for part, (loss, counting) in results:
            if self._refuses and not math.isfinite(loss):
                raise self._not_finite(split, part, loss)
            found.append((part, without_guards(counting, partial(self._loss_on, split), part)))
        return found

    def _count(self, batch: Any, size: int) -> tuple[float, Counting]:
        counting = Counting(size)
        return self._loss(batch, counting), counting

    def _loss_on(self, split: str, indices: Places, means: Means) -> float:
        return self._loss(self._probe.readers.splits[split].read(torch.tensor(indices)), means)

    def _loss(self, batch: Any, means: Means) -> float:
        model, pipeline = self._probe.model, self._probe.pipeline
        with self._probe.trying():
            return pipeline.evaluate(model, pipeline.prepare(batch), means)[0].item()

    def _refuse_an_empty_mean(self, split: str, part: range, weights: Weights) -> None:
        indices = part[:FEWEST]
        loss = self._loss_on(split, indices, Rescaling(weights, len(indices)))
        if self._refuses and not math.isfinite(loss):
            raise UserError(
                f"The loss is not finite at the start: {self._probe.loss_title} divides by 0 on "
                f"the {_TITLES[split]} data, as it does if all targets are ignored."
            )

    def _not_finite(self, split: str, part: range, loss: float) -> UserError:
        probe, reader = self._probe, self._probe.readers.splits[split]
        samples = f"one of the samples {part[0]:,} to {part[-1]:,} of the {_TITLES[split]} data"
        with suppress(Exception):  # a loss that cannot take one sample
            for index in part:
                if not math.isfinite(self._loss_on(split, [index], Counting(1))):
                    samples = f"sample {index:,} of the {_TITLES[split]} data"
                    samples += _place_in_the_whole(reader.samples, index)
                    break
        return UserError(
            f"The loss is not finite at the start: {probe.loss_title} with {probe.model_title} is "
            f"{loss} on {samples}. Look for NaN or infinity there, and in the model's outputs."
        )

    def _weighs_classes(self) -> bool:
        """Whether the loss differs between classes, where the model scores all of them alike."""
        probe, description = self._probe, self._probe.pipeline.description
        if probe.has_our_loss or not (description.classes and description.predicts_targets):
            return False
        labels = sorted(set(spread(description.classes, MOST_CLASSES)))
        zeros: Vector = {p: p.new_zeros(()).expand_as(p) for p in probe.model.parameters()}
        with moved_to(zeros), suppress(Exception):  # it may need several classes in a batch
            first, *others = (self._loss_with_label(label) for label in labels)
            return not all(torch.allclose(first, each, equal_nan=True) for each in others)
        return False

    def _loss_with_label(self, label: int) -> torch.Tensor:
        probe, pipeline = self._probe, self._probe.pipeline
        with probe.rewinding(), probe.trying():
            inputs, targets = probe.samples(FEW)
            targets = torch.full_like(targets, label)
            if pipeline.own_loss and pipeline.description.kind == "own":
                inputs = with_targets(inputs, targets)
            return pipeline.evaluate(probe.model, (inputs, targets))[0]


@contextmanager
def _training_with_steady_layers(model: nn.Module) -> Iterator[None]:
    """The model's own modes, but for BatchNorm's statistics of the batch, and dropout's noise."""
    with ExitStack() as stack:
        for layer in model.modules():
            names = " ".join(kind.__name__ for kind in type(layer).__mro__)
            if "Norm" in names or "Dropout" in names:
                stack.enter_context(evaluation_mode(layer))
        yield


def _place_in_the_whole(split: Any, index: int) -> str:
    """A split that was held out is a subset of the user's dataset."""
    dataset: Any = getattr(split, "dataset", None)
    if not isinstance(dataset, Subset):
        return ""
    while isinstance(dataset, Subset):
        index = dataset.indices[index]
        dataset = dataset.dataset
    return f", which is item {index:,} of your dataset"
