"""The seconds that scikit-learn's solvers and cyanure's need to reach a loss, on one thread."""

import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from sklearn.linear_model import LogisticRegression

from solver_problems import Instance

Fit = Callable[[int], np.ndarray]


def rivals(instance: Instance) -> dict[str, Fit]:
    """Each maps its iterations to its weights. A constant feature is the bias, as it is for us."""
    from cyanure.estimators import Classifier

    data, size = instance.data, instance.size
    join = partial(scipy.sparse.hstack, format="csr") if data.is_sparse else np.hstack
    inputs, labels = join([data.train.inputs, np.ones((size, 1))]).astype(float), data.train.targets
    common: dict[str, Any] = {"fit_intercept": False, "tol": 1e-14, "random_state": 0}

    def of_sklearn(solver: str, iterations: int) -> np.ndarray:
        strength = 1 / (instance.decay * size)
        model = LogisticRegression(C=strength, solver=solver, max_iter=iterations, **common)
        return model.fit(inputs, labels).coef_

    def of_cyanure(solver: str, iterations: int) -> np.ndarray:
        model = Classifier(
            "logistic" if data.classes == 2 else "multiclass-logistic",
            lambda_1=instance.decay,
            solver=solver,
            max_iter=iterations,
            duality_gap_interval=iterations,
            verbose=False,
            n_threads=1,
            **common,
        )
        return model.fit(inputs, labels).coef_.T

    names = ["lbfgs", "newton-cg", "saga", "sag"]
    names += ["newton-cholesky", "liblinear"] * (data.classes == 2)
    return {f"scikit-learn {name}": partial(of_sklearn, name) for name in names} | {
        f"cyanure {name}": partial(of_cyanure, name) for name in ("qning-miso", "catalyst-miso")
    }


def seconds_to(instance: Instance, fit: Fit, loss: float, limit: float) -> float | None:
    """With the fewest iterations that reach it, to a tenth. `None` if a miss outlasts `limit`."""

    def attempt(iterations: int) -> tuple[bool, float]:
        start = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that it has not converged
            weights = fit(iterations)
        seconds = time.perf_counter() - start
        return instance.measure(torch.tensor(weights.ravel())).loss <= loss, seconds

    few, enough = 0, 4
    while not (found := attempt(enough))[0]:
        if found[1] > limit or enough > 4096:
            return None
        few, enough = enough, 2 * enough
    while enough - few > max(1, enough // 10):
        middle = (few + enough) // 2
        if (tried := attempt(middle))[0]:
            enough, found = middle, tried
        elif tried[1] > limit:
            return None
        else:
            few = middle
    return statistics.median(attempt(enough)[1] for _ in range(5)) if found[1] < 1 else found[1]
