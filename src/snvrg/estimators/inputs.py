"""From the arguments of `fit` to a training set."""

import inspect
import numbers
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.utils import check_array
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

_BALANCES_BY_WEIGHT = "sample_weight" in inspect.signature(compute_class_weight).parameters
"""It does from scikit-learn 1.7 on."""


class TrainingSet(NamedTuple):
    """`labels` are places in `classes`, and `weights` include those of the classes."""

    matrix: Any
    labels: np.ndarray
    weights: np.ndarray
    classes: np.ndarray


def training_set(estimator: Any, X: Any, y: Any, sample_weight: Any) -> TrainingSet:
    X, y = validate_data(estimator, X, y, accept_sparse="csr", dtype=[np.float64, np.float32])
    if scipy.sparse.issparse(X) and not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    check_classification_targets(y)
    classes, labels = np.unique(y, return_inverse=True)
    if len(classes) < 2:
        raise ValueError(
            "This solver needs samples of at least 2 classes in the data, but the data contains "
            f"only one class: {classes[0]}."
        )
    weights = sample_weights(sample_weight, len(y))
    of_classes = _class_weights(estimator.class_weight, classes, labels, weights)
    return TrainingSet(X, labels, weights * of_classes[labels], classes)


def sample_weights(given: Any, count: int) -> np.ndarray:
    if given is None or isinstance(given, numbers.Real):
        return np.full(count, 1.0 if given is None else given)
    weights = check_array(given, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (count,):
        raise ValueError(f"sample_weight has the shape {weights.shape}, and not ({count},).")
    if not weights.any():
        raise ValueError("sample_weight is zero for all samples, so there is nothing to fit.")
    return weights


def _class_weights(
    given: Any, classes: np.ndarray, labels: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    if given is None:
        return np.ones(len(classes))
    counted = {"sample_weight": weights} if _BALANCES_BY_WEIGHT else {}
    with np.errstate(divide="ignore"):  # a class whose samples have no weight
        found = compute_class_weight(given, classes=classes, y=classes[labels], **counted)
    if not (found >= 0).all():
        raise ValueError(f"class_weight={given} must not be negative.")
    return np.where(np.bincount(labels, weights) > 0, found, 0)
