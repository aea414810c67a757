"""F* of a convex problem, found once in float64, and F − F* at any point."""

import copy
import math
import os
from contextlib import suppress
from pathlib import Path

import joblib
import numpy as np
from torch import Tensor

from snvrg.batches.pipeline import Pipeline
from snvrg.batches.readers import Readers
from snvrg.errors import UserError
from snvrg.models.linear import linear_layer
from snvrg.models.penalty import WeightDecay, known_penalty
from snvrg.objectives.linear_samples import with_sample_gradients
from snvrg.objectives.parts import Parts
from snvrg.solvers.lbfgs import LBFGS
from snvrg.solvers.snapshot import take_snapshot
from snvrg.solvers.stopping import StoppingRule, Tolerances

SMALL_WORK = 5 * 10**6
"""`minimum=auto` solves problems of up to so many stored inputs times outputs."""
ACCURACY, MOST_PASSES = 5e-19, 3000
"""It is solved once a step promises less than such a share of the loss at zero."""


class Minimum:
    """The training objective of a linear model, on a copy of it on the host.

    Attributes:
        value: F*.
    """

    def __init__(self, parts: Parts, weight_decay: WeightDecay) -> None:
        exact = Pipeline(parts.pipeline.description, parts.pipeline.criterion, "64-true", False)
        exact.keeps_sparse, self._model = True, parts.model
        self._copy = copy.deepcopy(parts.model).cpu().double()
        twin = Parts(self._copy, exact, parts.data, Readers(parts.data, 0))
        self._objective = with_sample_gradients(twin.objective(), twin)
        self._decay = weight_decay.for_a_solver(self._copy, self._objective.per_sample.layout)
        self.value = math.nan

    def gap(self) -> float:
        """F − F* at the model's weights, and never less than the rounding of F*."""
        objective, pairs = self._objective, (self._copy.parameters(), self._model.parameters())
        x = objective.per_sample.layout.joined({a: b.cpu() for a, b in zip(*pairs, strict=True)})
        return max(self._loss(x) - self.value, 2e-16 * abs(self.value))

    def solve(self) -> float | None:
        """By preconditioned L-BFGS from zero. `None` if it does not converge."""
        layout = self._objective.per_sample.layout
        tolerances = Tolerances(fall=ACCURACY * self._loss(layout.zeros()))
        # Where the least loss is only approached, F* is that limit.
        rule = StoppingRule(tolerances, max_passes=MOST_PASSES, has_minimum=True)
        layout.load(layout.zeros())
        solver = LBFGS(self._objective, self._decay, rule, precondition=True)
        solver.solve()
        return solver.best.loss if solver.best and solver.success else None

    def _loss(self, x: Tensor) -> float:
        everything = np.arange(self._objective.size or 0)
        return take_snapshot(self._objective, x, everything, self._decay)[0].loss


def find_minimum(parts: Parts, weight_decay: WeightDecay, required: bool) -> Minimum | None:
    """Unless it is `required`, only of a small problem. F* is kept in the user's cache."""
    loss, data = parts.pipeline.known_loss, parts.data
    shapes = [tuple(p.shape) for p in parts.model.parameters()]
    if not loss or why_not_convex(parts):
        return None
    attained = bool(weight_decay) or not loss.of_classes  # separable classes have no minimum
    if not (required or (attained and data.train.inputs.size * shapes[0][0] <= SMALL_WORK)):
        return None
    minimum = Minimum(parts, weight_decay)
    if type(loss).__module__.startswith("snvrg."):
        channels = len(parts.pipeline.description.mean)
        problem = data.checksum(), shapes, repr(loss), channels, repr(weight_decay)
        value = _cached_solution(repr(problem), minimum)
    else:  # a user's formula may have been edited
        value = minimum.solve()
    if value is None:
        if required:
            raise UserError(
                "L-BFGS did not find this problem's minimum. Set an optimizer.weight_decay that "
                "is a term of the training loss, or do without minimum=true and "
                "stop_at.suboptimality."
            )
        return None
    minimum.value = value
    return minimum


def _cached_solution(problem: str, minimum: Minimum) -> float | None:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "snvrg")
    with suppress(OSError):  # a cache that cannot be written costs only time
        cached = joblib.Memory(folder, verbose=0).cache(_solution, ignore=["minimum"])
        return cached(problem, minimum)
    return minimum.solve()


def _solution(problem: str, minimum: Minimum) -> float | None:
    """`problem` is the cache's key."""
    return minimum.solve()


def why_not_convex(parts: Parts) -> str | None:
    model, pipeline = parts.model, parts.pipeline
    if pipeline.description.kind == "own" or parts.data.size is None:
        return "its samples are not a table in memory"
    if linear_layer(model) is None or not all(p.requires_grad for p in model.parameters()):
        return "the model is not one trainable linear layer"
    penalty = known_penalty(model)
    if not penalty or penalty.strength:
        return "the model has a penalty of its own"
    if not (pipeline.known_loss and pipeline.known_loss.convex):
        return "the loss is not known to be convex, as cross_entropy, squared and huber are"
    return None
