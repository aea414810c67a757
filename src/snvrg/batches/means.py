"""Gives a batch its share of a loss that is a weighted mean over the whole split.

Such a loss is Σwℓ/Σw, where w is a class's weight or a count of tokens. On a batch it would divide
by that batch's own Σw, and so mean something else at each batch size. `Counting` finds every Σw
that the loss divides by. `Rescaling` puts the batch's size times the split's mean weight in its
place. The loss of a batch is then the mean of its samples' terms, whatever the batch.
"""

import sys
import traceback
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from snvrg.batches.intercepting import Arguments, Function, Intercepting, named
from snvrg.models.losses import SKIPPED

Line = tuple[tuple[str, int], ...]
"""The calls that lead from the `with` to an operation: their files and line numbers."""
Site = tuple[Line, int]
"""An operation that divides a total by a count, and how often the batch has reached it before."""
Weights = Mapping[Site, float]
"""The mean count for one sample of a split, at each site where samples differ in it."""

_OF_CLASSES = {
    "cross_entropy": ("input", "target"),
    "nll_loss": ("input", "target"),
    "linear_cross_entropy": ("input", "linear_weight", "target"),
}
_DIVISIONS = {"div", "div_", "divide", "divide_", "true_divide", "true_divide_", "__truediv__"}


@dataclass(frozen=True)
class Mean:
    """An operation's `count`, and its result with another number in that place."""

    count: Callable[[], float]
    over: Callable[[float], Tensor]
    has_weights: bool = False  # whether it is one of torch's losses, and was given some
    by_python_number: bool = False


class _AtMeans(Intercepting):
    def __enter__(self) -> Any:
        self._met: Counter[Line] = Counter()
        self._outermost = id(sys._getframe(1))
        return super().__enter__()

    def call(self, func: Function, args: Any, kwargs: Arguments) -> Any:
        if mean := _as_mean(func, args, kwargs):
            line = _line(self._outermost)
            site = line, self._met[line]
            self._met[line] += 1
            if divisor := self.divisor(site, mean):
                return mean.over(divisor)
        return func(*args, **kwargs)

    def divisor(self, site: Site, mean: Mean) -> float | None:
        """What to divide by instead of its count, if anything."""
        raise NotImplementedError


class Rescaling(_AtMeans):
    """For a batch of `size` samples from the split that has these weights."""

    def __init__(self, weights: Weights, size: int) -> None:
        super().__init__()
        self._weights, self._size = weights, size

    def divisor(self, site: Site, mean: Mean) -> float | None:
        return self._size * self._weights.get(site, 0)


class Counting(_AtMeans):
    """Notes one batch's `counts`. A mean over nothing is 0 here, and not NaN."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: dict[Site, float] = {}

    def divisor(self, site: Site, mean: Mean) -> float | None:
        self.counts[site] = mean.count()
        return 1 if self.counts[site] == 0 else None


class Watching(_AtMeans):
    """Changes nothing, and notes whether a batch of `size` samples shows unequal weights."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self._size, self.is_weighted = size, False

    def divisor(self, site: Site, mean: Mean) -> float | None:
        if not mean.by_python_number:  # which is mostly a constant
            count = mean.count()
            self.is_weighted |= mean.has_weights or count == 0 or count % self._size != 0
        return None


def _as_mean(func: Function, args: Any, kwargs: Arguments) -> Mean | None:
    name = getattr(func, "__name__", "")
    if kwargs.get("reduction") in ("mean", "batchmean") and func.__module__.startswith("torch."):
        return Mean(
            lambda: _count_of_loss(func, args, kwargs),
            lambda divisor: func(*args, **kwargs | {"reduction": "sum"}) / divisor,
            has_weights=kwargs.get("weight") is not None,
        )
    if name in ("mean", "nanmean"):
        given = named(args, kwargs, "input", "dim")
        if given.get("dim") is None or given["input"].dim() == 1:
            return _of_values(given, skips_nan=name == "nanmean")
    if len(args) == 2 and not kwargs:
        if name in _DIVISIONS and _is_a_number(args[1]):
            total, count = args
            return Mean(
                lambda: _count(total, count),
                lambda divisor: func(total, divisor),
                by_python_number=not isinstance(count, Tensor),
            )
        if name == "__rdiv__" and _is_a_number(args[0]):
            count, total = args
            return Mean(lambda: float(count), lambda divisor: func(count * 0 + divisor, total))
    return None


def _count_of_loss(func: Function, args: Any, kwargs: Arguments) -> float:
    """What one of torch's losses divides its sum by."""
    given = named(args, kwargs, *_OF_CLASSES.get(func.__name__, ("input",)))
    weight = given.get("weight")
    if func.__name__ in _OF_CLASSES and not given["target"].is_floating_point():
        labels, skipped = given["target"].cpu().long(), given.get("ignore_index")
        labels = labels[labels != (SKIPPED if skipped is None else skipped)]
        return len(labels) if weight is None else float(weight.cpu().double()[labels].sum())
    if func.__name__ in ("mse_loss", "l1_loss") and weight is not None:
        return float(weight.cpu().double().sum())
    if kwargs["reduction"] == "batchmean":
        return len(given["input"])
    return func(*args, **kwargs | {"reduction": "none"}).numel()


def _of_values(given: Arguments, skips_nan: bool) -> Mean:
    values = given["input"]
    options = {name: value for name, value in given.items() if name != "input"}
    if skips_nan:
        return Mean(lambda: float((~values.isnan()).sum()), lambda n: values.nansum(**options) / n)
    return Mean(values.numel, lambda divisor: values.sum(**options) / divisor)


def _is_a_number(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.dim() == 0 and not value.is_complex()
    return isinstance(value, int | float)


def _count(total: Any, count: Any) -> float:
    """Code guards against a count of 0 by raising it to 1, or by adding a little."""
    count = count.item() if isinstance(count, Tensor) else count
    return 0.0 if 0 < count <= 1 and not torch.as_tensor(total).any() else float(count)


def _line(outermost: int) -> Line:
    """Without the calls within torch and the modes, which depend on what else is switched on."""
    calls = []
    for frame, number in traceback.walk_stack(sys._getframe()):
        is_outermost, module = id(frame) == outermost, frame.f_globals.get("__name__", "")
        if is_outermost or not module.startswith(("torch.", "snvrg.batches.")):
            calls.append((frame.f_code.co_filename, number))
        if is_outermost:
            break
    return tuple(calls)
