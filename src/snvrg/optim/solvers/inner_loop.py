"""The state of the steps between two snapshots, and the step size that they measure."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


@dataclass
class Smoothness:
    """L, the largest preconditioned curvature that a batch meets, noise included.

    It is yᵀP⁻¹y / yᵀs, for the differences y of gradients and s of points that each step has
    anyway, with both sums fading by a tenth a step.

    Attributes:
        least: raised by a step that went astray.
    """

    value: float = 2.0
    top: float = 0.0
    bottom: float = 0.0
    least: float = 0.0

    def observe(self, top: float, bottom: float) -> None:
        self.top, self.bottom = 0.9 * self.top + abs(top), 0.9 * self.bottom + abs(bottom)
        measured = self.top / self.bottom if self.bottom else 0.0
        self.value = max(measured, self.value / 2, self.least, 1e-30)

    def went_astray(self) -> None:
        self.value = self.least = min(4 * self.value, 1e300)
        self.top = self.bottom = 0.0

    def begin_loop(self) -> None:
        self.top, self.bottom, self.least = 0.0, 0.0, self.least / 8


class Reference(NamedTuple):
    """A point, the estimate v of its gradient, and P⁻¹v."""

    x: Tensor
    estimate: Tensor
    direction: Tensor


@dataclass
class InnerLoop:
    """One outer loop, with a reference for each level.

    Attributes:
        position: the steps taken.
        total, count: of the iterates whose mean becomes the next snapshot's point.
    """

    references: list[Reference]
    position: int = 0
    velocity: Tensor | None = None
    total: Tensor | None = None
    count: int = 0

    def store(self, level: int, reference: Reference) -> Reference:
        self.references[level:] = [reference] * len(self.references[level:])
        return reference

    def restart(self) -> Reference:
        self.velocity, self.total, self.count = None, None, 0
        return self.store(1, self.references[0])

    def move(self, here: Reference, lr: float, momentum: float, counts: bool) -> Tensor:
        if momentum:
            step, earlier = here.direction * -lr, self.velocity
            self.velocity = step if earlier is None else step.add_(earlier, alpha=momentum)
            x = here.x + self.velocity
        else:
            x = torch.add(here.x, here.direction, alpha=-lr)
        if counts:
            moved = x - self.references[0].x  # a distance keeps its digits in the sum
            self.total = moved if self.total is None else moved.add_(self.total)
            self.count += 1
        return x

    def mean(self, otherwise: Tensor) -> Tensor:
        return otherwise if self.total is None else self.references[0].x + self.total / self.count
