"""Writing a decay's step sizes into an optimizer."""

import math
from collections.abc import Callable
from typing import Any

from snvrg.training.budget import Budget, Progress

Sizes = list[float | None]
"""Each parameter group's `lr`, if it has one."""


class StepSizes:
    """A decay at work on one optimizer.

    An optimizer may write its own `lr`. So, as torch's schedulers do, this multiplies the value
    that it finds by the change in the schedule.

    Attributes:
        scheduled: each group's step size as it would be without that. A resume needs it.
    """

    def __init__(self, optimizer: Any, factor: Callable[[Progress, Budget], float]) -> None:
        self._optimizer, self._factor = optimizer, factor
        self._lrs, self.scheduled = self._read(), self._read()
        self._was_overruled = False

    @property
    def overruled(self) -> bool:
        """Whether a step size has left the schedule. That carries over, so a resume sees it too."""
        pairs = zip(self._read(), self.scheduled, strict=False)
        return self._was_overruled or not all(_is_close(*pair) for pair in pairs)

    def set(self, progress: Progress, budget: Budget) -> None:
        """Give the optimizer the next step's size."""
        factor = self._factor(progress, budget)
        before = self._with_added_groups(self.scheduled)
        self._lrs = self._with_added_groups(self._lrs)
        self.scheduled = [lr and lr * factor for lr in self._lrs]
        for group, old, new in zip(
            self._optimizer.param_groups, before, self.scheduled, strict=True
        ):
            if new is None or new == old:
                continue
            found = float(group["lr"])
            size = new * (found / old) if old else new
            if not _is_close(found, old):
                self._was_overruled = True
                size = min(size, max(found, new))  # a rise from near 0 would blow its value up
            resize(group, size)

    def restore(self, scheduled: Sizes | None) -> None:
        """Once the optimizer has its stored state. Without `scheduled`, it wrote no `lr`."""
        self.scheduled = scheduled or self._read()

    def _read(self) -> Sizes:
        sizes = (group.get("lr") for group in self._optimizer.param_groups)
        return [None if lr is None else float(lr) for lr in sizes]

    def _with_added_groups(self, sizes: Sizes) -> Sizes:
        """A callback may have added some."""
        added = len(self._optimizer.param_groups) > len(sizes)
        return sizes + self._read()[len(sizes) :] if added else sizes


def has_lr(optimizer: Any) -> bool:
    return all(group.get("lr") is not None for group in optimizer.param_groups)


def _is_close(found: float | None, scheduled: float | None) -> bool:
    """Up to the rounding that an `lr` in a float32 tensor gathers."""
    if found is None or scheduled is None:
        return found == scheduled
    return math.isclose(found, scheduled, rel_tol=1e-3, abs_tol=1e-30)


def resize(group: dict[str, Any], lr: float | None) -> None:
    if hasattr(group["lr"], "fill_"):
        group["lr"].fill_(lr)
    else:
        group["lr"] = lr
