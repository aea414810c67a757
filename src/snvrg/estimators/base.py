"""What both estimators share: their checks, and their predictions."""

import numbers
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.special
import sklearn.exceptions
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model._base import SparseCoefMixin
from sklearn.utils import check_array, check_random_state, check_scalar
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.extmath import safe_sparse_dot
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from snvrg.estimators.fitting import Solution, TrainingSet
from snvrg.solvers import minimize

SOLVERS = ("auto", "lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga")


class NotConverged(minimize.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """A filter for either library's warning applies to it."""


class LogisticModel(ClassifierMixin, SparseCoefMixin, BaseEstimator):
    def decision_function(self, X: Any) -> np.ndarray:
        """Each class's score, or with two classes the margin of the second."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        scores = safe_sparse_dot(X, self.coef_.T, dense_output=True) + self.intercept_
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The most likely of `classes_`, for each row."""
        best = self._scores(X).argmax(1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> np.ndarray:
        """A column for each of `classes_`."""
        return scipy.special.softmax(self._scores(X), 1)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, which stays finite where that is zero."""
        return scipy.special.log_softmax(self._scores(X), 1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _scores(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return np.column_stack([np.zeros_like(scores), scores]) if scores.ndim == 1 else scores

    def _check_settings(self, l1_ratios: Any) -> None:
        check_scalar(self.tol, "tol", numbers.Real, min_val=0)
        check_scalar(self.max_iter, "max_iter", numbers.Integral, min_val=0)
        check_scalar(self.fit_intercept, "fit_intercept", (bool, np.bool_))
        has_ratio = not isinstance(l1_ratios, str) and np.any(l1_ratios)  # "warn" is no value
        if self.penalty in ("l1", "elasticnet") or has_ratio:
            raise ValueError(
                f"penalty={self.penalty!r} with an l1_ratio of {l1_ratios!r} asks for an L1 "
                "penalty, which is not smooth. snvrg has only the L2 penalty, or none. For L1, use "
                "scikit-learn's own estimator with solver='saga'."
            )
        if self.penalty not in ("l2", "deprecated", None):
            raise ValueError(f"penalty must be 'l2' or None, not {self.penalty!r}.")
        if self.solver not in SOLVERS:
            raise ValueError(f"solver must be one of {SOLVERS}, not {self.solver!r}.")
        if self.solver == "liblinear" and self.fit_intercept:
            scaling = self.intercept_scaling
            check_scalar(
                scaling, "intercept_scaling", numbers.Real, min_val=0, include_boundaries="neither"
            )
        try:
            torch.empty(0, device=self.device or "cpu")
        except (RuntimeError, AssertionError, TypeError) as error:
            raise ValueError(f"device={self.device!r} cannot be used: {error}") from error

    def _training_set(self, X: Any, y: Any, sample_weight: Any) -> TrainingSet:
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=[np.float64, np.float32])
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        labels = self.classes_.searchsorted(y)
        if len(self.classes_) < 2:
            raise ValueError(f"It needs at least 2 classes, but y has only one class: {y[0]}.")
        if len(self.classes_) > 2 and self.solver == "liblinear":
            raise ValueError(
                f"solver='liblinear' fits two classes, and y has {len(self.classes_)}. Leave out "
                "solver, or wrap the estimator in scikit-learn's OneVsRestClassifier."
            )
        weights = sample_weights(sample_weight, len(y))
        if self.class_weight is not None:
            with np.errstate(divide="ignore"):  # a class whose samples have no weight
                of_classes = compute_class_weight(
                    self.class_weight, classes=self.classes_, y=y, sample_weight=weights
                )
            if not (of_classes >= 0).all():
                raise ValueError(f"class_weight={self.class_weight} must not be negative.")
            weights = weights * np.where(weights > 0, of_classes[labels], 0)
        return TrainingSet(X, labels, weights, len(self.classes_))

    def _seed(self) -> int:
        """Without a `random_state` a fit is repeatable, as scikit-learn's default solver is."""
        state = self.random_state
        return 0 if state is None else int(check_random_state(state).randint(2**31 - 1))

    def _adopt(self, coefficients: np.ndarray) -> None:
        width = self.n_features_in_
        self.coef_, self.intercept_ = coefficients[:, :width].copy(), coefficients[:, width:].sum(1)


def sample_weights(given: Any, count: int) -> np.ndarray:
    if given is None or isinstance(given, numbers.Real):
        given = np.full(count, 1 if given is None else given)
    weights = check_array(given, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (count,):
        raise ValueError(f"sample_weight has the shape {weights.shape}, and not ({count},).")
    if (weights < 0).any():
        raise ValueError("sample_weight has a negative value.")
    if not weights.any():
        raise ValueError("sample_weight is zero for all samples, so there is nothing to fit.")
    return weights


def checked_c(C: Any) -> float:
    if not (isinstance(C, numbers.Real) and float(C) > 0):
        raise ValueError(f"C must be a number above 0, not {C!r}.")
    return float(C)


def warn_of_failures(fits: Iterable[tuple[float, Solution]]) -> None:
    """Once for each cause, with the values of C that it concerns."""
    causes: dict[str, dict[str, None]] = {}
    for C, solution in fits:
        if solution.failure:
            causes.setdefault(solution.failure, {})[f"{C:.3g}"] = None
    for cause, values in causes.items():
        message = f"The fit with C={', '.join(values)} has failed to converge. {cause}"
        warnings.warn(message, NotConverged, stacklevel=3)
