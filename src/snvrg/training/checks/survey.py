"""One pass over the samples that a run measures, before training, which defines its objective."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from torch.utils.data import Subset

from snvrg.batches.means import Counting, Rescaling, Weights
from snvrg.batches.pipeline import Means
from snvrg.batches.readers import Workers
from snvrg.data.samples import with_targets
from snvrg.errors import UserError, describe_error
from snvrg.objectives.additivity import FEWEST
from snvrg.objectives.parts import spread
from snvrg.objectives.survey import IsASum, NoMean, Pass, Survey, steady_layers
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
        targets_per_sample: the training split's mean number of those that the loss counts.
        weights: of each split, and under `training` those of the training split in training mode.
        weighted: whether some samples or classes count for more than others.
        batch_dependent: whether the loss is no weighted mean over samples.
    """

    targets_per_sample: float = 1.0
    weights: dict[str, Weights] = field(default_factory=dict)
    weighted: bool = False
    batch_dependent: bool = False


class RunSurvey:
    """The `Survey` of a run's splits, in both modes. It leaves the model and the generators alone.

    With `refuses`, a loss that is not finite is an error.
    """

    def __init__(self, probe: Probe, chunk_size: int | None, refuses: bool) -> None:
        self._probe, self._chunk_size, self._refuses = probe, chunk_size, refuses
        self._survey = self._new_survey()
        self._targets_per_sample = 1.0

    def findings(self) -> Findings:
        try:
            with self._probe.rewinding():
                return self._findings_of_a_mean()
        except IsASum:
            raise UserError(
                f"{self._probe.loss_title} is a sum over the batch, so that each batch size "
                "would have its own scale. Return the mean, or one loss for each sample."
            ) from None
        except NoMean as error:
            if error.__cause__:  # the pass tells whether it fails on whole batches too
                return self.findings_of_batches()
            return Findings(batch_dependent=True)

    def findings_of_batches(self) -> Findings:
        """For a loss that depends on the batch, the pass only counts targets and looks for NaN."""
        with self._probe.rewinding(), evaluation_mode(self._probe.model):
            for split in self._probe.data.splits:
                self._make_pass(split)
        return Findings(self._targets_per_sample, batch_dependent=True)

    def _findings_of_a_mean(self) -> Findings:
        probe, survey = self._probe, self._survey
        seed_generators(0, probe.pipeline.device)
        with evaluation_mode(probe.model):
            weights = survey.weights(self._make_pass)
            for split in weights:
                self._refuse_an_empty_mean(split, weights[split])
            weighted = survey.examined[-1].depends_on(weights["train"]) or self._weighs_classes()
        with steady_layers(probe.model):
            weights["training"] = self._weights_in_training(weights["train"])
        return Findings(self._targets_per_sample, weights, weighted)

    def _new_survey(self) -> Survey:
        probe = self._probe
        at_once = min(256, probe.measured_at_once(self._chunk_size))
        return Survey(probe.model, self._loss, probe.readers.splits, at_once, probe.has_our_loss)

    def _weights_in_training(self, measured: Weights) -> Weights:
        """Training mode may add a term, such as an auxiliary head's, or weigh another way."""
        if self._probe.has_our_loss:
            return measured
        samples = self._survey.samples("train")
        with evaluation_mode(self._probe.model):
            in_evaluation = samples.first_draw()
        in_training = samples.first_draw()
        if in_training == in_evaluation:
            return measured
        survey, weights = self._new_survey(), measured
        survey.try_the_loss()
        sites = {*survey.rates, *measured}
        if any(in_training[1].get(site) != in_evaluation[1].get(site) for site in sites):
            weights = survey.weights_of("train", self._make_pass("train"))
            self._refuse_an_empty_mean("train", weights)
        survey.confirm({"train": weights})
        return weights

    def _make_pass(self, split: str) -> Pass:
        probe = self._probe
        parts = probe.measured_parts(split, self._chunk_size)
        try:
            results = probe.over(split, parts, self._count, Workers(1))
        except UserError:
            raise
        except Exception as error:
            raise UserError(
                f"{probe.loss_title} fails with {probe.model_title} on the {_TITLES[split]} "
                f"data: {describe_error(error)}."
            ) from error
        counted, all_targets = [], 0
        for part, (loss, counting, targets) in results:
            if self._refuses and not math.isfinite(loss):
                raise self._not_finite(split, part, loss)
            counted.append((part, counting))
            all_targets += targets
        if split == "train":
            self._targets_per_sample = all_targets / parts[-1].stop
        return counted

    def _count(self, batch: Any, size: int) -> tuple[float, Counting, int]:
        """The loss, what it divides by, and the number of targets that it counts.

        Those are the labels that reach torch's losses of classes, after any shift or mask. Several
        heads may take the same ones, so there are no more than the batch has.
        """
        pipeline, counting = self._probe.pipeline, Counting(size)
        with self._probe.trying():
            ready = pipeline.prepare(batch)
            given = pipeline.labels_in(ready)
            loss = pipeline.evaluate(self._probe.model, ready, counting)[0].item()
        known = [count for count in (given, counting.labels) if count is not None]
        return loss, counting, min(known, default=size)

    def _loss(self, batch: Any, means: Means) -> float:
        model, pipeline = self._probe.model, self._probe.pipeline
        with self._probe.trying():
            return pipeline.evaluate(model, pipeline.prepare(batch), means)[0].item()

    def _refuse_an_empty_mean(self, split: str, weights: Weights) -> None:
        indices = self._probe.measured_parts(split, self._chunk_size)[0][:FEWEST]
        loss = self._survey.loss_on(split, indices, Rescaling(weights, len(indices)))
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
                if not math.isfinite(self._survey.loss_on(split, [index], Counting(1))):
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


def _place_in_the_whole(split: Any, index: int) -> str:
    """A split that was held out is a subset of the user's dataset."""
    dataset: Any = getattr(split, "dataset", None)
    if not isinstance(dataset, Subset):
        return ""
    while isinstance(dataset, Subset):
        index = dataset.indices[index]
        dataset = dataset.dataset
    return f", which is item {index:,} of your dataset"
