"""A user's metrics: torchmetrics objects, and functions of a whole split's outputs and targets."""

import copy
import inspect
import math
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import torch
import torchmetrics
from lightning_utilities import apply_to_collection
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor, nn
from torchmetrics.utilities import dim_zero_sum

from snvrg.batches.collated import bytes_in
from snvrg.compat import private
from snvrg.components import Target, without_partial
from snvrg.errors import UserError, blamed_on, describe_error
from snvrg.metrics import Metric
from snvrg.objectives.parts import Parts, pieces_of, spread
from snvrg.optim.isolation import evaluation_mode, rewinding_randomness
from snvrg.training.measures import Measure, Predictions, State, added, predictions_of
from snvrg.training.settings import Settings

Form = Callable[[Predictions], tuple[Any, Any]]
"""The outputs and the targets as a metric takes them."""
SMALL = 400
"""The most bytes of a sample's scores with which a split's are simply kept."""
FEW = 8


@dataclass(frozen=True)
class OfTheWhole:
    """Keeps a split's outputs and targets on the host, and calls a function with them."""

    metric: Metric
    form: Form
    function: Callable[[Any, Any], Any]

    def state_of(self, predictions: Predictions) -> State:
        return {"parts": [_copied_to("cpu", self.form(predictions))]}

    def value(self, state: State) -> float:
        with _blamed_on(self.metric):
            result = self.function(*_concatenated(state["parts"]))
        return _one_number(self.metric, result)


class OfSums:
    """Keeps only the states of a torchmetrics object, which add up."""

    def __init__(self, metric: Metric, form: Form, own: torchmetrics.Metric) -> None:
        self.metric, self._form, self._own = metric, form, own
        self._lock = threading.Lock()  # chunks may be measured side by side

    def state_of(self, predictions: Predictions) -> State:
        outputs, targets = self._form(predictions)
        if isinstance(targets, Tensor) and not len(targets):  # all are ignored
            return {}
        with self._lock, _blamed_on(self.metric), torch.no_grad():
            self._own.reset()
            self._own.update(*move_data_to_device((outputs, targets), self._own.device))
            return _copied_to("cpu", self._own.metric_state)

    def value(self, state: State) -> float:
        if not state:
            return math.nan
        for name, each in _copied_to(self._own.device, state).items():
            setattr(self._own, name, each)
        with _blamed_on(self.metric):
            result = self._own.compute()
        return _one_number(self.metric, result)


class NotANumber(UserError):
    """The metric works, so no other form of its arguments can help."""


def users_measures(settings: Settings, parts: Parts) -> list[Measure]:
    """Each has been tried on the untrained model's predictions."""
    if not settings.metrics:
        return []
    model = parts.model
    with rewinding_randomness(model.parameters()), evaluation_mode(model):
        tried, is_small = _predictions_to_try(settings, parts)
        measures = []
        for name, section in settings.metrics.items():
            key = f"metrics.{name}"
            arguments = {k: v for k, v in section.items() if k not in ("name", "higher_is_better")}
            target = Target(key, arguments, settings.objects.get(key))
            own = _built(target, tried[0])
            metric = Metric(name, name, _higher_is_better(target, section, own))
            if isinstance(own, nn.Module):
                own.to(parts.pipeline.device if isinstance(own, torchmetrics.Metric) else "cpu")
            measures.append(_first_that_works(metric, own, tried, is_small))
    return measures


def _predictions_to_try(settings: Settings, parts: Parts) -> tuple[list[Predictions], bool]:
    """A whole split's if they are small, since a metric may need every class. Says if they are."""
    key, splits = f"metrics.{next(iter(settings.metrics))}", parts.readers.splits
    reader = splits.get("val") or splits.get("test")
    if reader is None:
        raise UserError(f"{key} needs validation or test data. Set dataset.val_fraction.")
    at_once = parts.measured_at_once(settings.chunk_size)

    def of(indices: Any) -> Predictions:
        batch = reader.read(torch.tensor(indices))
        with blamed_on(f"{key} needs the model's outputs"), parts.pipeline.measuring():
            return predictions_of(parts.pipeline, parts.model, batch, parts.pipeline.prepare(batch))

    count = min(FEW, max(2, at_once))
    few = of(spread(len(reader), count))
    size = bytes_in(few.outputs if few.scores is None else few.scores)
    if size is None or size > SMALL * count or few.description.is_language_model:
        return [few], False
    return [of(part) for part in pieces_of(range(len(reader)), at_once)], True


def _built(target: Target, tried: Predictions) -> Any:
    """An object of the run's own, or a function with its arguments."""
    offered, description = {}, tried.description
    if description.classes:
        offered["num_classes"] = description.classes
        if description.predicts_targets:  # a vocabulary may exceed the largest token
            offered["num_classes"] = tried.scores.shape[description.class_axis]
    given = target.callable
    with blamed_on(f"{target.group}._target_={target.path} failed"):
        if inspect.isclass(without_partial(given)):
            own = target(**offered)
        elif isinstance(given, nn.Module):
            own = copy.deepcopy(given)
        else:
            target.check_keys(hidden=list(target.parameters)[:2])
            own = partial(target, **offered)
    for each in own.modules() if isinstance(own, nn.Module) else ():
        if isinstance(each, torchmetrics.Metric):
            each.distributed_available_fn = lambda: False  # the ranks' states are added here
            each.compute_with_cache = False
    return own


def _higher_is_better(target: Target, section: Mapping[str, Any], own: Any) -> bool:
    key, direction = target.group, section.get("higher_is_better")
    for owner in (own, target.callable, without_partial(target.callable)):
        if direction is None:
            direction = getattr(owner, "higher_is_better", None)
    if not isinstance(direction, bool):
        raise UserError(
            f"{key}._target_={target.path} does not say whether higher is better. Set "
            f"{key}.higher_is_better=true or false, or give it that attribute."
        )
    return direction


def _first_that_works(
    metric: Metric, own: Any, tried: list[Predictions], is_small: bool
) -> Measure:
    """torchmetrics tells logits from probabilities batch by batch, so small ones come at once."""
    errors = []
    for form in _forms(tried[0]):
        measure: Measure
        if not isinstance(own, torchmetrics.Metric):
            measure = OfTheWhole(metric, form, own)
        elif _adds_up(own) and not is_small:
            measure = OfSums(metric, form, own)
        else:
            measure = OfTheWhole(metric, form, partial(_computed, own))
        try:
            measure.value(reduce(added, map(measure.state_of, tried)))
        except NotANumber:
            raise
        except UserError as error:
            errors.append(f"{error} It got {_shapes(form(tried[0]))} for a batch.")
        else:
            return measure
    raise UserError(errors[0])


def _forms(tried: Predictions) -> Iterator[Form]:
    """The usual one first."""
    description, scores, targets = tried.description, tried.scores, tried.targets
    if description.classes and description.predicts_targets:
        yield _rows
        if targets.dim() > 1:
            yield _sequences_of_one
        if scores.shape[description.class_axis] == 2:
            yield _second_class
    elif scores is not None and isinstance(targets, Tensor):
        yield _values
        if targets.is_floating_point() and ((targets == 0) | (targets == 1)).all():
            yield _values_and_labels
    if tried.outputs is not scores or scores is None or not isinstance(targets, Tensor):
        yield _as_given


def _rows(predictions: Predictions) -> tuple[Tensor, Tensor]:
    return predictions.counted


def _sequences_of_one(predictions: Predictions) -> tuple[Tensor, Tensor]:
    """For a metric of text, which needs an axis of positions."""
    scores, labels = predictions.counted
    return scores[:, None], labels[:, None]


def _second_class(predictions: Predictions) -> tuple[Tensor, Tensor]:
    scores, labels = predictions.counted
    return scores.softmax(1)[:, 1], labels


def _values(predictions: Predictions) -> tuple[Tensor, Tensor]:
    """In the targets' shape if they fit it, and in a table's own units."""
    description, values, targets = predictions.description, predictions.scores, predictions.targets
    if values.numel() == targets.numel():
        values = values.reshape(targets.shape)
    if description.classes or not description.from_file:
        return values, targets
    deviation, mean = description.target_deviation, description.target_mean
    return values.cpu().double() * deviation + mean, targets.cpu().double() * deviation + mean


def _values_and_labels(predictions: Predictions) -> tuple[Tensor, Tensor]:
    values, targets = _values(predictions)
    return values, targets.long()


def _as_given(predictions: Predictions) -> tuple[Any, Any]:
    return predictions.outputs, predictions.targets


def _adds_up(own: torchmetrics.Metric) -> bool:
    """Whether it declares each of its states a sum or a list, and wraps no other metric."""
    own.reset()
    reductions = private(own, "_reductions", "torchmetrics")
    wraps = sum(isinstance(each, torchmetrics.Metric) for each in own.modules()) > 1
    if wraps or not reductions:
        return False
    return all(
        isinstance(state, list) or (reductions[name] is dim_zero_sum and not state.any())
        for name, state in own.metric_state.items()
    )


def _computed(own: torchmetrics.Metric, outputs: Any, targets: Any) -> Any:
    own.reset()
    own.update(*move_data_to_device((outputs, targets), own.device))
    return own.compute()


def _copied_to(device: Any, values: Any) -> Any:
    return apply_to_collection(
        values, Tensor, lambda tensor: tensor.detach().to(device, copy=True), allow_frozen=True
    )


def _concatenated(parts: list[Any]) -> Any:
    """One batch, of the form that each of these has."""
    first = parts[0]
    if isinstance(first, Tensor):
        return torch.cat(parts) if first.dim() else torch.stack(parts)
    if isinstance(first, Mapping):
        return {key: _concatenated([part[key] for part in parts]) for key in first}
    if not isinstance(first, tuple | list):
        return parts
    if first and isinstance(first[0], str):
        return [text for part in parts for text in part]
    return [_concatenated(list(each)) for each in zip(*parts, strict=True)]


def _one_number(metric: Metric, result: Any) -> float:
    try:
        return float(torch.as_tensor(result, dtype=torch.float64).item())
    except (TypeError, ValueError, RuntimeError):
        raise NotANumber(
            f"metrics.{metric.name} gives {_shapes(result)}, and not one number. Average it, or "
            "make a metric of each part."
        ) from None


def _shapes(values: Any) -> str:
    if isinstance(values, tuple):
        return " and ".join(map(_shapes, values))
    if hasattr(values, "shape"):
        return f"the shape {tuple(values.shape)}"
    return f"a {type(values).__name__}"


@contextmanager
def _blamed_on(metric: Metric) -> Iterator[None]:
    try:
        yield
    except torch.cuda.OutOfMemoryError:
        raise
    except Exception as error:
        raise UserError(f"metrics.{metric.name} fails: {describe_error(error)}.") from error
