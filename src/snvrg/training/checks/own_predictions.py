"""What a model with its own loss predicts, and which labels its scores are for."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from snvrg.data.samples import inputs_and_targets, target_key
from snvrg.errors import UserError
from snvrg.models.losses import SKIPPED, logits_in
from snvrg.training.checks.outputs import ClassLosses, settle_predictions
from snvrg.training.checks.probe import FEW, Probe, calls_for, same


def find_predictions(probe: Probe, has_own_forward: bool) -> None:
    """`has_own_forward` says that `forward` is not what gives the loss."""
    with ClassLosses() as seen:
        logits = probe.own_loss()[1]
    seen.settle_skipped(probe)
    outputs = _outputs_without_targets(probe, logits, has_own_forward)
    scores = outputs if logits is None else logits
    if probe.pipeline.description.classes:
        _refuse_too_few_classes(probe, scores)
    if scores is None:
        predicts_targets = False
    else:
        predicts_targets = _are_predictions(probe, scores, logits is not None, seen)
    probe.update_description(predicts_targets=predicts_targets)


def _are_predictions(probe: Probe, scores: Tensor, come_with_loss: bool, seen: ClassLosses) -> bool:
    """Whether an error may be counted from them. Those of `forward` alone may be an embedding."""
    targets = probe.samples(FEW)[1]
    of_tokens = getattr(targets, "ndim", 0) > 1
    if not settle_predictions(probe, scores, targets, spare=come_with_loss or of_tokens):
        return False
    if not come_with_loss and probe.ignores_targets():  # as an autoencoder of labelled images does
        return False
    if not probe.pipeline.description.classes or (come_with_loss and not of_tokens):
        return True
    with suppress(Exception):  # its loss may need several classes in a batch
        _find_the_shift(probe)
    before = probe.pipeline.description
    if not seen.calls or any(_is_of(probe, scores, *call) for call in seen.calls):
        return True
    probe.pipeline.description = before
    return False


def _outputs_without_targets(
    probe: Probe, logits: Tensor | None, has_own_forward: bool
) -> Tensor | None:
    """From `forward`, or else with zeros as targets. They must agree with any logits."""
    whole = probe.whole()
    inputs, targets = inputs_and_targets(whole)
    ways: list[tuple[str | None, Any]] = []
    if targets is not None or has_own_forward:  # or it would give the loss again
        ways += [(how, None) for how in calls_for(inputs)]
    if logits is not None:
        keys: list[Any] = [None, 0] if targets is None else [target_key(whole)]
        ways += [(None, (key, tuple(getattr(targets, "shape", ())[1:]))) for key in keys]
    for how, blank in ways:
        probe.update_description(call=how)
        probe.update_own_loss(blank=blank)
        with suppress(Exception), probe.rewinding(), probe.trying():
            inputs = inputs_and_targets(probe.whole())[0]
            found: Any = logits_in(probe.pipeline.outputs(probe.model, inputs))
            if len(found) == FEW and (logits is None or same(logits, found)):
                return found
    probe.update_description(call=None)
    probe.update_own_loss(blank=None)
    return None


def _refuse_too_few_classes(probe: Probe, scores: Tensor | None) -> None:
    classes, targets = probe.pipeline.description.classes or 0, inputs_and_targets(probe.whole())[1]
    try:
        probe.own_loss(torch.full_like(targets, classes - 1))
    except IndexError as error:
        given = "too few" if scores is None else scores.shape[-1]
        raise UserError(
            f"{probe.model_title} gives {given} scores, and the data has {classes} classes."
        ) from error
    except Exception:  # its loss may need several classes in a batch
        return


def _find_the_shift(probe: Probe) -> None:
    """A causal language model's loss ignores the first label."""
    inputs, targets = inputs_and_targets(probe.whole())
    own = probe.pipeline.own_loss
    if own is None or targets.dim() != 2 or targets.shape[1] < 2:
        return
    ones, other = torch.ones_like(targets), torch.ones_like(targets)
    other[:, 0] = 0
    if same(probe.own_loss(ones)[0], probe.own_loss(other)[0]):
        if own.how == "labels" and _are_next_tokens(targets, inputs):
            probe.update_own_loss(how="next_labels")
        else:
            probe.update_own_loss(shifted=True)


def _are_next_tokens(targets: Tensor, inputs: Any) -> bool:
    tokens = inputs if isinstance(inputs, Tensor | tuple) else inputs["input_ids"]
    tokens = tokens[0] if isinstance(tokens, tuple) else tokens

    def agree(labels: Tensor, tokens: Tensor) -> bool:
        return bool(((labels == tokens) | (labels == SKIPPED)).all())

    return agree(targets[:, :-1], tokens[:, 1:]) and not agree(targets, tokens)


def _is_of(probe: Probe, scores: Tensor, theirs: Tensor, labels: Tensor, skipped: int) -> bool:
    """Whether that loss of classes was taken of the scores that an error rate would count."""
    probe.update_description(skipped=skipped)
    own, axis = probe.pipeline.own_loss, probe.pipeline.description.class_axis
    if own is None or own.how == "next_labels":
        return True
    scores, targets = probe.pipeline.aligned(scores, probe.samples(FEW)[1])
    ours = _margins(scores.movedim(axis, -1), targets, SKIPPED)
    found = _margins(theirs.movedim(1, -1), labels, skipped)
    return ours.shape == found.shape and torch.allclose(ours, found, 0, 1e-3, equal_nan=True)


def _margins(scores: Tensor, labels: Tensor, skipped: int) -> Tensor:
    """The right classes' scores, in a form that no order, softmax or temperature changes."""
    scores, labels = scores.cpu(), labels.cpu()
    counted = labels.flatten() != skipped
    rows = scores.detach().flatten(0, -2)[counted].double().clamp(min=-1e4)
    rows = rows - rows.mean(1, keepdim=True)
    return rows.gather(1, labels.flatten()[counted, None]).flatten().sort().values / rows.std()
