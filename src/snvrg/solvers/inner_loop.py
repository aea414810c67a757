"""The steps of `Auto` between two snapshots: their state, their size and their estimate."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from snvrg.objectives.objective import Objective
from snvrg.solvers.constants import AutoConstants
from snvrg.solvers.layer_sums import UNIFORM_SHARE, probabilities
from snvrg.solvers.snapshot import Snapshot, decay_term


@dataclass
class Smoothness:
    """L, the largest preconditioned curvature that a batch meets, noise included.

    It is yᵀP⁻¹y / yᵀs, for the differences y of gradients and s of points that each step has
    anyway, with both sums fading by a tenth a step.

    Attributes:
        least: raised by a step that diverged.
    """

    value: float = 2.0
    top: float = 0.0
    bottom: float = 0.0
    least: float = 0.0

    def observe(self, top: float, bottom: float) -> None:
        self.top, self.bottom = 0.9 * self.top + abs(top), 0.9 * self.bottom + abs(bottom)
        measured = self.top / self.bottom if self.bottom else 0.0
        self.value = max(measured, self.value / 2, self.least, 1e-30)

    def back_off(self) -> None:
        self.value = min(4 * self.value, 1e300)
        self.top, self.bottom, self.least = 0.0, 0.0, self.value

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


class Correction(NamedTuple):
    """∇f_I(x) − ∇f_I(reference), and whether the batch's loss at x is far above the snapshot's."""

    change: Tensor
    diverging: bool


class Estimator:
    """Unbiased for the objective on the snapshot's samples, whose indices are `order`."""

    def __init__(
        self,
        objective: Objective,
        snapshot: Snapshot,
        order: np.ndarray,
        weight_decay: float | Tensor,
        constants: AutoConstants,
    ) -> None:
        assert snapshot.importance is not None
        self.snapshot, self._objective, self._order = snapshot, objective, order
        self._decay = weight_decay
        self._reuses = constants.reuse and snapshot.output_grads is not None
        # The importance knows only of linear layers.
        is_linear = snapshot.output_grads or objective.per_sample.layout.is_linear
        share = UNIFORM_SHARE if is_linear else 0.5
        chances = probabilities(snapshot.importance, share if constants.importance else 1)
        self._cumulative = np.concatenate([[0], chances.cumsum()])
        self._decay_term = decay_term(snapshot.x, weight_decay)

    def draw(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """One place from each of `count` slices of equal probability, and the places' weights."""
        cumulative = self._cumulative
        size, total = len(cumulative) - 1, cumulative[-1]
        if count >= size:
            return np.arange(size), np.full(size, 1 / size)
        points = (np.arange(count) + random.random(count)) * (total / count)
        places = np.minimum(cumulative.searchsorted(points, side="right"), size) - 1
        return places, (total / (size * count)) / (cumulative[places + 1] - cumulative[places])

    def correction(
        self, x: Tensor, reference: Tensor | None, batch: tuple[np.ndarray, np.ndarray]
    ) -> Correction:
        """Without a `reference` it is the snapshot, whose output gradients may spare a point."""
        evaluate, layout = self._objective.sample_gradients, self._objective.per_sample.layout
        snapshot, indices = self.snapshot, self._order[batch[0]]
        places, weights = map(layout.on_device, batch)
        point = snapshot.x if reference is None else reference
        here = evaluate(x, indices) if reference is None and self._reuses else None
        if here is not None and here.aligned:
            rest = None
            for call, kept in zip(here.calls, snapshot.output_grads or (), strict=True):
                call.output_grads.sub_(kept.index_select(0, places)).mul_(weights[:, None])
            if here.rest is not None:
                rest = here.rest / len(indices) - (0 if snapshot.rest is None else snapshot.rest)
            change = layout.gradient(here.calls, rest)
        else:
            there, here = (evaluate(each, indices, weights) for each in (point, x))
            change = torch.sub(*(layout.gradient(each.calls, each.rest) for each in (here, there)))
        if isinstance(self._decay, Tensor):
            change = torch.addcmul(change, x - point, self._decay)
        elif self._decay:
            change = torch.add(change, x - point, alpha=self._decay)
        rises = (here.losses - snapshot.losses.index_select(0, places)).mul_(weights)
        return Correction(change, self._is_diverging(x, rises))

    def _is_diverging(self, x: Tensor, rises: Tensor) -> bool:
        """A small rise is left to the next snapshot: a batch cannot tell it from a skewed draw."""
        sums = torch.stack(
            [rises.sum(), rises @ rises, decay_term(x, self._decay) - self._decay_term]
        )
        (rise, squares, growth), magnitude = sums.cpu().tolist(), self.snapshot.magnitude
        exact = len(rises) == len(self.snapshot.losses)
        error = 0 if exact else math.sqrt(max(0, squares - rise * rise / len(rises)))
        limit = max(magnitude / 10, min(3 * error, 10 * magnitude))
        return not (math.isfinite(squares) and rise + growth <= limit)
