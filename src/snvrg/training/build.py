"""Builds the model for the data, and refuses parts that do not fit before any training."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from snvrg.batches.pipeline import Batch, Pipeline
from snvrg.batches.readers import Readers
from snvrg.data.dataset import Dataset
from snvrg.data.description import Description
from snvrg.errors import UserError, blamed_on, first_line
from snvrg.models.losses import Squared, class_axis
from snvrg.objectives.linear_samples import with_sample_gradients
from snvrg.objectives.objective import Objective
from snvrg.objectives.parts import Parts
from snvrg.objectives.threaded import gains_from_parallel_gradients, impurity
from snvrg.optim.buffers import restoring_buffers
from snvrg.optim.isolation import rewinding_randomness, seed_generators
from snvrg.runs.model import build, misfit
from snvrg.solvers.minimum import Minimum, find_minimum, why_not_convex
from snvrg.training.hazards import Hazards
from snvrg.training.settings import Settings


@dataclass(frozen=True)
class CheckedParts(Parts):
    """With what was found out about them. `pure` models may be shared between threads."""

    pure: bool
    hazards: Hazards
    measured: set[str]
    minimum: Minimum | None
    knows_solution: bool  # whether the data's `known_metrics` are about this objective
    separable: bool  # whether a batch's loss is the mean of its samples' losses


def build_parts(
    settings: Settings, data: Dataset, smallest_batch: int, weight_decay: float = 0.0
) -> CheckedParts:
    title = f"model={settings.name_of('model')}"
    if (settings.augment.shift or settings.augment.flip) and not data.has_images:
        raise UserError(
            f"augment.* needs images, and dataset={settings.name_of('dataset')} has none."
        )
    description = data.describe()
    seed_generators(settings.seed)
    model, pipeline = build(settings.config, description, settings.objects)
    parts = Parts(model, pipeline, data, readers := Readers(data, settings.seed))

    def batch(*indices: int) -> Batch:
        return parts.batch(torch.tensor(indices) % len(data.train))

    # Two samples show the output's shape. One shows whether BatchNorm can bear the least batch.
    outputs = _find_the_call(title, model, pipeline, batch(0, 1))
    _check_outputs(title, pipeline, outputs, batch(0, 1)[1])
    if min(smallest_batch, settings.chunk_size or 2) < 2:
        try:
            _outputs(model, pipeline, batch(0))
        except Exception as error:
            raise UserError(
                f"{title} fails on a batch of one sample ({first_line(error)}), which this "
                "schedule has. Change optimizer.batch_size."
            ) from error
    if not any(p.requires_grad for p in model.parameters()):
        raise UserError(f"{title} has no trainable parameters. Choose another model.")
    several = batch(*range(max(2, min(8, settings.chunk_size or 8))))
    separable = _check_loss(settings, pipeline, _outputs(model, pipeline, several), several[1])

    known = data.known_metrics({name: p.detach().numpy() for name, p in model.named_parameters()})
    if "suboptimality" in known and (weight_decay or type(pipeline.known_loss) is not Squared):
        known = {}
    minimum, required = None, settings.minimum is True or "suboptimality" in settings.stop_at
    if settings.minimum is True and not known and (why := why_not_convex(parts)):
        raise UserError(f"minimum=true needs a convex problem, but {why}.")
    if not known and (required or settings.minimum):
        minimum = find_minimum(parts, weight_decay, required)
    kinds = ("loss", "error") if measures_errors(description) else ("loss",)
    measured = {f"{split}_{kind}" for split in data.splits.keys() - {"train"} for kind in kinds}
    measured |= {"train_loss", "grad_norm", *known, *(["suboptimality"] if minimum else [])}
    for metric in settings.stop_at.keys() - measured:
        raise UserError(
            f"stop_at.{metric} is not measured. There are: {', '.join(sorted(measured))}."
        )
    reason: str | None = "is fed by a dataset of your own"
    if readers.in_memory:
        reason = impurity(model, lambda: pipeline.training_loss(model, batch(0, 1)).item())
    if reason and settings.parallel == "gradients":
        raise UserError(f"parallel=gradients is unsafe: {title} {reason}. Use parallel=operators.")
    inputs = batch(0, 1)
    with Hazards() as hazards:
        _outputs(model, pipeline, inputs)
    pure = reason is None
    return CheckedParts(
        model, pipeline, data, readers, pure, hazards, measured, minimum, bool(known), separable
    )


def spare_parts(settings: Settings, parts: Parts) -> Parts:
    """With another such model. Merely building an optimizer may change weights, or add hooks."""
    try:
        model = copy.deepcopy(parts.model)
    except (TypeError, RuntimeError):  # such as a weight that is computed from others
        with rewinding_randomness(()):
            model = build(settings.config, parts.pipeline.description, settings.objects)[0]
    return replace(parts, model=model.to(parts.pipeline.device))


def uses_parallel_gradients(settings: Settings, parts: CheckedParts, accelerator: str) -> bool:
    if settings.parallel == "operators" or accelerator != "cpu" or not parts.pure:
        return False
    return settings.parallel == "gradients" or gains_from_parallel_gradients(parts)


def measures_errors(description: Description) -> bool:
    """A rate for classes, and for a table's numbers the root of the mean squared error."""
    return bool(description.classes) or description.from_file


def _outputs(model: nn.Module, pipeline: Pipeline, batch: Batch) -> Any:
    lazy = any(map(nn.parameter.is_lazy, model.buffers()))
    with torch.no_grad(), restoring_buffers(None if lazy else model):
        return pipeline.outputs(model, batch[0])


def _find_the_call(title: str, model: nn.Module, pipeline: Pipeline, batch: Batch) -> Any:
    """Settle how the model takes a tuple or a dict of inputs, and return its outputs."""
    inputs, errors = batch[0], []
    calls: list[Any] = ["whole"]
    if isinstance(inputs, Mapping | tuple | list):
        single = isinstance(inputs, Mapping) and len(inputs) == 1
        calls = ["spread", *(["value"] if single else []), "whole"]
    for call in calls:
        pipeline.description = replace(pipeline.description, call=call)
        try:
            return _outputs(model, pipeline, batch)
        except Exception as error:
            errors.append(error)
    telling = next((each for each in errors if not isinstance(each, TypeError)), errors[0])
    raise misfit(title, pipeline.description, telling) from telling


def _check_outputs(title: str, pipeline: Pipeline, outputs: Any, targets: Any) -> None:
    """Classes need a score each. For other targets, the loss has the last word."""
    if classes := pipeline.description.classes:
        axis = class_axis(outputs, targets) if isinstance(outputs, Tensor) else None
        if axis is None or outputs.shape[axis] != classes:
            shape = tuple(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
            wrong = f"for 2 samples it gives {shape}, not {(*targets.shape, classes)}"
            raise misfit(title, pipeline.description, ValueError(wrong))
        pipeline.description = replace(pipeline.description, class_axis=axis)


def _check_loss(settings: Settings, pipeline: Pipeline, outputs: Any, targets: Any) -> bool:
    """Refuse a loss that fails or sums. Say whether it is the mean of the samples' own."""
    title = f"loss={settings.name_of('loss')}"
    tensors = isinstance(outputs, Tensor) and isinstance(targets, Tensor)
    model, dataset = map(settings.name_of, ("model", "dataset"))
    failure = f"{title} does not work with model={model} on dataset={dataset}"
    with blamed_on(failure), torch.enable_grad():
        loss = pipeline.loss(outputs.clone().requires_grad_() if tensors else outputs, targets)
    if not tensors:
        return True
    if not loss.requires_grad:
        raise UserError(f"{title} has no gradient. Compute it with torch's operators.")
    try:
        each = [pipeline.loss(outputs[[n]].clone(), targets[[n]]) for n in range(len(targets))]
    except Exception:  # it compares the samples of a batch
        return False
    whole, total = loss.item(), float(sum(each))
    if total and math.isclose(whole, total, rel_tol=1e-4):
        raise UserError(
            f"{title} is a sum over the batch, so that each batch size would have its own scale. "
            "Return the mean, or one loss for each sample."
        )
    return math.isclose(whole, total / len(each), rel_tol=1e-4) or not math.isfinite(whole)


def for_a_solver(settings: Settings, parts: CheckedParts, objective: Objective) -> Objective:
    """The objective with each sample's gradient, or the reason why it cannot have that."""
    title, trainer = f"optimizer={settings.name_of('optimizer')}", settings.trainer
    for is_set, setting in (
        (settings.augment.shift or settings.augment.flip, "augment.*"),
        (trainer.precision == "bf16-mixed", "trainer.precision=bf16-mixed"),
        (trainer.gradient_clip_val, "trainer.gradient_clip_val"),
        (not parts.separable, "a loss that is not the mean of its samples' losses"),
    ):
        if is_set:
            raise UserError(f"{title} needs each sample's exact gradient. Do without {setting}.")
    try:
        return with_sample_gradients(
            objective, parts, settings.chunk_size, fast=settings.parallel != "operators"
        )
    except (ValueError, IndexError) as error:
        raise UserError(f"{title} cannot solve this problem. {first_line(error)}.") from error
