"""Builds the model for the data, and refuses one that does not fit before any training."""

import random
from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from snvrg.data.dataset import Dataset
from snvrg.errors import UserError, first_line
from snvrg.optim.isolation import restoring_buffers
from snvrg.training.hazards import Hazards
from snvrg.training.parallel import gains_from_parallel_gradients, impurity
from snvrg.training.problem import Problem
from snvrg.training.settings import Settings


@dataclass(frozen=True)
class Assembly:
    """A model and the problem that it fits. `pure` models may be shared between threads."""

    model: nn.Module
    problem: Problem
    pure: bool
    hazards: Hazards


def seed_generators(seed: int, device: torch.device) -> None:
    """Seed the global generators. `torch.manual_seed` is too slow to call at every step."""
    torch.default_generator.manual_seed(seed)
    np.random.seed(seed % 2**32)
    random.seed(seed)
    if device.type != "cpu":
        getattr(torch, device.type).manual_seed(seed)


def assemble(settings: Settings, data: Dataset, smallest_batch: int) -> Assembly:
    title = f"model={settings.name_of('model')}"
    if (settings.augment.shift or settings.augment.flip) and not data.has_images:
        raise UserError(
            f"augment.* needs images, and dataset={settings.name_of('dataset')} has none."
        )
    seed_generators(settings.seed, torch.device("cpu"))
    try:
        model = settings.model(data.input_shape, data.classes)
    except UserError:
        raise
    except Exception as error:
        raise _misfit(title, data, error.__cause__ or error) from error
    if not isinstance(model, nn.Module):
        raise UserError(
            f"{title} gave a {type(model).__name__}. Its _target_ must be an nn.Module."
        )

    channels_last = bool(getattr(model, "channels_last", False))
    problem = Problem(data, settings.trainer.precision, settings.augment, channels_last)
    model.to(problem.dtype)
    if channels_last:
        model.to(memory_format=torch.channels_last)

    # Two samples show the output's shape. One shows whether BatchNorm can bear the least batch.
    for count in (2, 1) if min(smallest_batch, settings.chunk_size or 2) < 2 else (2,):
        _try_a_batch(title, model, problem, min(count, len(data.train)))
    if not any(p.requires_grad for p in model.parameters()):
        raise UserError(f"{title} has no trainable parameters. Choose another model.")

    known = data.known_metrics({name: p.detach().numpy() for name, p in model.named_parameters()})
    measured = {"train_loss", "grad_norm", *known, *(["val_error"] if data.val else [])}
    for metric in settings.stop_at.keys() - measured:
        raise UserError(
            f"stop_at.{metric} is not measured. There are: {', '.join(sorted(measured))}."
        )

    batch = problem.gather(torch.arange(min(2, len(data.train))))
    reason = impurity(model, lambda: problem.training_loss(model, batch).item())
    if reason and settings.parallel == "gradients":
        raise UserError(f"parallel=gradients is unsafe: {title} {reason}. Use parallel=operators.")
    with Hazards() as hazards, torch.no_grad(), restoring_buffers(model):
        model(batch[0])
    return Assembly(model, problem, reason is None, hazards)


def uses_parallel_gradients(settings: Settings, assembly: Assembly, accelerator: str) -> bool:
    if settings.parallel == "operators" or accelerator != "cpu" or not assembly.pure:
        return False
    return settings.parallel == "gradients" or gains_from_parallel_gradients(assembly.model)


def _try_a_batch(title: str, model: nn.Module, problem: Problem, count: int) -> None:
    data = problem.data
    inputs, _ = problem.gather(torch.arange(count))
    lazy = any(map(nn.parameter.is_lazy, model.buffers()))
    try:
        with torch.no_grad(), restoring_buffers(None if lazy else model):
            outputs = model(inputs)
    except Exception as error:
        if count == 1:
            raise UserError(
                f"{title} fails on a batch of one sample ({first_line(error)}), which this "
                "schedule has. Change optimizer.batch_size."
            ) from error
        raise _misfit(title, data, error) from error
    expected = (count, data.classes or 1)
    shape = tuple(outputs.shape) if isinstance(outputs, torch.Tensor) else type(outputs).__name__
    if shape != expected and not (data.classes is None and shape == (count,)):
        raise _misfit(
            title, data, ValueError(f"for {count} samples it gives {shape}, not {expected}")
        )


def _misfit(title: str, data: Dataset, error: BaseException) -> UserError:
    target = f"{data.classes} classes" if data.classes else "one target"
    return UserError(
        f"{title} does not work on inputs of shape {data.input_shape} with {target}: "
        f"{first_line(error)}. Change its settings, or try model=mlp."
    )
