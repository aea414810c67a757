"""The correction of SNVRG's estimate, on batches that are drawn by their samples' importance."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from snvrg.optim.solvers.recipe import Recipe
from snvrg.optim.solvers.samples import Samples
from snvrg.optim.solvers.snapshot import Snapshot
from snvrg.optim.solvers.statistics import UNIFORM_SHARE, probabilities


class Correction(NamedTuple):
    """∇f_I(x) − ∇f_I(reference), and whether the batch's loss at x is far above the snapshot's."""

    change: Tensor
    astray: bool


class Estimator:
    """Unbiased for the objective on the snapshot's samples, which are the first of `order`."""

    def __init__(
        self,
        samples: Samples,
        snapshot: Snapshot,
        order: np.ndarray,
        weight_decay: float,
        recipe: Recipe,
    ) -> None:
        assert snapshot.importance is not None
        self.snapshot, self._samples, self._order = snapshot, samples, order
        self._decay, self._reuses = weight_decay, recipe.reuse and snapshot.slopes is not None
        share = UNIFORM_SHARE if snapshot.slopes else 0.5  # importance knows linear layers only
        chances = probabilities(snapshot.importance, share if recipe.importance else 1)
        self._cumulative = np.concatenate([[0], chances.cumsum()])
        self._squared_norm = snapshot.x @ snapshot.x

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
        """Without a `reference` it is the snapshot's point, whose slopes may save an evaluation."""
        samples, snapshot, indices = self._samples, self.snapshot, self._order[batch[0]]
        places, weights = map(samples.on_device, batch)
        point = snapshot.x if reference is None else reference
        if reference is None and self._reuses and (here := samples.evaluate(x, indices)).aligned:
            rest = None
            for call, kept in zip(here.calls, snapshot.slopes or (), strict=True):
                call.slopes.sub_(kept.index_select(0, places)).mul_(weights[:, None])
            if here.rest is not None:
                rest = here.rest / len(indices) - (0 if snapshot.rest is None else snapshot.rest)
            change = samples.gradient(here.calls, rest)
        else:
            there, here = (samples.evaluate(each, indices, weights) for each in (point, x))
            change = torch.sub(*(samples.gradient(each.calls, each.rest) for each in (here, there)))
        if self._decay:
            change = torch.add(change, x - point, alpha=self._decay)
        rises = (here.losses - snapshot.losses.index_select(0, places)).mul_(weights)
        return Correction(change, self._is_astray(x, rises))

    def _is_astray(self, x: Tensor, rises: Tensor) -> bool:
        """A small rise is left to the next snapshot: a batch cannot tell it from a skewed draw."""
        sums = torch.stack([rises.sum(), rises @ rises, x @ x - self._squared_norm])
        (rise, squares, growth), height = sums.cpu().tolist(), self.snapshot.height
        exact = len(rises) == len(self.snapshot.losses)
        error = 0 if exact else math.sqrt(max(0, squares - rise * rise / len(rises)))
        limit = max(height / 10, min(3 * error, 10 * height))
        return not (math.isfinite(squares) and rise + self._decay / 2 * growth <= limit)
