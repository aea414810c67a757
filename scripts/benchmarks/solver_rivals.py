"""scikit-learn's solvers and cyanure's, and the fewest iterations in which one reaches a loss."""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression

Fit = Callable[[int], np.ndarray]


def logistic_rivals(X: Any, y: Any, C: float, fit_intercept: bool) -> dict[str, dict[str, Fit]]:
    """Each maps its iterations to a row of weights for each output, with any intercept last."""
    from cyanure.estimators import Classifier

    common: dict[str, Any] = {"fit_intercept": fit_intercept, "tol": 1e-14, "random_state": 0}
    classes = len(np.unique(y))
    outputs = classes if classes > 2 else 1

    def joined(weights: np.ndarray, model: Any) -> np.ndarray:
        intercepts = [np.ravel(model.intercept_)] if fit_intercept else []
        return np.column_stack([weights.reshape(outputs, -1), *intercepts])

    def of_sklearn(solver: str, iterations: int) -> np.ndarray:
        model = LogisticRegression(C=C, solver=solver, max_iter=iterations, **common)
        if solver == "liblinear" and fit_intercept:  # which it penalises, and so hardly at all
            model.set_params(intercept_scaling=10)
        return joined(model.fit(X, y).coef_, model)

    def of_cyanure(solver: str, iterations: int) -> np.ndarray:
        model = Classifier(
            "logistic" if classes == 2 else "multiclass-logistic",
            lambda_1=1 / (C * len(y)),
            solver=solver,
            max_iter=iterations,
            duality_gap_interval=iterations,
            verbose=False,
            n_threads=1,
            **common,
        )
        return joined(model.fit(X, y).coef_.T, model)

    names = ["newton-cg", "lbfgs"] if isinstance(X, np.ndarray) else ["lbfgs", "newton-cg"]
    names += ["newton-cholesky"] * (outputs * X.shape[1] < 10_000)
    names += ["sag", "saga", *["liblinear"] * (classes == 2)]
    return {
        "scikit-learn": {name: partial(of_sklearn, name) for name in names},
        "cyanure": {name: partial(of_cyanure, name) for name in ("qning-miso", "catalyst-miso")},
    }


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it has not converged
        return function(), time.perf_counter() - start


def fewest_iterations(
    fit: Fit, reaches: Callable[[np.ndarray], bool], limit: float, growth: float
) -> tuple[int | None, float]:
    """To a tenth, with their seconds. `None` if a miss outlasts `limit`, or no more would help."""
    few, enough, seconds, count = 0, math.inf, 0.0, 4
    while enough - few > max(1, few / 10):
        weights, spent = timed(partial(fit, count))
        if reaches(weights):
            enough, seconds = count, spent
        elif spent > limit or count > 10_000:
            return None, spent
        else:
            few = count
        grown = math.ceil(few * min(growth, 1.2 * limit / spent))
        count = grown if math.isinf(enough) else (few + int(enough)) // 2
    return int(enough), seconds
