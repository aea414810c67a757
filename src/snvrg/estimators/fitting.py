"""One logistic regression in scikit-learn's terms, as a problem for the solvers."""

import math
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import sklearn.exceptions
import torch
from torch import Tensor, nn

from snvrg.compat import host_by_default
from snvrg.estimators.columns import columns_of
from snvrg.estimators.costs import Costs
from snvrg.estimators.inputs import TrainingSet
from snvrg.estimators.problem import LogisticProblem
from snvrg.solvers import minimize
from snvrg.solvers.auto import Lessons
from snvrg.solvers.chain import HeadStart, SolverChain
from snvrg.solvers.stopping import Record, StoppingRule, Tolerances, message

_FOR_SPEED = {"for_outputs": 1, "growth": 4}
"""These constants of `Auto` may cost a pass more, but make each pass quicker."""
RENEWAL = 0.3
"""`AutoConstants.renewal`, as a share of a preconditioner's cost."""
SIMILAR_C = 4
"""Along a path, a preconditioner serves up to so many times the C that it was built for."""
MOST_ROUNDING = 1e-4
"""Of a score. Coefficients that would round it by more in float32 are given in float64."""
WIDEST_IN_FLOAT32 = 1e14
"""A column's spread. Beyond it, sums of squares would overflow."""


class NotConverged(minimize.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """A filter for either library's warning applies to it."""


class Solution(NamedTuple):
    """`coefficients` has a row for each output, with any intercept last."""

    coefficients: np.ndarray
    iterations: int
    passes: float
    failure: str | None


class Fitter:
    """Fits some rows of a training set, for one C after another, with an estimator's settings.

    The solvers see centred columns, where a free intercept makes that the same problem.
    """

    def __init__(self, settings: Any, data: TrainingSet, rows: np.ndarray, seed: int) -> None:
        rows = np.sort(rows[data.weights[rows] > 0])
        if not len(rows):
            raise ValueError("Every sample has a weight of zero, so there is nothing to fit.")
        self._settings, self._seed, self._total = settings, seed, data.weights[rows].sum()
        matrix, classes, self._samples = data.matrix, len(data.classes), len(rows)
        labels, weights = data.labels[rows], data.weights[rows] * (len(rows) / self._total)
        self._penalises_intercept = settings.fit_intercept and settings.solver == "liblinear"
        is_free = settings.fit_intercept and not self._penalises_intercept
        self._columns = columns_of(matrix, rows, weights, centred=is_free)
        if self._columns.spreads.max() > WIDEST_IN_FLOAT32:
            matrix = matrix.astype(float, copy=False)
        self._dtype = matrix.dtype
        layer = nn.utils.skip_init(
            nn.Linear,
            matrix.shape[1],
            classes if classes > 2 else 1,
            bool(settings.fit_intercept),
            device=_device(settings.device),
            dtype=getattr(torch, self._dtype.name),
        )
        with host_by_default():
            self._problem = LogisticProblem(layer, matrix, rows, labels, weights, self._columns)
            self._costs = Costs(self._problem.objective(), matrix)
        self._lessons: Lessons | None = None  # those of the last fit
        self._learnt_at = 0.0  # the C of its preconditioner
        totals = np.bincount(labels, weights, classes)
        self._entropy = float(scipy.special.entr(totals / totals.sum()).sum())
        self._first = np.zeros((layer.out_features, layer.in_features + settings.fit_intercept))
        if settings.fit_intercept:  # halfway to the best one for weights of zero, which overshoots
            logs = np.log(totals.clip(1e-3)) / 2
            self._first[:, -1] = logs - logs.mean() if classes > 2 else logs[1] - logs[0]

    def fit(self, C: float, start: np.ndarray | None = None) -> Solution:
        with host_by_default():
            return self._fit(C, start)

    def path(self, Cs: np.ndarray) -> list[Solution]:
        """From the smallest C to the largest, each from where the fits before it point."""
        solutions: dict[float, Solution] = {}
        for C in np.unique(Cs):
            solutions[C] = self.fit(C, _extrapolated(solutions, C))
        return [solutions[C] for C in Cs]

    def _fit(self, C: float, start: np.ndarray | None) -> Solution:
        settings, objective = self._settings, self._problem.objective()
        layout, outputs = objective.per_sample.layout, len(self._first)

        def for_all_outputs(of_columns: np.ndarray) -> Tensor:
            return layout.on_device(np.tile(of_columns, outputs))

        decays = self._decays(C)
        first = self._first if start is None else self._moved(start, 1)
        layout.load(layout.on_device(first.flatten()))
        rule = StoppingRule(
            Tolerances(entry=for_all_outputs(self._tolerances()), fall=settings.tol / 100),
            max_iterations=settings.max_iter,
            has_minimum=math.isfinite(C),
            watch=self._watch,
            least_start_loss=self._entropy if start is None else 0,
        )
        constants = self._constants(has_start=start is not None)
        chain = SolverChain(objective, for_all_outputs(decays), rule, self._seed, **constants)
        curvatures = for_all_outputs(self._first_curvatures() + decays)
        if start is not None and self._learnt_at <= C <= SIMILAR_C * self._learnt_at:
            chain.lessons = self._lessons
        chain.run(head_start=HeadStart(self._costs.passes_of_head_start, curvatures, memory=10))
        self._remember(chain.lessons, C)

        found = layout.read().view(outputs, -1).cpu().double().numpy()
        coefficients = self._moved(found, -1)
        if outputs > 1:  # where nothing is penalised, a change of all classes alike is free
            coefficients -= coefficients.mean(0) * (decays == 0)
        failure = None
        if not chain.success:
            failure = message(chain.status, False, budget="max_iter", penalty="a finite C")
        passes = objective.gradient_evaluations / (objective.size or 1)
        iterations = min(math.ceil(max(0, rule.log.iterations)), settings.max_iter)
        return Solution(self._rounded(coefficients), iterations, passes, failure)

    def _remember(self, lessons: Lessons | None, C: float) -> None:
        earlier, self._lessons = self._lessons, lessons
        if not (earlier and lessons and lessons.preconditioner is earlier.preconditioner):
            self._learnt_at = C

    def _constants(self, has_start: bool) -> dict[str, Any]:
        """Those of `Auto`. A few samples would spoil a good start."""
        own = {
            "grows": not has_start and self._settings.max_iter > 0,
            "renewal": RENEWAL * self._costs.samples_for_a_preconditioner,
            "whole_momentum": 0.5 if len(self._first) > 1 else 0,
        }
        return own | _FOR_SPEED

    def _first_curvatures(self) -> np.ndarray:
        """Of the losses, along each coefficient of an output, where all classes are as likely."""
        outputs, width = self._first.shape
        return self._columns.typical_squares(self._samples)[:width] / max(4, outputs)

    def _decays(self, C: float) -> np.ndarray:
        decays = np.full(self._first.shape[1], 1 / (C * self._total))
        if self._penalises_intercept:  # it is a feature like any other there
            decays[-1] /= self._settings.intercept_scaling**2
        elif self._settings.fit_intercept:
            decays[-1] = 0
        return decays

    def _tolerances(self) -> np.ndarray:
        """A column's entries of the gradient grow with its unit."""
        units, spreads = np.ones(self._first.shape[1]), self._columns.spreads
        units[: len(spreads)] = np.maximum(1, spreads)
        return self._settings.tol * units

    def _moved(self, coefficients: np.ndarray, direction: int) -> np.ndarray:
        """The same scores for the centred columns, or with -1 for the caller's again."""
        moved, centres = coefficients.astype(float), self._columns.centres
        if centres.any():
            moved[:, -1] += direction * (moved[:, :-1] @ centres.astype(float))
        return moved

    def _rounded(self, coefficients: np.ndarray) -> np.ndarray:
        centres = self._columns.centres
        cancelling = (abs(coefficients[:, : len(centres)]) @ abs(centres)).max()
        if cancelling * np.finfo(self._dtype).eps > MOST_ROUNDING:
            return coefficients
        return coefficients.astype(self._dtype)

    def _watch(self, record: Record, _: Tensor) -> bool:
        if self._settings.verbose:
            print("{:6.1f} passes: loss {:.8g}, gradient {:.1e}".format(*record), flush=True)
        return False


def _extrapolated(solutions: dict[float, Solution], C: float) -> np.ndarray | None:
    """Along the line through the last two against log C, no further than they are apart."""
    last_two = [(math.log(own), each.coefficients) for own, each in solutions.items()][-2:]
    if len(last_two) < 2:
        return last_two[0][1] if last_two else None
    (log_before, before), (log_last, last) = last_two
    ahead = min(1, math.log(C) - log_last)  # over a greater distance, the path bends
    return last + (last - before) * (ahead / (max(ahead, log_last - log_before) or 1))


def warn_of_failures(fits: Iterable[tuple[float, Solution]]) -> None:
    """Once for each cause, with the values of C that it concerns."""
    causes: dict[str, dict[str, None]] = {}
    for C, solution in fits:
        if solution.failure:
            causes.setdefault(solution.failure, {})[f"{C:.3g}"] = None
    for cause, values in causes.items():
        words = f"The fit with C={', '.join(values)} has failed to converge. {cause}"
        warnings.warn(words, NotConverged, stacklevel=3)


def _device(given: Any) -> torch.device:
    try:
        return torch.empty(0, device=given or "cpu").device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"device={given!r} cannot be used: {error}") from error
