"""Metrics of a model's predictions, as states that add up over the parts of a split.

So one mechanism serves chunks, ranks and the jackknife, and no metric is an average of chunks'.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor
from torch.nn.functional import cross_entropy

from snvrg import metrics
from snvrg.batches.pipeline import Batch, Pipeline
from snvrg.data.description import Description
from snvrg.data.samples import inputs_and_targets
from snvrg.metrics import Metric
from snvrg.models.losses import SKIPPED, logits_in

State = dict[Any, Any]
"""Of numbers, tensors, lists and other such dicts: all that `added` can add."""


def added(first: Any, second: Any) -> Any:
    """The state of two parts of a split together."""
    if not isinstance(first, dict):
        return first + second
    both = {key: added(first[key], second[key]) for key in first if key in second}
    return {**first, **second, **both}


@dataclass(frozen=True)
class Predictions:
    """What a model has made of some samples.

    Attributes:
        outputs: as the model gave them.
        scores: the classes' scores or the values in those, if there is such a tensor.
        targets: aligned with the scores. Each label that the loss ignores is `SKIPPED`.
    """

    description: Description
    outputs: Any
    scores: Any
    targets: Any

    @cached_property
    def counted(self) -> tuple[Tensor, Tensor]:
        """A row of scores for each label that the loss counts, and those labels."""
        scores = self.scores.movedim(self.description.class_axis, -1).flatten(0, -2)
        labels = self.targets.flatten()
        counts = labels != SKIPPED
        return (scores, labels) if counts.all() else (scores[counts], labels[counts])

    def first_half(self) -> "Predictions":
        def half(tensor: Tensor) -> Tensor:
            return tensor[: len(tensor) // 2] if tensor.dim() else tensor

        whole = self.outputs, self.scores, self.targets
        halves = apply_to_collection(whole, Tensor, half, allow_frozen=True)
        return Predictions(self.description, *halves)


def predictions_of(
    pipeline: Pipeline, model: Callable[..., Any], batch: Any, ready: Batch, outputs: Any = None
) -> Predictions:
    """For a batch as it was read and as prepared. The loss may have given the `outputs`."""
    description = pipeline.description
    if outputs is None and description.call:
        inputs = inputs_and_targets(pipeline.whole(ready))[0] if pipeline.own_loss else ready[0]
        outputs = pipeline.outputs(model, inputs)
    elif outputs is None:
        outputs = pipeline.evaluate(model, ready)[1]
        if outputs is None:
            raise ValueError("it gives only a loss. Return its logits too")
    if not description.predicts_targets:
        return Predictions(description, outputs, logits_in(outputs), ready[1])
    scores, targets = pipeline.predictions(model, ready, outputs)
    if description.from_file and not description.classes:
        targets = batch[1]  # with all their digits
    return Predictions(description, outputs, scores, targets)


class Measure(Protocol):
    """How to compute a metric."""

    @property
    def metric(self) -> Metric: ...

    def state_of(self, predictions: Predictions) -> State: ...

    def value(self, state: State) -> float: ...


@dataclass(frozen=True)
class OfAMean:
    """A function of the mean of some terms, whose total and number a part of a split gives."""

    metric: Metric
    terms: Callable[[Predictions], tuple[float, float]]
    function: Callable[[float], float] = float

    def state_of(self, predictions: Predictions) -> State:
        total, count = self.terms(predictions)
        return {"total": total, "count": count}

    def value(self, state: State) -> float:
        return self.function(state["total"] / state["count"]) if state["count"] else math.nan


def our_measures(description: Description) -> list[Measure]:
    """An error rate for classes, and for a table's numbers the root of the mean squared error."""
    if not description.predicts_targets:
        return []
    if description.is_language_model:
        return [OfAMean(metrics.ERROR, _mistakes), OfAMean(metrics.PERPLEXITY, _surprises, _exp)]
    if description.classes:
        return [OfAMean(metrics.ERROR, _mistakes)]
    if description.from_file:
        deviation = description.target_deviation
        return [OfAMean(metrics.RMSE, _squares, lambda mean: math.sqrt(mean) * deviation)]
    return []


def classes_in(predictions: Predictions) -> State:
    """How often each class is predicted, and how often it is the label."""
    scores, labels = predictions.counted
    predicted, labels = scores.argmax(1).cpu(), labels.cpu()
    return {"predicted": Counter(predicted.tolist()), "labels": Counter(labels.tolist())}


def _mistakes(predictions: Predictions) -> tuple[float, float]:
    labels = predictions.targets
    counted = labels != SKIPPED
    wrong = predictions.scores.argmax(predictions.description.class_axis) != labels
    return (wrong & counted).sum().item(), counted.sum().item()


def _surprises(predictions: Predictions) -> tuple[float, float]:
    """The plain cross-entropy, whatever the run's loss adds to it."""
    scores, labels = predictions.counted
    scores = scores.to(torch.promote_types(scores.dtype, torch.float32))
    return cross_entropy(scores, labels, reduction="sum").item(), len(labels)


def _exp(value: float) -> float:
    return torch.tensor(value, dtype=torch.float64).exp().item()  # which may overflow


def _squares(predictions: Predictions) -> tuple[float, float]:
    residuals = predictions.scores.cpu().double().flatten() - predictions.targets.cpu().flatten()
    return residuals.square().sum().item(), len(residuals)
