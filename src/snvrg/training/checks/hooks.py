"""A run gives a LightningModule no Trainer. It refuses one whose training rests on its hooks."""

import inspect
import io
from contextlib import redirect_stdout
from typing import Any

import torch
from torch import nn

from snvrg.batches.own_loss import StandInTrainer
from snvrg.errors import UserError, describe_error
from snvrg.runs.checkpoint import weights_sha256
from snvrg.training.checks.probe import Probe, same

BUILDING = ("setup", "configure_model")
_OF_TRANSFERS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
_OF_BATCHES = ("on_train_batch_start", "on_train_batch_end", "on_before_zero_grad")
_OF_STARTS = (*BUILDING, "on_fit_start", "on_train_start", "on_train_epoch_start")
_OF_OPTIMIZERS = (
    *("backward", "on_before_backward", "on_after_backward", "configure_gradient_clipping"),
    *("optimizer_step", "optimizer_zero_grad", "on_before_optimizer_step", "on_train_epoch_end"),
)
_EPOCHS = (range(1), range(1, 2), range(2, 38), range(38, 301))
"""The loss is compared after each of these."""


def defines(model: nn.Module, name: str) -> bool:
    found = getattr(model, name, None)
    inherited = ("pytorch_lightning.", "lightning.", "snvrg.lightning.")
    return inspect.ismethod(found) and not found.__module__.startswith(inherited)


def hooks_without_effect(model: nn.Module) -> list[str]:
    return [name for name in _OF_OPTIMIZERS if defines(model, name)]


def refuse_batch_hooks(probe: Probe, has_own_loss: bool) -> None:
    """Even `forward` may count on what is done to a batch on its way."""
    if not hasattr(probe.model, "automatic_optimization"):
        return
    for name in _OF_TRANSFERS + _OF_BATCHES if has_own_loss else _OF_TRANSFERS:
        if defines(probe.model, name):
            raise UserError(
                f"A run would not call the {name} of {probe.model_title}. Move what it does into "
                "forward, training_step or a data module's batch hooks. If training does not need "
                f"it, write `{name} = None` in a subclass."
            )


def refuse_changes_at_a_start(probe: Probe) -> None:
    """These are called, for early and late epochs, to see that they change nothing."""
    hooks = [name for name in _OF_STARTS if defines(probe.model, name)]
    if not hooks:
        return
    state, loss = _state(probe.model), probe.own_loss()[0]
    for name in hooks:
        for epochs in _EPOCHS if name == "on_train_epoch_start" else [range(1)]:
            _call(probe, name, epochs)
            if _state(probe.model) != state or not same(loss, probe.own_loss()[0]):
                raise UserError(
                    f"The {name} of {probe.model_title} changes the model or its loss, and a run "
                    "needs one objective from the start. Do that in __init__."
                )


def _call(probe: Probe, name: str, epochs: range) -> None:
    arguments = ["fit"] if name == "setup" else []
    try:
        with probe.rewinding(), torch.no_grad(), redirect_stdout(io.StringIO()):
            for epoch in epochs:
                StandInTrainer(current_epoch=epoch).hook(probe.model, name, *arguments)
    except Exception as error:
        raise UserError(
            f"The {name} of {probe.model_title} fails: {describe_error(error)}. If training "
            f"does not need it, write `{name} = None` in a subclass."
        ) from error


def _state(model: nn.Module) -> tuple[Any, ...]:
    trained = [parameter.requires_grad for parameter in model.parameters()]
    return weights_sha256(model.state_dict()), trained, [each.training for each in model.modules()]
