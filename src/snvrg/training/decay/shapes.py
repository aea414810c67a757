"""Our decays: each is a factor on the step size, after an optional warm-up."""

import math
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from snvrg.options import NonNegative, Options, Positive
from snvrg.training.budget import Budget, Progress
from snvrg.training.decay.step_sizes import StepSizes

Share = Annotated[NonNegative, Field(le=1)]

SHAPES: dict[str, Callable[[float], float]] = {
    "linear": lambda share: 1 - share,
    "cosine": lambda share: (1 + math.cos(math.pi * share)) / 2,
    "sqrt": lambda share: 1 - math.sqrt(share),
}
"""Each falls from 1 to 0 as the share goes from 0 to 1."""


class Decay(Options):
    """A constant step size, and the base of the other decays.

    Attributes:
        warmup: the share of the budget over which the step size first rises linearly from 0.
    """

    depends_on_budget: ClassVar[bool] = False
    warmup: Share = 0.0

    def factor(self, progress: Progress, budget: Budget) -> float:
        """What multiplies `optimizer.lr` in the next step, apart from the warm-up."""
        return 1.0

    def factor_with_warmup(self, progress: Progress, budget: Budget) -> float:
        factor = self.factor(progress, budget)
        if self.warmup:  # the first step is not of size 0, which some optimizers divide by
            factor *= min(1.0, (budget.spent + 1) / (self.warmup * budget.limit or 1))
        return factor

    def step_sizes(self, optimizer: Any) -> StepSizes:
        return StepSizes(optimizer, self.factor_with_warmup)

    def examine(self, build_optimizer: Callable[[], Any]) -> None:
        """Refuse an optimizer that it cannot serve."""

    @property
    def spans_budget(self) -> bool:
        """Whether another budget would change the steps that have been taken."""
        return self.depends_on_budget or self.warmup > 0

    @property
    def is_constant(self) -> bool:
        return type(self) is Decay and not self.warmup


class StepDecay(Decay):
    """The paper has ×0.1 every 20 epochs.

    Attributes:
        every, unit: the distance between two drops of the step size.
        gamma: the factor of each drop.
    """

    every: Positive = 20
    gamma: Positive = 0.1
    unit: Literal["epochs", "passes", "tokens"] = "epochs"

    def factor(self, progress: Progress, budget: Budget) -> float:
        return self.gamma ** math.floor(progress.amount(self.unit) / self.every + 1e-12)


class Cooldown(Decay):
    """A constant step size, which falls at the end of the budget.

    Attributes:
        cooldown: the share of the budget over which the step size falls. It never begins to fall
            before the warm-up has ended.
        shape: of the fall: a straight line, half a cosine, or 1 − √t.
        floor: the share of `optimizer.lr` at which the fall ends.
    """

    depends_on_budget: ClassVar[bool] = True
    cooldown: Annotated[Positive, Field(le=1)] = 1.0
    shape: Literal["linear", "cosine", "sqrt"] = "linear"
    floor: Share = 0.0

    def factor(self, progress: Progress, budget: Budget) -> float:
        start = max(self.warmup, 1 - self.cooldown)
        height = SHAPES[self.shape](budget.fraction_after(start))
        return self.floor + (1 - self.floor) * height


class CosineDecay(Cooldown):
    """Half a cosine, over all the budget that the warm-up leaves."""

    shape: Literal["linear", "cosine", "sqrt"] = "cosine"
