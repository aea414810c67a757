"""How the model takes its inputs, and whether its outputs fit the targets and the loss."""

from typing import Any

import torch
from torch import Tensor

from snvrg.data.samples import WHERE_TARGETS_ARE
from snvrg.errors import UserError, told
from snvrg.models.losses import class_axis, logits_in
from snvrg.optim.isolation import evaluation_mode
from snvrg.runs.model import misfit
from snvrg.training.checks.probe import Probe, calls_for


def check_outputs(probe: Probe) -> None:
    """Our losses need a score for each class. A user's loss has the last word itself."""
    model, pipeline = probe.model, probe.pipeline
    description, (inputs, targets) = pipeline.description, probe.samples(2)

    def outputs_now() -> Any:
        return pipeline.outputs(model, probe.samples(2)[0])

    try:
        outputs = probe.first_that_works([{"call": c} for c in calls_for(inputs)], outputs_now)
    except Exception as error:
        raise _refusal(probe, told(error)) from error
    if pipeline.known_loss:
        if not isinstance(outputs, Tensor):
            raise _refusal(
                probe,
                f"it gives a {type(outputs).__name__}, and {probe.loss_title} needs a tensor. Give "
                "a loss of your own, or loss=model if it computes one",
            )
        if not isinstance(targets, Tensor) and not description.has_targets:
            raise _refusal(probe, f"{probe.loss_title} cannot reconstruct several inputs")
    else:
        with evaluation_mode(model), probe.trying():
            outputs = outputs_now()
    if settle_predictions(probe, logits_in(outputs), targets) or not description.classes:
        return
    if isinstance(outputs, Tensor) and (
        pipeline.known_loss or _fails_on_last_class(probe, outputs)
    ):
        wanted = (*targets.shape, description.classes)
        raise _refusal(probe, f"for 2 samples it gives {tuple(outputs.shape)}, not {wanted}")


def settle_predictions(
    probe: Probe, logits: Tensor | None, targets: Any, spare: bool = False
) -> bool:
    """Whether these are scores or values for the targets. With `spare`, for more classes too."""
    classes, fit = probe.pipeline.description.classes, False
    if logits is not None and isinstance(targets, Tensor):
        if not classes:
            fit = logits.numel() == targets.numel()
        elif (axis := class_axis(logits, targets)) is not None:
            fit = logits.shape[axis] == classes or (spare and logits.shape[axis] > classes)
            probe.settle(class_axis=axis)
    probe.settle(predicts_targets=fit)
    return fit


def _fails_on_last_class(probe: Probe, outputs: Tensor) -> bool:
    """As it would in the middle of a run, with too few scores."""
    last = torch.full_like(probe.samples(2)[1], (probe.pipeline.description.classes or 1) - 1)
    try:
        with probe.trying():
            probe.pipeline.loss(outputs, last)
    except IndexError:
        return True
    except Exception:  # which the check of the loss will name
        return False
    return False


def _refusal(probe: Probe, cause: str) -> UserError:
    description = probe.pipeline.description
    refusal = misfit(probe.model_title, description, cause)
    return refusal if description.has_targets else UserError(f"{refusal} {WHERE_TARGETS_ARE}")
