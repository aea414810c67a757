"""F* of a convex problem, found once by Newton's method in float64, and F − F* at any point."""

import hashlib
import json
import math
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from snvrg.data.dataset import Dataset
from snvrg.errors import UserError
from snvrg.gradients.problem import Problem
from snvrg.models import losses
from snvrg.models.linear import AgainstZero, linear_layer
from snvrg.models.logistic import NonconvexPenalty
from snvrg.runs.folder import write_atomically
from snvrg.training.settings import Settings

SMALL_WORK = 5 * 10**6
"""`minimum=auto` solves problems of up to so many stored inputs times outputs."""
GRADIENT_TOLERANCE = 1e-7


class Minimum:
    """The training objective of a linear model, as a function of its weights and bias side by side.

    Attributes:
        value: F*.
    """

    def __init__(
        self, model: nn.Module, problem: Problem, data: Dataset, weight_decay: float
    ) -> None:
        layer = linear_layer(model)
        assert layer is not None
        self._layer, self._problem, self._decay = layer, problem, weight_decay
        self._head = AgainstZero() if any(type(m) is AgainstZero for m in model.modules()) else None
        self._targets, self._shift = torch.from_numpy(data.train.targets), None
        description, self._inputs = problem.description, data.train.inputs
        if not data.is_sparse:
            prepared = problem.prepare_inputs(torch.from_numpy(self._inputs))
            self._inputs = prepared.flatten(1).cpu().double().numpy()
        elif len(description.mean):
            scale = 1 / np.asarray(description.deviation)
            self._inputs = self._inputs.multiply(scale).tocsr()
            self._shift = -np.asarray(description.mean) * scale
        self.value = math.nan

    def gap(self) -> float:
        """F − F* at the model's weights, and never less than the rounding of F*."""
        parts = [p.detach().cpu().double().view(len(p), -1) for p in self._layer.parameters()]
        x = torch.cat(parts, dim=1).numpy()
        with np.errstate(all="ignore"):  # a diverged run overflows
            value = float(self._loss(self._forward(x))) + self._decay / 2 * float((x * x).sum())
        return max(value - self.value, 2e-16 * abs(self.value))

    def solve(self) -> float | None:
        """In variables that give each feature the same scale. `None` if it does not converge."""
        from scipy.optimize import minimize

        inputs, shape = self._inputs, (self._layer.out_features, -1)
        squares = inputs**2 if isinstance(inputs, np.ndarray) else inputs.multiply(inputs)
        sizes = np.asarray(squares.mean(0)).ravel() + self._decay
        sizes = np.append(sizes, [1.0] * (self._layer.bias is not None))
        scale = 1 / np.sqrt(np.where(sizes > 0, sizes, 1))
        unit = float(self._loss(self._forward(np.zeros((shape[0], len(scale)))))) or 1.0
        if self._targets.is_floating_point():
            scale *= math.sqrt(unit)
        at: dict[str, Any] = {}

        def evaluate(u: np.ndarray) -> tuple[float, np.ndarray]:
            x = u.reshape(shape) * scale
            with torch.enable_grad():
                loss = self._loss(outputs := self._forward(x).requires_grad_())
                (slopes,) = torch.autograd.grad(loss, outputs, create_graph=True)
            at.update(u=u.copy(), outputs=outputs, slopes=slopes)
            gradient = (self._backward(slopes.detach()) + self._decay * x) * scale
            value = loss.item() + self._decay / 2 * float((x * x).sum())
            return value / unit, gradient.ravel() / unit

        def product(u: np.ndarray, direction: np.ndarray) -> np.ndarray:
            if not np.array_equal(u, at["u"]):
                evaluate(u)
            v = direction.reshape(shape) * scale
            (bent,) = torch.autograd.grad(at["slopes"], at["outputs"], self._forward(v), True)
            return ((self._backward(bent) + self._decay * v) * scale).ravel() / unit

        options = {"gtol": GRADIENT_TOLERANCE / 1000, "maxiter": 200, "max_trust_radius": 1e9}
        start = np.zeros(shape[0] * len(scale))
        found = minimize(
            evaluate, start, jac=True, hessp=product, method="trust-ncg", options=options
        )
        return float(found.fun * unit) if np.linalg.norm(found.jac) <= GRADIENT_TOLERANCE else None

    def _forward(self, x: np.ndarray) -> Tensor:
        weights = x[:, : self._layer.in_features]
        outputs = self._inputs @ weights.T + (0 if self._shift is None else weights @ self._shift)
        return torch.from_numpy(outputs if self._layer.bias is None else outputs + x[:, -1])

    def _backward(self, slopes: Tensor) -> np.ndarray:
        weights, totals = (self._inputs.T @ slopes.numpy()).T, slopes.numpy().sum(0)[:, None]
        weights = weights if self._shift is None else weights + totals * self._shift
        return weights if self._layer.bias is None else np.hstack([weights, totals])

    def _loss(self, outputs: Tensor) -> Tensor:
        return self._problem.loss(self._head(outputs) if self._head else outputs, self._targets)


def find_minimum(
    settings: Settings, model: nn.Module, problem: Problem, data: Dataset, weight_decay: float
) -> Minimum | None:
    """As the setting `minimum` asks. F* is kept in the user's cache, under the problem's hash."""
    asked = settings.minimum is True or "suboptimality" in settings.stop_at
    if reason := _not_convex(model, problem, data):
        if settings.minimum is True:
            raise UserError(f"minimum=true needs a convex problem, but {reason}.")
        return None
    shapes = [tuple(p.shape) for p in model.parameters()]
    loss = problem.loss_function.__name__, getattr(problem.criterion, "keywords", {})
    facts = data.checksum(), shapes, loss, len(problem.description.mean)
    key = hashlib.sha256(json.dumps([*facts, str(problem.dtype), weight_decay]).encode())
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    path = cache / "snvrg" / "minima" / f"{key.hexdigest()}.json"
    # Without a penalty, classes that can be separated have no minimum.
    attained = weight_decay > 0 or problem.loss_function is not losses.cross_entropy
    small = data.train.inputs.size * shapes[0][0] <= SMALL_WORK
    if not (asked or (settings.minimum == "auto" and attained and small)):
        return None
    minimum = Minimum(model, problem, data, weight_decay)
    if (value := _kept(path, minimum.solve)) is None:
        if asked:
            raise UserError(
                "Newton's method did not find this problem's minimum. Set optimizer.weight_decay, "
                "or do without minimum=true and stop_at.suboptimality."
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


def _not_convex(model: nn.Module, problem: Problem, data: Dataset) -> str | None:
    if problem.description.kind == "own" or data.size is None:
        return "its samples are not a table in memory"
    if linear_layer(model) is None or not all(p.requires_grad for p in model.parameters()):
        return "the model is not one trainable linear layer"
    if hasattr(model, "penalty") and not (
        isinstance(model, NonconvexPenalty) and not model.strength
    ):
        return "the model has a penalty of its own"
    if problem.loss_function not in (losses.cross_entropy, losses.squared, losses.huber):
        return "the loss is not cross_entropy, squared or huber"
    return None
