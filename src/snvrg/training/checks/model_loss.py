"""Finds out how a model that computes its own loss is called, or why it cannot be trained."""

import inspect
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from torch import nn

from snvrg.batches.own_loss import METHODS, StandInTrainer, shadowing
from snvrg.data.samples import target_key
from snvrg.errors import UserError, describe_error
from snvrg.models.losses import NoLoss
from snvrg.optim.isolation import evaluation_mode
from snvrg.runs.checkpoint import weights_sha256
from snvrg.training.checks.hooks import BUILDING, defines
from snvrg.training.checks.own_predictions import find_predictions
from snvrg.training.checks.probe import FEW, Probe, calls_for, same

_INSTEAD = "To train its forward on one of our losses instead, name that, as in loss=cross_entropy."


def lightning_method(model: nn.Module) -> str | None:
    """The method that gives a batch's loss, if it is a LightningModule, of either package."""
    if not hasattr(model, "automatic_optimization"):
        return None
    # Under manual optimization, as in a NestedModule, `training_step` steps and calls `loss`.
    names = METHODS if model.automatic_optimization else reversed(METHODS)
    return next((name for name in names if defines(model, name)), None)


def check_own_loss(probe: Probe) -> None:
    """Settle the description's `own_loss`, or refuse the model with the reason."""
    model, method = probe.model, lightning_method(probe.model)
    if method == "training_step" and not model.automatic_optimization:
        raise UserError(
            f"{probe.model_title} steps its own optimizers in training_step. Give it a method "
            f"loss(self, batch) that only returns the batch's loss. {_INSTEAD}"
        )
    _find_the_call(probe, method)
    if method:
        _refuse_a_schedule(probe, method)
    probe.update_own_loss(has_penalty=_calls_penalty(probe))
    with evaluation_mode(model):
        _check_measuring(probe)
        find_predictions(probe, has_own_forward=method is not None)


def _find_the_call(probe: Probe, method: str | None) -> None:
    model, title = probe.model, probe.model_title
    probe.update_own_loss(how="whole")  # so that batches stay whole
    ways = [{"own_loss": {"how": how}} for how in ([method] if method else _ways(probe))]
    try:
        probe.first_that_works(ways, lambda: probe.pipeline.evaluate(model, probe.samples(FEW)))
    except Exception as error:
        if not method:
            message = (
                f"{title} gives no loss, which {probe.loss_title} needs: {describe_error(error)}."
            )
            if isinstance(error, NoLoss | TypeError):
                message += " Its forward gets the whole sample, which must include any labels."
            raise UserError(message) from error
        hooks = " or ".join(name for name in BUILDING if defines(model, name))
        advice = f"A run does not call its {hooks}: build it in __init__." if hooks else _INSTEAD
        raise UserError(
            f"The {method} of {title} fails: {describe_error(error)}. {advice}"
        ) from error


def _ways(probe: Probe) -> Iterator[str]:
    if target_key(probe.whole()) and "labels" in inspect.signature(probe.model.forward).parameters:
        yield "labels"
    yield from calls_for(probe.whole())


def _refuse_a_schedule(probe: Probe, method: str) -> None:
    loss, causes = probe.own_loss()[0], []
    for number in (0, 2, 1001):
        with suppress(Exception):  # as from drawing a picture, which a run never asks for
            if not same(loss, probe.own_loss(trainer=StandInTrainer(batch_idx=number))[0]):
                causes.append("batch_idx")
    for number in (1, 37, 1_000_003):
        with suppress(Exception):
            if same(loss, probe.own_loss(trainer=StandInTrainer(1, number, number))[0]):
                continue
        causes.append("current_epoch or global_step")
    if causes and same(loss, probe.own_loss()[0]):
        raise UserError(
            f"The {method} of {probe.model_title} depends on {causes[0]}, which each optimizer "
            "counts differently, and a run needs one objective. Make it constant."
        )


def _calls_penalty(probe: Probe) -> bool:
    own = getattr(probe.model, "penalty", None)
    if not inspect.ismethod(own):
        return False
    calls = []

    def watched(*arguments: Any, **keywords: Any) -> Any:
        calls.append(arguments)
        return own(*arguments, **keywords)

    with shadowing(own.__self__, penalty=watched):
        probe.own_loss()
    return bool(calls)


def _check_measuring(probe: Probe) -> None:
    """In evaluation mode it must give a loss too, and leave the model as it is."""
    model, title = probe.model, probe.model_title
    before = weights_sha256(model.state_dict())
    try:
        with probe.trying():
            probe.pipeline.evaluate(model, probe.samples(FEW))
            changed = weights_sha256(model.state_dict()) != before
    except Exception as error:
        raise UserError(
            f"{title} gives no loss in evaluation mode, in which it is measured: "
            f"{describe_error(error)}."
        ) from error
    if changed:
        raise UserError(
            f"The loss of {title} changes its weights or buffers even in evaluation mode, so that "
            "measuring would alter the run. Do that only `if self.training`."
        )
    if probe.own_loss()[0].dim() and probe.ignores_targets():
        raise UserError(
            f"{title} returns a value for each sample that ignores the targets, as a prediction "
            "would. If it is a loss, return its mean."
        )
