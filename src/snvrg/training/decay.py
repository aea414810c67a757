"""The step size, as a pure function of a run's progress."""

import inspect
import math
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from snvrg.options import NonNegative, Options, Positive
from snvrg.training.budget import Budget, Progress


class Decay(Options):
    """A constant step size, and the base of the other decays.

    Attributes:
        warmup: the share of the budget over which the step size first rises linearly from 0.
    """

    depends_on_budget: ClassVar[bool] = False
    warmup: Annotated[NonNegative, Field(le=1)] = 0.0

    def factor(self, progress: Progress, budget: Budget) -> float:
        """What multiplies `optimizer.lr` in the next step, apart from the warm-up."""
        return 1.0

    def step_sizes(self, optimizer: Any) -> "StepSizes":
        return StepSizes(self, optimizer)

    def examine(self, build_optimizer: Any) -> None:
        """Refuse an optimizer that it cannot serve, before anything is written."""

    @cached_property
    def warmup_share(self) -> float:
        """0 for a user's subclass with a `warmup` of its own, which has its own meaning."""
        owners = [kind for kind in type(self).mro() if "warmup" in inspect.get_annotations(kind)]
        return self.warmup if owners == [Decay] else 0.0

    @property
    def spans_budget(self) -> bool:
        """Whether another budget would change the steps that have been taken."""
        return self.depends_on_budget or self.warmup_share > 0

    def after_warmup(self, budget: Budget) -> float:
        """The share that is spent of the budget which the warm-up leaves."""
        return max(0.0, budget.fraction - self.warmup_share) / (1 - self.warmup_share or 1)


class StepDecay(Decay):
    """×`gamma` after `every` epochs or passes. The paper has ×0.1 every 20 epochs."""

    every: Positive = 20
    gamma: Positive = 0.1
    unit: Literal["epochs", "passes"] = "epochs"

    def factor(self, progress: Progress, budget: Budget) -> float:
        return self.gamma ** math.floor(progress.amount(self.unit) / self.every + 1e-12)


class CosineDecay(Decay):
    """Half a cosine, from 1 after the warm-up to 0 at the end of the budget."""

    depends_on_budget: ClassVar[bool] = True

    def factor(self, progress: Progress, budget: Budget) -> float:
        return (1 + math.cos(math.pi * self.after_warmup(budget))) / 2


class StepSizes:
    """A decay at work on one optimizer."""

    def __init__(self, decay: Decay, optimizer: Any) -> None:
        self._decay, self._optimizer = decay, optimizer
        self._lrs = [group.get("lr") for group in optimizer.param_groups]
        self._warmup = decay.warmup_share

    def set(self, progress: Progress, budget: Budget) -> None:
        """Give the optimizer the next step's size."""
        factor = self._decay.factor(progress, budget)
        if self._warmup:  # the first step is not of size 0, which some optimizers divide by
            factor *= min(1.0, (budget.spent + 1) / (self._warmup * budget.limit or 1))
        self._write(factor)

    def _write(self, factor: float) -> None:
        groups = self._optimizer.param_groups  # a callback may have added some
        self._lrs += [group.get("lr") for group in groups[len(self._lrs) :]]
        for group, lr in zip(groups, self._lrs, strict=True):
            if lr is not None:
                group["lr"] = lr * factor
