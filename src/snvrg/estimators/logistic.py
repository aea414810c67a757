"""Logistic regression for one value of C."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from snvrg.estimators.base import LogisticModel, checked_c, warn_of_failures
from snvrg.estimators.fitting import Fitter, TrainingSet


class LogisticRegression(LogisticModel):
    """scikit-learn's `LogisticRegression`, with the same objective, arguments and attributes.

    It minimises C·Σ weight·cross-entropy + ‖coef_‖²/2. The intercept is not penalised,
    except under `solver="liblinear"`.

    Args:
        penalty: "l2", or `None` for no penalty. An L1 penalty is refused.
        C: the inverse of the penalty's strength. `np.inf` means no penalty.
        l1_ratio: must be 0.
        tol: it has converged when no entry of the mean objective's gradient is above this, and
            the next step promises less than a hundredth of this.
        fit_intercept: whether there is an intercept.
        class_weight: a dict from classes to their weights, or "balanced".
        random_state: of the batches. Without one, every fit draws the same.
        max_iter: the most iterations. One costs one or two passes over the data.
        verbose: whether to print a line after each full pass.
        warm_start: whether `fit` starts from the last fit's coefficients.
        device: where to compute, such as "cuda". The attributes are always NumPy arrays.
        solver, intercept_scaling: "liblinear" takes two classes, and adds
            (intercept_/intercept_scaling)²/2 to the objective. Other names have no effect.
        dual, n_jobs: are accepted, and have no effect.

    Attributes:
        classes_: the labels, in order.
        coef_, intercept_: a row and a number for each class, or only for the second of two.
        n_iter_: the iterations, as an array of one number.
        n_passes_: the whole cost, in passes over the data.

    Examples:
        >>> from sklearn.datasets import load_iris
        >>> X, y = load_iris(return_X_y=True)
        >>> model = LogisticRegression(C=10).fit(X, y)
        >>> model.predict(X[[0, 60, 120]]).tolist(), round(model.score(X, y), 2)
        ([0, 1, 2], 0.98)
    """

    def __init__(
        self,
        penalty: str | None = "l2",
        *,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        dual: bool = False,
        tol: float = 1e-4,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        random_state: Any = None,
        solver: str = "auto",
        max_iter: int = 100,
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
        device: Any = None,
    ) -> None:
        self.penalty, self.C, self.l1_ratio, self.dual = penalty, C, l1_ratio, dual
        self.fit_intercept, self.intercept_scaling = fit_intercept, intercept_scaling
        self.class_weight, self.random_state, self.solver = class_weight, random_state, solver
        self.tol, self.max_iter, self.verbose, self.warm_start = tol, max_iter, verbose, warm_start
        self.n_jobs, self.device = n_jobs, device

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "LogisticRegression":
        """`X` is an array, a memory map, a sparse matrix or a DataFrame."""
        self._check_settings(self.l1_ratio)
        C = math.inf if self.penalty is None else checked_c(self.C)
        data = self._training_set(X, y, sample_weight)
        fitter = Fitter(self, data, np.arange(len(data.labels)), self._seed())
        solution = fitter.fit(C, self._start(data))
        self._adopt(solution.coefficients)
        self.n_iter_, self.n_passes_ = np.array([solution.iterations], np.int32), solution.passes
        warn_of_failures([(C, solution)])
        return self

    def _start(self, data: TrainingSet) -> np.ndarray | None:
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        last: Any = self.coef_
        weights = last.toarray() if scipy.sparse.issparse(last) else last
        shape = data.classes if data.classes > 2 else 1, data.matrix.shape[1]
        if weights.shape != shape:
            raise ValueError(
                f"warm_start has a coef_ of shape {weights.shape}, but this data needs {shape}."
            )
        parts = [weights, self.intercept_] if self.fit_intercept else [weights]
        return np.column_stack(parts).astype(float)
