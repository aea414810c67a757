"""How the model takes its inputs, and whether its outputs fit the targets and the loss."""

import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from snvrg.batches.intercepting import Arguments, Function, Intercepting, named
from snvrg.data.samples import WHERE_TARGETS_ARE
from snvrg.errors import UserError, describe_error
from snvrg.models.losses import SKIPPED, class_axis, logits_in
from snvrg.optim.isolation import evaluation_mode
from snvrg.runs.model import misfit
from snvrg.training.checks.probe import Probe, calls_for


def check_outputs(probe: Probe) -> None:
    """Our losses need a score for each class. A user's loss has the last word itself."""
    model, pipeline = probe.model, probe.pipeline
    description = pipeline.description
    inputs, targets = probe.samples(2)

    def outputs_now() -> Any:
        return pipeline.outputs(model, probe.samples(2)[0])

    try:
        outputs = probe.first_that_works([{"call": c} for c in calls_for(inputs)], outputs_now)
    except Exception as error:
        raise _refusal(probe, describe_error(error)) from error
    if pipeline.known_loss:
        check_labels(probe)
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
            _find_the_skipped_label(probe, outputs, targets)
    # A vocabulary may exceed the largest token. Other spare outputs may be an embedding.
    of_tokens = getattr(targets, "ndim", 0) > 1 or (
        pipeline.known_loss and not description.floating
    )
    spare = bool(of_tokens) and description.kind == "own"
    if settle_predictions(probe, logits_in(outputs), targets, spare) or not description.classes:
        return
    if isinstance(outputs, Tensor) and (
        pipeline.known_loss or _fails_on_last_class(probe, outputs)
    ):
        wanted = (*targets.shape, description.classes)
        cause = f"for 2 samples it gives {tuple(outputs.shape)}, not {wanted}"
        if description.kind == "own" and outputs.numel() > math.prod(wanted):
            cause += ". If there are more classes than the data shows, set dataset.num_classes"
        raise _refusal(probe, cause)


def check_labels(probe: Probe) -> None:
    """Each label must be a class, or the one that the loss ignores."""
    description = probe.pipeline.description
    for label in set(description.stray_labels) - {description.skipped}:
        if label < 0:
            raise UserError(
                f"The dataset has the label {label}, which is not a class. Number the classes "
                "from 0, or set dataset.task=regression or other."
            )
        raise UserError(
            f"The dataset has the label {label}, and {description.classes} classes. Number them "
            "from 0, or set dataset.num_classes."
        )


def _find_the_skipped_label(probe: Probe, outputs: Any, targets: Any) -> None:
    with suppress(Exception), ClassLosses() as seen:  # which the check of the loss will name
        probe.pipeline.loss(outputs, targets)
    seen.settle_skipped(probe)


def settle_predictions(
    probe: Probe, logits: Tensor | None, targets: Any, spare: bool = False
) -> bool:
    """Whether these are scores or values for the targets. With `spare`, for more classes too."""
    classes, fit = probe.pipeline.description.classes, False
    if logits is not None and isinstance(targets, Tensor):
        axis = class_axis(logits, targets)
        if not classes:
            fit = logits.numel() == targets.numel()
        elif axis is not None:
            scores = logits.shape[axis]
            fit = scores == classes or (spare and scores > classes)
            fit |= scores < classes == probe.pipeline.description.skipped + 1  # as 255 often is
            probe.update_description(class_axis=axis)
    probe.update_description(predicts_targets=fit)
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


class ClassLosses(Intercepting):
    """Notes the scores, the labels and the ignored label of each of torch's losses of classes."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[tuple[Tensor, Tensor, int]] = []

    def call(self, func: Function, args: Any, kwargs: Arguments) -> Any:
        given = named(args, kwargs, "input", "target")
        of_classes = getattr(func, "__name__", "") in ("cross_entropy", "nll_loss")
        if of_classes and not given["target"].is_floating_point():
            self.calls.append((given["input"], given["target"], given.get("ignore_index", SKIPPED)))
        return func(*args, **kwargs)

    def settle_skipped(self, probe: Probe) -> None:
        skipped = {label for _, _, label in self.calls}
        if len(skipped) == 1:
            probe.update_description(skipped=skipped.pop())
