"""The losses of `conf/loss`. Each maps a batch's outputs and targets to the mean of its losses.

Whole-number targets are classes, with their scores along the outputs' last axis, or else along
the second as in torch. A sample may have many, such as one for each token; −100 marks one to skip.
"""

import torch
from torch import Tensor
from torch.nn import functional

SKIPPED = -100


def auto(outputs: Tensor, targets: Tensor) -> Tensor:
    """Cross-entropy for classes, and the squared loss for numbers."""
    return (squared if targets.is_floating_point() else cross_entropy)(outputs, targets)


def cross_entropy(outputs: Tensor, targets: Tensor) -> Tensor:
    scores = _scores(outputs, targets)
    if targets.dim() == 1:  # a skipped sample still counts, or chunks would change the mean
        return functional.cross_entropy(scores, targets, reduction="sum") / len(targets)
    each = functional.cross_entropy(scores.flatten(0, -2), targets.flatten(), reduction="none")
    return _mean_over_samples(each.view_as(targets), targets)


def sigmoid(outputs: Tensor, targets: Tensor) -> Tensor:
    """One minus the right class's probability. With two classes that is 1/(1 + e^margin)."""
    right = _scores(outputs, targets).softmax(-1).gather(-1, targets.clamp(min=0)[..., None])
    return _mean_over_samples(1 - right[..., 0], targets)


def squared(outputs: Tensor, targets: Tensor) -> Tensor:
    """r²/2, for the residual r."""
    return functional.mse_loss(*_as_numbers(outputs, targets)) / 2


def huber(outputs: Tensor, targets: Tensor, delta: float = 1.0) -> Tensor:
    """r²/2 up to |r| = δ, and δ·(|r| − δ/2) beyond (Huber, 1964)."""
    return functional.huber_loss(*_as_numbers(outputs, targets), delta=delta)


def tukey(outputs: Tensor, targets: Tensor, c: float = 4.685) -> Tensor:
    """Tukey's biweight: c²/6·(1 − (1 − r²/c²)³) up to |r| = c, and c²/6 beyond."""
    if not c > 0:
        raise ValueError(f"c={c} must be above 0")
    ratio = (torch.sub(*_as_numbers(outputs, targets)) / c).square().clamp(max=1)
    return (c**2 / 6 * ratio * (3 + ratio * (ratio - 3))).mean()  # expanded, for small r's digits


def class_axis(outputs: Tensor, targets: Tensor) -> int | None:
    """The axis of the outputs that has a score for each class, if they fit the targets."""
    shape = outputs.shape
    if shape[:-1] == targets.shape:
        return -1
    return 1 if len(shape) > 2 and shape[:1] + shape[2:] == targets.shape else None


def _scores(outputs: Tensor, targets: Tensor) -> Tensor:
    if targets.is_floating_point() or (axis := class_axis(outputs, targets)) is None:
        raise ValueError("it needs classes as targets, and a score for each class")
    return outputs if axis == -1 else outputs.movedim(axis, -1)


def _mean_over_samples(each: Tensor, targets: Tensor) -> Tensor:
    """A sample's loss is the mean over its own targets, however many the others have."""
    counted = (targets != SKIPPED).reshape(len(targets), -1)
    totals = (each.reshape(counted.shape) * counted).sum(1)
    return (totals / counted.sum(1).clamp(min=1)).mean()


def _as_numbers(outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Both in one shape, so that nothing broadcasts. Classes become one-hot vectors."""
    if not targets.is_floating_point():
        outputs = _scores(outputs, targets)
        classes = torch.arange(outputs.shape[-1], device=targets.device)
        one_hot = (targets[..., None] == classes).to(outputs.dtype)
        return outputs * (targets != SKIPPED)[..., None], one_hot
    if outputs.numel() != targets.numel():
        raise ValueError(f"it gives {tuple(outputs.shape)}, not {tuple(targets.shape)}")
    return outputs.reshape(targets.shape), targets
