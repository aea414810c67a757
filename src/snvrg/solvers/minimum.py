"""F* of a convex problem, found once in float64, and F − F* at any point."""

import copy
import hashlib
import json
import math
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from snvrg.batches.pipeline import Pipeline
from snvrg.batches.readers import Readers
from snvrg.errors import UserError
from snvrg.models.linear import linear_layer
from snvrg.models.penalty import WeightDecay, known_penalty
from snvrg.objectives.linear_samples import with_sample_gradients
from snvrg.objectives.parts import Parts
from snvrg.runs.folder import write_atomically
from snvrg.solvers.lbfgs import LBFGS
from snvrg.solvers.snapshot import take_snapshot

SMALL_WORK = 5 * 10**6
"""`minimum=auto` solves problems of up to so many stored inputs times outputs."""
ACCURACY, AT_A_STALL, MOST_PASSES = 1e-18, 1e-13, 3000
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
        loss = take_snapshot(objective, x, np.arange(objective.size or 0), self._decay)[0].loss
        return max(loss - self.value, 2e-16 * abs(self.value))

    def solve(self) -> float | None:
        """By preconditioned L-BFGS from zero. `None` if it does not converge."""
        layout = self._objective.per_sample.layout
        layout.load(layout.zeros())
        solver = LBFGS(self._objective, self._decay, 0.0, precondition=True)
        unit = solver.advance()
        while (best := solver.best) and solver.passes < MOST_PASSES:
            promised = -(best.gradient @ solver.direction(best))
            if promised <= (AT_A_STALL if solver.status else ACCURACY) * unit:
                return best.loss
            if solver.status:
                break
            solver.advance()
        return None


def find_minimum(parts: Parts, weight_decay: WeightDecay, required: bool) -> Minimum | None:
    """Unless it is `required`, only of a small problem. F* is kept in the user's cache."""
    loss, data = parts.pipeline.known_loss, parts.data
    shapes = [tuple(p.shape) for p in parts.model.parameters()]
    if not loss or why_not_convex(parts):
        return None
    attained = bool(weight_decay) or not loss.of_classes  # separable classes have no minimum
    if not (required or (attained and data.train.inputs.size * shapes[0][0] <= SMALL_WORK)):
        return None
    facts = data.checksum(), shapes, repr(loss), len(parts.pipeline.description.mean)
    key = hashlib.sha256(json.dumps([*facts, repr(weight_decay)]).encode()).hexdigest()
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "snvrg", "minima")
    minimum = Minimum(parts, weight_decay)
    ours = type(loss).__module__.startswith("snvrg.")  # a user's formula may have been edited
    if (value := _kept(cache / f"{key}.json", minimum.solve) if ours else minimum.solve()) is None:
        if required:
            raise UserError(
                "L-BFGS did not find this problem's minimum. Set an optimizer.weight_decay that "
                "is a term of the training loss, or do without minimum=true and "
                "stop_at.suboptimality."
            )
        return None
    minimum.value = value
    return minimum


def _kept(path: Path, solve: Callable[[], float | None]) -> float | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        value = json.loads(path.read_bytes())["minimum"]
        return None if value is None else float(value)
    value = solve()
    with suppress(UserError, OSError):  # a cache that cannot be written costs only time
        write_atomically(own := path.with_suffix(f".{os.getpid()}"), json.dumps({"minimum": value}))
        own.replace(path)
    return value


def why_not_convex(parts: Parts) -> str | None:
    model, pipeline = parts.model, parts.pipeline
    if pipeline.description.kind == "own" or parts.data.size is None:
        return "its samples are not a table in memory"
    if linear_layer(model) is None or not all(p.requires_grad for p in model.parameters()):
        return "the model is not one trainable linear layer"
    if not (penalty := known_penalty(model)) or penalty.strength:
        return "the model has a penalty of its own"
    if not (pipeline.known_loss and pipeline.known_loss.convex):
        return "the loss is not known to be convex, as cross_entropy, squared and huber are"
    return None
