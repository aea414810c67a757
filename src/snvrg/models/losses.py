"""The losses of `conf/loss`. Each maps a batch's outputs and targets to the mean of its losses.

Whole-number targets are classes, with their scores along the outputs' last axis, or else along
the second as in torch. A sample may have many, such as one for each token; −100 marks one to skip.
The mean is over all the targets that are not skipped, as in torch.
"""

from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

SKIPPED = -100
LEAST_LOG = {torch.float32: -36.0, torch.float64: -160.0}
"""Smaller probabilities would change nothing, but make subnormal numbers, which are slow."""


class Derivatives(NamedTuple):
    """For each sample: its loss, the gradient in its scores, and if asked the Hessian's trace."""

    losses: Tensor
    gradients: Tensor
    traces: Tensor | None


@dataclass(frozen=True)
class Loss:
    """Its fields are its settings. `mean` is the general form, and `kernel` the fast one.

    Attributes:
        convex: in the outputs. A linear model then has a known minimum.
        smoothness: the most that the second derivative can be, for SAGA's step size.
        of_classes: whether it is a function of the right class's probability.
    """

    convex: ClassVar[bool] = False
    smoothness: ClassVar[float] = 1.0
    of_classes: ClassVar[bool] = False

    def __call__(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return self.mean(outputs, targets)

    def mean(self, outputs: Tensor, targets: Tensor) -> Tensor:
        raise NotImplementedError

    @staticmethod
    def kernel(first: float, second: float, setting: float, /) -> tuple[float, float]:
        """The loss of one output and its target, and the derivative in that output.

        With `of_classes` it gets p and log p instead, and gives the derivative in log p. Numba
        compiles it for the linear models, so it can use only arithmetic and `math`, and no `:=`.
        """
        raise NotImplementedError

    @property
    def has_kernel(self) -> bool:
        """An inherited one would be that of another loss."""
        return "kernel" in vars(type(self)) and len(astuple(self)) <= 1


class CrossEntropy(Loss):
    """−log p, for the right class's probability p.

    The closed forms take scores as (sample, class), and a label for each sample. To `derivatives`
    and `second_derivatives`, a single score is the margin of the second of two classes.
    """

    convex, smoothness, of_classes = True, 0.25, True

    def mean(self, outputs: Tensor, targets: Tensor) -> Tensor:
        scores = _scores(outputs, targets)
        if targets.dim() == 1:
            return functional.cross_entropy(scores, targets)
        each = functional.cross_entropy(scores.flatten(0, -2), targets.flatten(), reduction="none")
        return _mean_over_targets(each.view_as(targets), targets)

    @staticmethod
    def kernel(p: float, log_p: float, _: float) -> tuple[float, float]:
        return -log_p, -1.0

    @staticmethod
    def derivatives(scores: Tensor, labels: Tensor, curvature: bool) -> Derivatives:
        """On any device, and without compiling."""
        if scores.shape[1] == 1:
            signs = 1 - 2 * labels
            against = scores[:, 0] * signs
            wrong = against.sigmoid()
            traces = against.neg().sigmoid_().mul_(wrong) if curvature else None
            losses = functional.softplus(against, threshold=40)
            return Derivatives(losses, wrong.mul_(signs)[:, None], traces)
        # As (class, sample), torch's loops are several times as fast.
        logs, right = scores.T.log_softmax(0), labels[None]
        losses = logs.gather(0, right)[0].neg_()
        p = logs.clamp_(min=LEAST_LOG[logs.dtype]).exp_()
        gradients = p.scatter(0, right, 0)
        wrong = gradients.sum(0, keepdim=True)  # 1 − p would lose a small one's digits
        gradients.scatter_(0, right, -wrong)
        return Derivatives(losses, gradients.T, (p - p.square()).sum(0) if curvature else None)

    @staticmethod
    def second_derivatives(scores: Tensor) -> tuple[Tensor, Tensor | None]:
        """For each sample d and v, of its Hessian diag(d) − v vᵀ. A single score needs no v."""
        if scores.shape[1] == 1:
            return scores.sigmoid() * scores.neg().sigmoid(), None
        p = scores.softmax(1)
        return p, p

    @staticmethod
    def mean_in_place(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The mean, whose gradient replaces the scores. On a small batch, NumPy is the faster."""
        count, right = len(labels), (np.arange(len(labels)), labels)
        with np.errstate(all="ignore"):  # a diverged run overflows
            scores -= scores.max(1, keepdims=True)
            margins = scores[right]
            totals = np.exp(scores, out=scores).sum(1)
            scores /= (totals * count)[:, None]
            scores[right] -= 1 / count
            return np.asarray((np.log(totals) - margins).sum() / count, scores.dtype)


class Sigmoid(Loss):
    """One minus the right class's probability. With two classes that is 1/(1 + e^margin)."""

    smoothness, of_classes = 0.1, True

    def mean(self, outputs: Tensor, targets: Tensor) -> Tensor:
        right = _scores(outputs, targets).softmax(-1).gather(-1, targets.clamp(min=0)[..., None])
        return _mean_over_targets(1 - right[..., 0], targets)

    @staticmethod
    def kernel(p: float, log_p: float, _: float) -> tuple[float, float]:
        return 1 - p, -p


class Squared(Loss):
    """r²/2, for the residual r."""

    convex = True

    def mean(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return _without_skipped(functional.mse_loss(*_as_numbers(outputs, targets)) / 2, targets)

    @staticmethod
    def kernel(output: float, target: float, _: float) -> tuple[float, float]:
        return (output - target) ** 2 / 2, output - target


@dataclass(frozen=True)
class Huber(Loss):
    """r²/2 up to |r| = δ, and δ·(|r| − δ/2) beyond (Huber, 1964)."""

    delta: float = 1.0
    convex = True

    def mean(self, outputs: Tensor, targets: Tensor) -> Tensor:
        mean = functional.huber_loss(*_as_numbers(outputs, targets), delta=self.delta)
        return _without_skipped(mean, targets)

    @staticmethod
    def kernel(output: float, target: float, delta: float) -> tuple[float, float]:
        r = output - target
        if abs(r) > delta:
            return delta * (abs(r) - delta / 2), delta if r > 0 else -delta
        return r * r / 2, r


@dataclass(frozen=True)
class Tukey(Loss):
    """Tukey's biweight: c²/6·(1 − (1 − r²/c²)³) up to |r| = c, and c²/6 beyond."""

    c: float = 4.685

    def mean(self, outputs: Tensor, targets: Tensor) -> Tensor:
        c = self.c
        if not c > 0:
            raise ValueError(f"c={c} must be above 0")
        ratio = (torch.sub(*_as_numbers(outputs, targets)) / c).square().clamp(max=1)
        each = c**2 / 6 * ratio * (3 + ratio * (ratio - 3))  # keeps a small r's digits
        return _without_skipped(each.mean(), targets)

    @staticmethod
    def kernel(output: float, target: float, c: float) -> tuple[float, float]:
        r = output - target
        ratio = 1.0 if abs(r) > c else (r / c) ** 2
        return c**2 / 6 * ratio * (3 + ratio * (ratio - 3)), r * (1 - ratio) ** 2


# The `_target_`s of `conf/loss`, which stored runs have too.
cross_entropy, sigmoid, squared = CrossEntropy(), Sigmoid(), Squared()
huber, tukey = Huber(), Tukey()


def auto(outputs: Tensor, targets: Tensor) -> Tensor:
    """Cross-entropy for classes, and the squared loss for numbers."""
    return (squared if targets.is_floating_point() else cross_entropy).mean(outputs, targets)


def of_model(outputs: Any, targets: Any) -> Tensor:
    """The loss that the model has returned."""
    return loss_and_logits(outputs)[0]


def loss_and_logits(outputs: Any) -> tuple[Tensor, Tensor | None]:
    """By their names, or from a tuple, whose loss is first unless only the second is a scalar."""
    loss, logits = _part(outputs, "loss", 0), _part(outputs, "logits", 1)
    if getattr(logits, "ndim", 1) == 0 < getattr(loss, "ndim", 0):
        loss, logits = logits, loss
    if not isinstance(loss, Tensor):
        kind = type(outputs).__name__
        raise NoLoss(f"it returns {'None' if outputs is None else f'a {kind} without a loss'}")
    if loss.dim() > 1:
        raise NoLoss(f"it returns the shape {tuple(loss.shape)}, and not a loss")
    return loss, logits_in(logits)


class NoLoss(ValueError):
    pass


def logits_in(outputs: Any) -> Tensor | None:
    """What a model predicts: its outputs, the first of their tuple, or those so named."""
    logits = _part(outputs, "logits", 0)
    return logits if isinstance(logits, Tensor) and logits.dim() else None


def _part(outputs: Any, name: str, place: int) -> Any:
    if isinstance(outputs, Mapping):
        return outputs.get(name)
    if not isinstance(outputs, Tensor) and hasattr(outputs, name):
        return getattr(outputs, name)
    parts = outputs if isinstance(outputs, tuple | list) else [outputs]
    return parts[place] if place < len(parts) else None


def class_axis(outputs: Tensor, targets: Tensor) -> int | None:
    """The axis of the outputs that has a score for each class, if they fit the targets."""
    shape = outputs.shape
    if shape[:-1] == targets.shape:
        return -1
    return 1 if len(shape) > 2 and shape[:1] + shape[2:] == targets.shape else None


def _scores(outputs: Tensor, targets: Tensor) -> Tensor:
    axis = None if targets.is_floating_point() else class_axis(outputs, targets)
    if axis is None:
        raise ValueError("it needs classes as targets, and a score for each class")
    return outputs if axis == -1 else outputs.movedim(axis, -1)


def _mean_over_targets(each: Tensor, targets: Tensor) -> Tensor:
    counted = (targets != SKIPPED).reshape(len(targets), -1)
    totals = (each.reshape(counted.shape) * counted).sum(1)
    return _without_skipped((totals / counted.shape[1]).mean(), targets)


def _without_skipped(mean: Tensor, targets: Tensor) -> Tensor:
    """From a mean in which skipped targets are zeros. Without any, the factor is exactly 1."""
    if targets.is_floating_point():
        return mean
    return mean * (mean.new_full((), targets.numel()) / (targets != SKIPPED).sum())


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
