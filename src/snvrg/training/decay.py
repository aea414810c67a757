"""The step size, as a pure function of a run's progress."""

import math
from typing import ClassVar, Literal

from snvrg.options import Options, Positive
from snvrg.training.budget import Budget, Progress


class Decay(Options):
    """A constant step size, and the base of the other decays."""

    depends_on_budget: ClassVar[bool] = False

    def factor(self, progress: Progress, budget: Budget) -> float:
        """What multiplies `optimizer.lr` in the next step."""
        return 1.0


class StepDecay(Decay):
    """×`gamma` after `every` epochs or passes. The paper has ×0.1 every 20 epochs."""

    every: Positive = 20
    gamma: Positive = 0.1
    unit: Literal["epochs", "passes"] = "epochs"

    def factor(self, progress: Progress, budget: Budget) -> float:
        return self.gamma ** math.floor(progress.amount(self.unit) / self.every + 1e-12)


class CosineDecay(Decay):
    """Half a cosine, from 1 at the start to 0 at the end of the budget."""

    depends_on_budget: ClassVar[bool] = True

    def factor(self, progress: Progress, budget: Budget) -> float:
        return (1 + math.cos(math.pi * budget.fraction)) / 2
