"""Gives a batch its share of a loss that is a weighted mean over the whole split.

Such a loss is Σwℓ/Σw, where w is a class's weight or a count of tokens. On a batch it would divide
by that batch's own Σw, and so mean something else at each batch size. `Counting` finds every Σw
that the loss divides by. `Rescaling` puts the batch's size times the split's mean weight in its
place. The loss of a batch is then the mean of its samples' terms, whatever the batch.
"""

import math
import sys
import traceback
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from snvrg.batches.intercepting import Arguments, Function, Intercepting, named
from snvrg.errors import UserError
from snvrg.models.losses import SKIPPED

Line = tuple[tuple[str, int], ...]
"""The calls that lead from the `with` to an operation: their files and line numbers."""
Site = tuple[Line, int]
"""An operation that divides a total by a count, and how often the batch has reached it before."""
Weights = Mapping[Site, float]
"""The mean count for one sample of a split, at each site where samples differ in it. The other
sites of such a line have 0."""

_AS_A_MEAN = ("", 0)
"""Ends the line of a site's twin, for a divisor that is a mean of weights and not their sum."""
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
    divides_by: type | None = None  # if it is a plain division
    total: Any = 1


class UnevenMeans(UserError):
    """Its visits to that line cannot be told apart, so neither can their weights."""

    def __str__(self) -> str:
        file, number = self.args[0][0]
        return (
            f"The loss takes weighted means in {Path(file).name}, line {number}, and skips some "
            "for some batches. Take them all, without an `if`: a mean over no targets counts as 0."
        )


class _AtMeans(Intercepting):
    def __init__(self, size: int) -> None:
        super().__init__()
        self._size = size

    def __enter__(self) -> Any:
        self._visits: Counter[Line] = Counter()
        self._outermost = id(sys._getframe(1))
        return super().__enter__()

    def call(self, func: Function, args: Any, kwargs: Arguments) -> Any:
        mean = _as_mean(func, args, kwargs)
        line = _line(self._outermost) if mean else ()
        if mean and line:
            site = line, self._visits[line]
            self._visits[line] += 1
            if divisor := self.divisor(site, mean):
                return mean.over(divisor)
        return func(*args, **kwargs)

    def divisor(self, site: Site, mean: Mean) -> float | None:
        """What to divide by instead of its count, if anything."""
        raise NotImplementedError


class Rescaling(_AtMeans):
    """For a batch of `size` samples from the split that has these weights."""

    def __init__(self, weights: Weights, size: int) -> None:
        super().__init__(size)
        self._weights = weights

    def divisor(self, site: Site, mean: Mean) -> float | None:
        return self._size * self._weights.get(site, 0) or self._weights.get(_twin(site))

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        if error[0] is not None:
            return
        for line, visits in self._visits.items():
            if (line, 0) in self._weights:
                last, further = (line, visits - 1), (line, visits)
                if last not in self._weights or further in self._weights:
                    raise UnevenMeans(line)


class Counting(_AtMeans):
    """Notes the `counts` of a batch of `size` samples. A mean over nothing is 0 here, and not NaN.

    Attributes:
        doubtful: the sites whose count may be 0, since code guards against that by raising it to
            1, or by adding a little.
        labels: how many torch's losses of classes have counted, if any was called.
    """

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.counts: dict[Site, float] = {}
        self.doubtful: set[Site] = set()
        self.labels: int | None = None

    def call(self, func: Function, args: Any, kwargs: Arguments) -> Any:
        with suppress(RuntimeError):  # within the user's `vmap`
            labels = _counted_labels(func, args, kwargs)
            if labels is not None:
                self.labels = (self.labels or 0) + len(labels)
        return super().call(func, args, kwargs)

    def divisor(self, site: Site, mean: Mean) -> float | None:
        count = _counted(mean)
        self.counts[site] = count
        if mean.divides_by is Tensor:
            self.counts[_twin(site)] = count * self._size
        if 0 < count <= 1 and _is_zero(mean.total):
            self.doubtful.add(site)
        return 1 if count == 0 else None


class Watching(_AtMeans):
    """Changes nothing, and notes whether a batch of `size` samples shows unequal weights.

    `earlier` has each site's count and size in another batch. It adds to that.
    """

    def __init__(self, size: int, earlier: dict[Site, tuple[float, int]]) -> None:
        super().__init__(size)
        self._earlier, self.is_weighted = earlier, False

    def divisor(self, site: Site, mean: Mean) -> float | None:
        count, size = _counted(mean), self._size
        if mean.has_weights or count == 0:
            self.is_weighted = True
        elif not math.isnan(count):
            other_count, other_size = self._earlier.setdefault(site, (count, size))
            is_constant_or_even = count == other_count or count / size == other_count / other_size
            is_uneven = mean.divides_by is not float and count % size != 0
            self.is_weighted |= is_uneven or not is_constant_or_even
        return None


def _twin(site: Site) -> Site:
    return (*site[0], _AS_A_MEAN), site[1]


def _counted(mean: Mean) -> float:
    """Within the user's `vmap`, a tensor has no single value."""
    try:
        return float(mean.count())
    except RuntimeError:
        return math.nan


def _is_zero(total: Any) -> bool:
    try:
        return not torch.as_tensor(total).any()
    except RuntimeError:
        return False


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
            is_tensor = isinstance(count, Tensor)
            return Mean(
                count.item if is_tensor else lambda: count,
                lambda divisor: func(total, divisor),
                divides_by=Tensor if is_tensor else float,
                total=total,
            )
        if name == "__rdiv__" and _is_a_number(args[0]):
            count, total = args
            return Mean(count.item, lambda n: func(count * 0 + n, total), divides_by=Tensor)
    return None


def _count_of_loss(func: Function, args: Any, kwargs: Arguments) -> float:
    """What one of torch's losses divides its sum by."""
    given = named(args, kwargs, "input")
    weight, labels = given.get("weight"), _counted_labels(func, args, kwargs)
    if labels is not None:
        return len(labels) if weight is None else float(weight.cpu().double()[labels].sum())
    if func.__name__ in ("mse_loss", "l1_loss") and weight is not None:
        return float(weight.cpu().double().sum())
    if kwargs["reduction"] == "batchmean":
        return len(given["input"])
    return func(*args, **kwargs | {"reduction": "none"}).numel()


def _counted_labels(func: Function, args: Any, kwargs: Arguments) -> Tensor | None:
    """Those that it does not ignore, if it is one of torch's losses of classes."""
    names = _OF_CLASSES.get(getattr(func, "__name__", ""))
    if names is None:
        return None
    given = named(args, kwargs, *names)
    if given["target"].is_floating_point():
        return None
    labels, skipped = given["target"].cpu().long(), given.get("ignore_index")
    return labels[labels != (SKIPPED if skipped is None else skipped)]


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


def _line(outermost: int) -> Line:
    """Without the calls within torch and the modes, which depend on what else is switched on.

    It is empty within a custom `autograd.Function`, whose backward pass has the count too.
    """
    calls = []
    for frame, number in traceback.walk_stack(sys._getframe()):
        is_outermost, module = id(frame) == outermost, frame.f_globals.get("__name__", "")
        if _is_a_custom_forward(frame):
            return ()
        if is_outermost or not module.startswith(("torch.", "snvrg.batches.")):
            calls.append((frame.f_code.co_filename, number))
        if is_outermost:
            break
    return tuple(calls)


def _is_a_custom_forward(frame: FrameType) -> bool:
    code = frame.f_code
    if code.co_name != "forward" or not code.co_argcount or code.co_varnames[0] == "self":
        return False
    return isinstance(frame.f_locals.get(code.co_varnames[0]), FunctionCtx)
