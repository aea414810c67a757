"""One pass over the data before training, which defines the run's objective."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch.utils.data import Subset

from snvrg.batches.means import Counting, Rescaling, Site, Weights
from snvrg.batches.pipeline import Means
from snvrg.batches.readers import Workers
from snvrg.data.samples import with_targets
from snvrg.errors import UserError, told
from snvrg.objectives.additivity import FEWEST, Samples, mean_weights
from snvrg.objectives.parts import pieces_of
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
        self._rates: dict[Site, list[float]] = {}  # of the sites whose counts add up

    def findings(self) -> Findings:
        probe = self._probe
        with probe.rewinding():
            seed_generators(0, probe.pipeline.device)
            try:
                with evaluation_mode(probe.model):
                    few = self._try_the_loss()
                    weights = {split: self._weights_of(split) for split in probe.data.splits}
                    if not (probe.has_our_loss or few.is_a_mean(weights["train"])):
                        raise BatchDependent
                    weighted = any(weights.values()) or self._weighs_classes()
            except BatchDependent:
                return Findings(batch_dependent=True)
            weights["training"] = {**self._only_in_training(), **weights["train"]}
        return Findings(weights, weighted)

    def check_finite(self) -> None:
        """All that is left to do for a loss that depends on the batch."""
        with self._probe.rewinding(), evaluation_mode(self._probe.model):
            for split in self._probe.data.splits:
                self._counts(split, self._probe.measured_parts(split, self._chunk_size))

    def _try_the_loss(self) -> Samples:
        """On a few samples, where a small term shows, and on enough to include rare classes."""
        probe = self._probe
        few = self._examine("train", probe.spread(FEWEST))
        most = len(probe.measured_parts("train", self._chunk_size)[0])
        if most > FEWEST and not (few.is_random or probe.has_our_loss):
            with suppress(torch.cuda.OutOfMemoryError):
                self._examine("train", probe.spread(most))
        return few

    def _examine(self, split: str, indices: Any) -> Samples:
        samples = self._samples(split, indices)
        try:
            weights = samples.additive_counts()
            is_a_mean = self._probe.has_our_loss or samples.is_a_mean(weights)
        except torch.cuda.OutOfMemoryError:
            raise
        except Exception:  # it needs batches of a certain size, or else the pass names the cause
            self.check_finite()
            raise BatchDependent from None
        if not is_a_mean:
            if samples.is_a_sum():
                raise UserError(
                    f"{self._probe.loss_title} is a sum over the batch, so that each batch size "
                    "would have its own scale. Return the mean, or one loss for each sample."
                )
            raise BatchDependent
        self._note(samples)
        return samples

    def _samples(self, split: str, indices: Any) -> Samples:
        return Samples(self._probe.model, self._probe.readers.splits[split], indices, self._loss)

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

    def _only_in_training(self) -> Weights:
        """Of a term that evaluation mode leaves out, such as an auxiliary head's."""
        probe, counting = self._probe, Counting()
        with probe.trying():
            probe.pipeline.evaluate(probe.model, probe.samples(FEWEST), counting)
        if not {site for site, count in counting.counts.items() if count} - self._met:
            return {}
        samples = self._samples("train", probe.spread(FEWEST))
        new = samples.additive_counts().keys() - self._met
        if not new:
            return {}
        most = len(probe.measured_parts("train", self._chunk_size)[0])
        found = self._counts("train", pieces_of(range(len(probe.data.train)), most))
        return mean_weights(found, {site: samples.rates[site] for site in new})

    def _counts(self, split: str, parts: list[range]) -> list[tuple[range, dict[Site, float]]]:
        probe, found = self._probe, []
        try:
            results = probe.over(split, parts, self._evaluate, Workers(1))
        except UserError:
            raise
        except Exception as error:
            raise UserError(
                f"{probe.loss_title} fails with {probe.model_title} on the {_TITLES[split]} "
                f"data: {told(error)}."
            ) from error
        for part, (loss, counts) in results:
            if self._refuses and not math.isfinite(loss):
                raise self._not_finite(split, part, loss)
            found.append((part, counts))
        return found

    def _evaluate(self, batch: Any, size: int) -> tuple[float, dict[Site, float]]:
        counting = Counting()
        return self._loss(batch, counting), counting.counts

    def _loss(self, batch: Any, means: Means) -> float:
        model, pipeline = self._probe.model, self._probe.pipeline
        with self._probe.trying():
            return pipeline.evaluate(model, pipeline.prepare(batch), means)[0].item()

    def _refuse_an_empty_mean(self, split: str, part: range, weights: Weights) -> None:
        probe, indices = self._probe, torch.tensor(part[:FEWEST])
        batch = probe.readers.splits[split].read(indices)
        loss = self._loss(batch, Rescaling(weights, len(indices)))
        if self._refuses and not math.isfinite(loss):
            raise UserError(
                f"{probe.loss_title} is {loss} on the {_TITLES[split]} data, because it is "
                "a mean over no targets. All of them are ignored, or have a weight of 0."
            )

    def _not_finite(self, split: str, part: range, loss: float) -> UserError:
        probe, reader = self._probe, self._probe.readers.splits[split]
        samples = f"one of the samples {part[0]:,} to {part[-1]:,} of the {_TITLES[split]} data"
        with suppress(Exception):  # a loss that cannot take one sample
            for index in part:
                if not math.isfinite(self._evaluate(reader.read(torch.tensor([index])), 1)[0]):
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
        labels = np.unique(np.linspace(0, description.classes - 1, MOST_CLASSES).round())
        zeros: Vector = {p: p.new_zeros(()).expand_as(p) for p in probe.model.parameters()}
        with moved_to(zeros), suppress(Exception):  # it may need several classes in a batch
            first, *others = (self._loss_with_label(int(label)) for label in labels)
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


def _place_in_the_whole(split: Any, index: int) -> str:
    """A split that was held out is a subset of the user's dataset."""
    dataset: Any = getattr(split, "dataset", None)
    if not isinstance(dataset, Subset):
        return ""
    while isinstance(dataset, Subset):
        index = dataset.indices[index]
        dataset = dataset.dataset
    return f", which is item {index:,} of your dataset"
