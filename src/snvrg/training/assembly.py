"""Builds the model for the data, and refuses parts that do not fit before any training."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from snvrg.data.dataset import Dataset
from snvrg.data.description import Description
from snvrg.errors import UserError, first_line
from snvrg.gradients.hazards import Hazards
from snvrg.gradients.parallel import gains_from_parallel_gradients, impurity
from snvrg.gradients.problem import Batch, Problem
from snvrg.gradients.readers import Readers
from snvrg.models.losses import class_axis, squared
from snvrg.optim.buffers import restoring_buffers
from snvrg.optim.isolation import seed_generators
from snvrg.runs.model import build, misfit
from snvrg.training.minimum import Minimum, find_minimum
from snvrg.training.settings import Settings


@dataclass(frozen=True)
class Assembly:
    """A model and the problem that it fits. `pure` models may be shared between threads."""

    model: nn.Module
    problem: Problem
    data: Dataset
    readers: Readers
    pure: bool
    hazards: Hazards
    measured: set[str]
    minimum: Minimum | None
    knows_solution: bool  # whether the data's `known_metrics` are about this objective
    separable: bool  # whether a batch's loss is the mean of its samples' losses

    def batch(self, indices: Tensor, step: int = 0) -> Batch:
        return self.problem.prepare(self.readers.training.read(indices, step))


def assemble(
    settings: Settings, data: Dataset, smallest_batch: int, weight_decay: float = 0.0
) -> Assembly:
    title = f"model={settings.name_of('model')}"
    if (settings.augment.shift or settings.augment.flip) and not data.has_images:
        raise UserError(
            f"augment.* needs images, and dataset={settings.name_of('dataset')} has none."
        )
    description = data.describe()
    seed_generators(settings.seed)
    model, problem = build(settings.config, description, settings.objects)
    readers = Readers(data, settings.seed)

    def batch(*indices: int) -> Batch:
        return problem.prepare(readers.training.read(torch.tensor(indices) % len(data.train)))

    # Two samples show the output's shape. One shows whether BatchNorm can bear the least batch.
    outputs = _find_the_call(title, model, problem, batch(0, 1))
    _check_outputs(title, problem, outputs, batch(0, 1)[1])
    if min(smallest_batch, settings.chunk_size or 2) < 2:
        try:
            _outputs(model, problem, batch(0))
        except Exception as error:
            raise UserError(
                f"{title} fails on a batch of one sample ({first_line(error)}), which this "
                "schedule has. Change optimizer.batch_size."
            ) from error
    if not any(p.requires_grad for p in model.parameters()):
        raise UserError(f"{title} has no trainable parameters. Choose another model.")
    several = batch(*range(max(2, min(8, settings.chunk_size or 8))))
    separable = _check_loss(settings, problem, _outputs(model, problem, several), several[1])

    known = data.known_metrics({name: p.detach().numpy() for name, p in model.named_parameters()})
    if "suboptimality" in known and (weight_decay or problem.loss_function is not squared):
        known = {}
    minimum = None if known else find_minimum(settings, model, problem, data, weight_decay)
    kinds = ("loss", "error") if measures_errors(description) else ("loss",)
    measured = {f"{split}_{kind}" for split in data.splits.keys() - {"train"} for kind in kinds}
    measured |= {"train_loss", "grad_norm", *known, *(["suboptimality"] if minimum else [])}
    for metric in settings.stop_at.keys() - measured:
        raise UserError(
            f"stop_at.{metric} is not measured. There are: {', '.join(sorted(measured))}."
        )
    reason: str | None = "is fed by a dataset of your own"
    if readers.in_memory:
        reason = impurity(model, lambda: problem.training_loss(model, batch(0, 1)).item())
    if reason and settings.parallel == "gradients":
        raise UserError(f"parallel=gradients is unsafe: {title} {reason}. Use parallel=operators.")
    inputs = batch(0, 1)
    with Hazards() as hazards:
        _outputs(model, problem, inputs)
    pure = reason is None
    return Assembly(
        model, problem, data, readers, pure, hazards, measured, minimum, bool(known), separable
    )


def uses_parallel_gradients(settings: Settings, assembly: Assembly, accelerator: str) -> bool:
    if settings.parallel == "operators" or accelerator != "cpu" or not assembly.pure:
        return False
    return settings.parallel == "gradients" or gains_from_parallel_gradients(
        assembly.model, assembly.problem, assembly.data
    )


def measures_errors(description: Description) -> bool:
    """A rate for classes, and for a table's numbers the root of the mean squared error."""
    return bool(description.classes) or description.from_file


def _outputs(model: nn.Module, problem: Problem, batch: Batch) -> Any:
    lazy = any(map(nn.parameter.is_lazy, model.buffers()))
    with torch.no_grad(), restoring_buffers(None if lazy else model):
        return problem.outputs(model, batch[0])


def _find_the_call(title: str, model: nn.Module, problem: Problem, batch: Batch) -> Any:
    """Settle how the model takes a tuple or a dict of inputs, and return its outputs."""
    inputs, errors = batch[0], []
    calls: list[Any] = ["whole"]
    if isinstance(inputs, Mapping | tuple | list):
        single = isinstance(inputs, Mapping) and len(inputs) == 1
        calls = ["spread", *(["value"] if single else []), "whole"]
    for call in calls:
        problem.description = replace(problem.description, call=call)
        try:
            return _outputs(model, problem, batch)
        except Exception as error:
            errors.append(error)
    telling = next((each for each in errors if not isinstance(each, TypeError)), errors[0])
    raise misfit(title, problem.description, telling) from telling


def _check_outputs(title: str, problem: Problem, outputs: Any, targets: Any) -> None:
    """Classes need a score each. For other targets, the loss has the last word."""
    if classes := problem.description.classes:
        axis = class_axis(outputs, targets) if isinstance(outputs, Tensor) else None
        if axis is None or outputs.shape[axis] != classes:
            shape = tuple(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
            wrong = f"for 2 samples it gives {shape}, not {(*targets.shape, classes)}"
            raise misfit(title, problem.description, ValueError(wrong))
        problem.description = replace(problem.description, class_axis=axis)


def _check_loss(settings: Settings, problem: Problem, outputs: Any, targets: Any) -> bool:
    """Refuse a loss that fails or sums. Say whether it is the mean of the samples' own."""
    title = f"loss={settings.name_of('loss')}"
    tensors = isinstance(outputs, Tensor) and isinstance(targets, Tensor)
    try:
        with torch.enable_grad():
            loss = problem.loss(outputs.clone().requires_grad_() if tensors else outputs, targets)
    except Exception as error:
        raise UserError(
            f"{title} does not work with model={settings.name_of('model')} on dataset="
            f"{settings.name_of('dataset')}: {first_line(error)}."
        ) from error
    if not tensors:
        return True
    if not loss.requires_grad:
        raise UserError(f"{title} has no gradient. Compute it with torch's operators.")
    try:
        parts = [problem.loss(outputs[[n]].clone(), targets[[n]]) for n in range(len(targets))]
    except Exception:  # it compares the samples of a batch
        return False
    whole, total = loss.item(), float(sum(parts))
    if total and math.isclose(whole, total, rel_tol=1e-4):
        raise UserError(
            f"{title} is a sum over the batch, so that each batch size would have its own scale. "
            "Return the mean, or one loss for each sample."
        )
    return math.isclose(whole, total / len(parts), rel_tol=1e-4) or not math.isfinite(whole)
