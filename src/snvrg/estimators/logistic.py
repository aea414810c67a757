"""Logistic regression for one value of C."""

import math
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special
from sklearn import linear_model
from sklearn.utils import check_random_state

from snvrg.estimators import original
from snvrg.estimators.fitting import Fitter, warn_of_failures
from snvrg.estimators.inputs import TrainingSet, training_set


class LogisticRegression(linear_model.LogisticRegression):
    """A subclass of scikit-learn's `LogisticRegression`, with all its arguments and attributes.

    It minimises C·Σ weight·cross-entropy + ‖coef_‖²/2. The intercept is not penalised,
    except under `solver="liblinear"`. What our solver does not do, such as an L1 penalty, is left
    to scikit-learn's own `fit`.

    Args:
        device: where to compute, such as "cuda". The attributes are always NumPy arrays.

    Attributes:
        n_passes_: the whole cost of our solver's fit, in passes over the data.

    Examples:
        >>> from sklearn.datasets import load_iris
        >>> X, y = load_iris(return_X_y=True)
        >>> model = LogisticRegression(C=10).fit(X, y)
        >>> model.predict(X[[0, 60, 120]]).tolist(), round(model.score(X, y), 2)
        ([0, 1, 2], 0.98)
    """

    @original.with_arguments_of(linear_model.LogisticRegression)
    def __init__(self, *arguments: Any, device: Any = None, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.device = device

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "LogisticRegression":
        """`X` is an array, a sparse matrix or a DataFrame."""
        if original.is_beyond_our_solver(self, X, y, sample_weight):
            original.fit_as(linear_model.LogisticRegression, self, X, y, sample_weight)
            return self
        original.check_settings_as(linear_model.LogisticRegression, self)
        C = math.inf if self.penalty is None else float(self.C)
        data = training_set(self, X, y, sample_weight)
        fitter = Fitter(self, data, np.arange(len(data.labels)), self._seed())
        solution = fitter.fit(C, self._start(data))
        self._adopt(data, solution.coefficients)
        self.n_iter_ = np.array([solution.iterations], np.int32)
        self.n_passes_ = solution.passes
        warn_of_failures([(C, solution)])
        return self

    def predict_log_proba(self, X: Any) -> Any:
        """The logarithm of `predict_proba`, which stays finite where that is zero."""
        with np.errstate(divide="ignore"):
            logs = super().predict_log_proba(X)
        if not isinstance(logs, np.ndarray) or np.isfinite(logs).all():
            return logs
        scores = self.decision_function(X)
        if scores.ndim == 1:
            scores = np.column_stack([np.zeros_like(scores), scores])
        return np.where(np.isfinite(logs), logs, scipy.special.log_softmax(scores, 1))

    def _seed(self) -> int:
        """Without a `random_state` a fit is repeatable, as scikit-learn's default solver is."""
        state = self.random_state
        return 0 if state is None else int(check_random_state(state).randint(2**31 - 1))

    def _adopt(self, data: TrainingSet, coefficients: np.ndarray) -> None:
        width = data.matrix.shape[1]
        self.classes_ = data.classes
        self.coef_ = coefficients[:, :width].copy()
        self.intercept_ = coefficients[:, width:].sum(1)  # zeros, if there is none

    def _start(self, data: TrainingSet) -> np.ndarray | None:
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        last: Any = self.coef_
        weights = last.toarray() if scipy.sparse.issparse(last) else last
        classes = len(data.classes)
        shape = classes if classes > 2 else 1, data.matrix.shape[1]
        if weights.shape != shape:
            raise ValueError(
                f"warm_start has a coef_ of shape {weights.shape}, but this data needs {shape}."
            )
        parts = [weights, self.intercept_] if self.fit_intercept else [weights]
        return np.column_stack(parts).astype(float)
