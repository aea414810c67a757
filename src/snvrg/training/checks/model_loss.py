"""Finds out how a model that computes its own loss is called, and what it predicts."""

import inspect
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from snvrg.batches.own_loss import METHODS, shadowing
from snvrg.data.samples import inputs_and_targets, target_key, with_targets
from snvrg.errors import UserError, told
from snvrg.models.losses import logits_in
from snvrg.optim.isolation import evaluation_mode, rewinding_randomness
from snvrg.training.checks.outputs import settle_predictions
from snvrg.training.checks.probe import Probe, calls_for

COUNT = 3
"""Not 2, or a batch of inputs could be unpacked as an input and a target."""
_INSTEAD = "To train its forward on one of our losses, name it, as in loss=cross_entropy."
_HOOKS = (
    "setup",
    "configure_model",
    "backward",
    "on_fit_start",
    "on_train_",
    "on_before_",
    "on_after_",
)


def lightning_method(model: nn.Module) -> str | None:
    """The method that gives a batch's loss, if it is a LightningModule, of either package."""
    if not hasattr(model, "automatic_optimization"):
        return None
    manual = not model.automatic_optimization  # as a NestedModule is, whose step calls its `loss`
    return next((name for name in METHODS[:: -1 if manual else 1] if _defines(model, name)), None)


def hooks_without_effect(model: nn.Module) -> list[str]:
    names = dir(type(model)) if lightning_method(model) else []
    return [name for name in names if name.startswith(_HOOKS) and _defines(model, name)]


def check_own_loss(probe: Probe) -> None:
    """Settle the description's `own_loss`, or refuse the model with the reason."""
    model, pipeline, title = probe.model, probe.pipeline, probe.model_title
    method = lightning_method(model)
    if method == "training_step" and not model.automatic_optimization:
        raise UserError(
            f"{title} steps its own optimizers in training_step. Give it a method "
            f"loss(self, batch) that only returns the batch's loss. {_INSTEAD}"
        )
    probe.settle(own_loss={"how": "whole"})  # so that batches stay whole
    ways = [{"own_loss": {"how": how}} for how in ([method] if method else _ways(probe))]
    try:
        probe.first_that_works(ways, lambda: pipeline.evaluate(model, probe.samples(COUNT)))
    except Exception as error:
        if method:
            raise UserError(
                f"{title} has its own {method}, which gives no loss from a batch alone: "
                f"{told(error)}. {_INSTEAD}"
            ) from error
        raise UserError(
            f"{title} gives no loss, which {probe.loss_title} needs: {told(error)}. Its forward "
            "gets the whole sample, which must include any labels."
        ) from error
    with evaluation_mode(model):
        _Study(probe).run(method)


def _defines(model: nn.Module, name: str) -> bool:
    found = getattr(model, name, None)
    inherited = ("pytorch_lightning.", "lightning.", "snvrg.lightning.")
    return callable(found) and not str(getattr(found, "__module__", "")).startswith(inherited)


def _ways(probe: Probe) -> Iterator[str]:
    whole = probe.pipeline.whole(probe.samples(COUNT))
    if target_key(whole) and "labels" in inspect.signature(probe.model.forward).parameters:
        yield "labels"
    yield from calls_for(whole)


class _LateTrainer:
    current_epoch = global_step = 10**6
    logger, loggers = None, ()


class _Study:
    """It changes one thing at a time, under the same random numbers, and sees what follows."""

    def __init__(self, probe: Probe) -> None:
        self._probe, self._model, self._pipeline = probe, probe.model, probe.pipeline
        self._inputs, self._targets = inputs_and_targets(self._batch())

    def run(self, method: str | None) -> None:
        loss, logits = self._evaluate()
        if method:
            self._refuse_a_schedule(method, loss)
        self._settle(has_penalty=self._calls_penalty())
        alone = self._outputs_without_targets(logits)
        targets = self._probe.samples(COUNT)[1]
        # Logits may be for a whole vocabulary, but a mere `forward` may give an embedding.
        spare = logits is not None or getattr(targets, "ndim", 0) > 1
        if settle_predictions(self._probe, alone if logits is None else logits, targets, spare):
            with suppress(Exception):  # its loss may need several classes in a batch
                self._study_targets(has_logits=logits is not None)

    def _settle(self, **facts: Any) -> None:
        self._probe.settle(own_loss={**(self._pipeline.description.own_loss or {}), **facts})

    def _batch(self) -> Any:
        return self._pipeline.whole(self._probe.samples(COUNT))

    def _evaluate(self, targets: Tensor | None = None, batch_idx: int = 1) -> tuple[Tensor, Any]:
        batch = self._batch() if targets is None else with_targets(self._batch(), targets)
        own: Any = self._pipeline.own_loss
        with rewinding_randomness(()), self._probe.trying():
            return own(self._model, batch, batch_idx)

    def _refuse_a_schedule(self, method: str, loss: Tensor) -> None:
        module, cause = getattr(getattr(self._model, method), "__self__", self._model), None
        with suppress(Exception):  # such as from logging at certain steps
            cause = None if _same(loss, self._evaluate(batch_idx=2)[0]) else "batch_idx"
        module.trainer = _late = _LateTrainer()  # Lightning may keep only a weak reference
        with suppress(Exception):
            cause = cause if _same(loss, self._evaluate()[0]) else "current_epoch or global_step"
        module.trainer = None
        if cause and _same(loss, self._evaluate()[0]):
            raise UserError(
                f"The {method} of {self._probe.model_title} depends on {cause}, which each "
                "optimizer counts differently, and a run needs one objective. Make it constant."
            )

    def _calls_penalty(self) -> bool:
        if not inspect.ismethod(own := getattr(self._model, "penalty", None)):
            return False
        calls = []

        def watched(*arguments: Any, **keywords: Any) -> Any:
            calls.append(arguments)
            return own(*arguments, **keywords)

        with shadowing(own.__self__, penalty=watched):
            self._evaluate()
        return bool(calls)

    def _outputs_without_targets(self, logits: Tensor | None) -> Tensor | None:
        """From `forward`, or else with zeros as targets. They must agree with any logits."""
        ways: list[tuple[str | None, Any]] = []
        if self._targets is not None or lightning_method(self._model):  # or it gives the loss again
            ways += [(how, None) for how in calls_for(self._inputs)]
        if logits is not None:
            keys = [None, 0] if self._targets is None else [target_key(self._batch())]
            ways += [(None, (key, tuple(getattr(self._targets, "shape", ())[1:]))) for key in keys]
        for how, blank in ways:
            self._probe.settle(call=how)
            self._settle(blank=blank)
            with suppress(Exception), rewinding_randomness(()), self._probe.trying():
                inputs = inputs_and_targets(self._batch())[0]
                found: Any = logits_in(self._pipeline.outputs(self._model, inputs))
                if len(found) == COUNT and (logits is None or _same(logits, found)):
                    return found
        self._probe.settle(call=None)
        self._settle(blank=None)
        return None

    def _study_targets(self, has_logits: bool) -> None:
        inputs, targets, ones = self._inputs, self._targets, torch.ones_like(self._targets)
        loss = self._evaluate(ones)[0]
        if not has_logits and _same(loss, self._evaluate(0 * ones)[0]):
            self._probe.settle(predicts_targets=False)  # as an autoencoder of labelled images
        elif self._pipeline.description.classes and ones.dim() == 2 and ones.shape[1] > 1:
            ones[:, 0] = 0
            if _same(loss, self._evaluate(ones)[0]):  # as a causal language model
                own = self._pipeline.own_loss
                if own and own.how == "labels" and _are_next_tokens(targets, inputs):
                    self._settle(how="inputs_as_labels")  # or they would be shifted twice
                else:
                    self._settle(shifted=True)


def _are_next_tokens(targets: Tensor, inputs: Any) -> bool:
    if not isinstance(inputs, Tensor) or inputs.shape != targets.shape:
        return False
    return inputs[:, 1:].equal(targets[:, :-1]) and not inputs.equal(targets)


def _same(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and torch.allclose(first, second, 1e-7, 0, equal_nan=True)
