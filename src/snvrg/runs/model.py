"""A run's model and problem, built from its settings and the description of its data."""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from snvrg.batches.pipeline import Pipeline
from snvrg.components import Config, Objects, Target, without_partial
from snvrg.data.description import Description
from snvrg.errors import UserError, blamed_on, describe_error
from snvrg.models.linear import linear_layer
from snvrg.models.losses import Loss
from snvrg.options import spelled_precision


def build(
    config: Config, description: Description, objects: Objects | None = None
) -> tuple[nn.Module, Pipeline]:
    """A model with fresh weights, and what prepares its batches and gives their loss."""
    title = f"model={config['model']['name']}"
    try:
        model = _with_classes(Target.of("model", config, objects), description)(
            input_shape=description.input_shape,
            num_classes=description.classes,
            num_outputs=description.outputs,
        )
    except UserError:
        raise
    except Exception as error:
        raise misfit(title, description, describe_error(error.__cause__ or error)) from error
    if not isinstance(model, nn.Module):
        raise UserError(
            f"{title} gave a {type(model).__name__}. Its _target_ must be an nn.Module."
        )
    channels_last = bool(getattr(model, "channels_last", False))
    precision = spelled_precision(config["trainer"].get("precision", "32-true"))
    criterion = _criterion(Target.of("loss", config, objects))
    pipeline = Pipeline(description, criterion, precision, channels_last, **config["augment"])
    pipeline.keeps_sparse = linear_layer(model) is not None
    model.to(pipeline.dtype)
    if channels_last:
        model.to(memory_format=torch.channels_last)
    return model, pipeline


def misfit(title: str, description: Description, cause: str) -> UserError:
    if not description.has_targets:
        targets = "without targets"
    elif description.classes:
        targets = f"with {description.classes} classes"
    elif description.outputs == 1:
        targets = "with 1 target"
    else:
        targets = f"with {description.outputs} targets"
    return UserError(
        f"{title} does not work on inputs of shape {description.input_shape} {targets}: {cause}."
    )


def _with_classes(target: Target, description: Description) -> Target:
    """torchvision's builders take `num_classes` among their `**kwargs`, and default to 1,000."""
    module = str(getattr(without_partial(inspect.unwrap(target.callable)), "__module__", ""))
    if module.startswith("torchvision.models") and description.classes:
        target.arguments["num_classes"] = target.keywords.get("num_classes", description.classes)
    return target


def _criterion(target: Target) -> Callable[[Any, Any], Any]:
    """A class is built from the settings. A function gets them after the outputs and targets."""
    if isinstance(target.callable, Loss):
        section = {"_target_": target.path, **vars(target.callable), **target.arguments}
        target = Target("loss", section, type(target.callable))
    if not inspect.isclass(without_partial(target.callable)):
        target.check_keys(hidden=list(target.parameters)[:2])
        function = target.callable
        if isinstance(function, nn.Module):  # the caller's keeps its device and its dtype
            function = copy.deepcopy(function)
        return functools.partial(function, **target.arguments) if target.arguments else function
    with blamed_on(f"loss._target_={target.path} failed"):
        criterion = target()
    if isinstance(criterion, nn.Module) and any(p.requires_grad for p in criterion.parameters()):
        raise UserError(
            f"loss._target_={target.path} has parameters, which would not be trained. Move them "
            "into the model."
        )
    return criterion
