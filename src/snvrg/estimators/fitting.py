"""One logistic regression in scikit-learn's terms, as a problem for the solvers."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from snvrg.compat import host_by_default
from snvrg.estimators.problem import LogisticProblem
from snvrg.solvers.chain import SolverChain
from snvrg.solvers.stopping import Record, StoppingRule, Tolerances, message

_FOR_SPEED = {"settled": 0.05, "for_outputs": 1}
"""These constants of `Auto` may cost a pass more, but make each pass quicker."""


class TrainingSet(NamedTuple):
    """`labels` count from 0, and `weights` include those of the classes."""

    matrix: Any
    labels: np.ndarray
    weights: np.ndarray
    classes: int


class Solution(NamedTuple):
    """`coefficients` has a row for each output, with any intercept last."""

    coefficients: np.ndarray
    iterations: int
    passes: float
    failure: str | None


class Fitter:
    """Fits some rows of a training set, for one C after another, with an estimator's settings."""

    def __init__(self, settings: Any, data: TrainingSet, rows: np.ndarray, seed: int) -> None:
        rows = np.sort(rows[data.weights[rows] > 0])
        if not len(rows):
            raise ValueError("Every sample has a weight of zero, so there is nothing to fit.")
        self._settings, self._seed, self._total = settings, seed, data.weights[rows].sum()
        layer = nn.utils.skip_init(
            nn.Linear,
            data.matrix.shape[1],
            data.classes if data.classes > 2 else 1,
            bool(settings.fit_intercept),
            device=settings.device or "cpu",
            dtype=getattr(torch, data.matrix.dtype.name),
        )
        weights = data.weights[rows] * (len(rows) / self._total)
        with host_by_default():
            self._problem = LogisticProblem(layer, data.matrix, rows, data.labels[rows], weights)
        self._first = np.zeros((layer.out_features, layer.in_features + settings.fit_intercept))
        if settings.fit_intercept:  # halfway to the best one for weights of zero, which overshoots
            logs = np.log(np.bincount(data.labels[rows], weights, data.classes).clip(1e-3)) / 2
            self._first[:, -1] = logs - logs.mean() if data.classes > 2 else logs[1] - logs[0]

    def fit(self, C: float, start: np.ndarray | None = None) -> Solution:
        with host_by_default():
            return self._fit(C, start)

    def _fit(self, C: float, start: np.ndarray | None) -> Solution:
        settings, objective = self._settings, self._problem.objective()
        layout = objective.per_sample.layout
        block, decay = layout.blocks[0], layout.zeros()
        block.of(decay)[:, : block.width - block.bias] = 1 / (C * self._total)
        if settings.solver == "liblinear" and block.bias:  # it is a feature like any other there
            block.of(decay)[:, -1] = 1 / (C * self._total * settings.intercept_scaling**2)
        layout.load(layout.on_device((self._first if start is None else start).flatten()))
        rule = StoppingRule(
            Tolerances(entry=settings.tol, fall=settings.tol / 100),
            max_iterations=settings.max_iter,
            has_minimum=math.isfinite(C),
            watch=self._watch,
        )
        grows = start is None and settings.max_iter > 0  # a few samples would spoil a good start
        chain = SolverChain(objective, decay, rule, self._seed, grows=grows, **_FOR_SPEED)
        chain.run()
        coefficients = block.of(layout.read()).cpu().numpy()
        if block.outputs > 1:  # where nothing is penalised, a change of all classes alike is free
            coefficients -= coefficients.mean(0) * (block.of(decay)[0] == 0).cpu().numpy()
        passes = objective.gradient_evaluations / (objective.size or 1)
        failure = _failure(chain, layout.dtype)
        return Solution(coefficients, max(0, rule.log.iterations), passes, failure)

    def path(self, Cs: np.ndarray) -> list[Solution]:
        """Each fit starts from the one with the next smaller C."""
        solutions: dict[float, Solution] = {}
        start = None
        for C in np.unique(Cs):
            solutions[C] = self.fit(C, start)
            start = solutions[C].coefficients
        return [solutions[C] for C in Cs]

    def _watch(self, record: Record, _: Tensor) -> bool:
        if self._settings.verbose:
            print("{:6.1f} passes: loss {:.8g}, gradient {:.1e}".format(*record), flush=True)
        return False


def _failure(chain: SolverChain, dtype: torch.dtype) -> str | None:
    if chain.success:
        return None
    words = message(chain.status, chain.success, budget="max_iter", penalty="a finite C")
    if dtype == torch.float32 and chain.status != "no_minimum":
        words += " In float32, centre features that are far from zero, or use float64."
    return words
