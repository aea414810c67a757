"""Logistic regression's objective, and fits that stop as soon as it is low enough."""

import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.optimize
import scipy.special

from snvrg import estimators
from snvrg.estimators.fitting import Fitter

GAP = 1e-4
"""A fit is done within this of the least loss."""


def objective(X: Any, y: np.ndarray, coefficients: np.ndarray, C: float = 1) -> float:
    """In float64, for coefficients whose last column is the intercept."""
    weights, total = coefficients[:, :-1].astype(float), 0.0
    for start in range(0, len(y), 4096):
        scores = X[start : start + 4096] @ weights.T + coefficients[:, -1]
        scores = np.column_stack([0 * scores, scores]) if len(weights) == 1 else scores
        logs = scipy.special.log_softmax(scores, 1)
        total -= logs[np.arange(len(logs)), y[start : start + 4096]].sum()
    return float(np.square(weights).sum() / (2 * C) + total) / len(y)


def coefficients_of(model: Any) -> np.ndarray:
    return np.column_stack([model.coef_, model.intercept_])


def least_loss(X: Any, y: np.ndarray) -> float:
    model = estimators.LogisticRegression(tol=1e-5, max_iter=1000).fit(X, y)
    return objective(X, y, coefficients_of(model))


@contextmanager
def stopping_at(loss: float) -> Iterator[None]:
    """Our solver and SciPy's, and so scikit-learn's `lbfgs`, stop at the first point as low."""
    minimize = scipy.optimize.minimize

    def watch(intermediate_result: Any) -> None:
        if intermediate_result.fun <= loss:
            raise StopIteration

    def watched(*arguments: Any, **options: Any) -> Any:
        return minimize(*arguments, **options | {"callback": watch})

    with (
        patch("scipy.optimize.minimize", watched),
        patch.object(Fitter, "_watch", lambda _, record, __: record.loss <= loss),
    ):
        yield


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it has not converged
        return function(), time.perf_counter() - start


def median_seconds(function: Callable[[], Any], budget: float = 5) -> tuple[Any, float]:
    """Its result, and the median of up to nine times."""
    result, first = timed(function)
    times = [first]
    while len(times) < 9 and sum(times) < budget:
        times.append(timed(function)[1])
    return result, statistics.median(times)
