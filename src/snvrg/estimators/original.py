"""What the estimators leave to the scikit-learn classes that they extend."""

import copy
import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import scipy.sparse
import sklearn

Method = TypeVar("Method", bound=Callable[..., Any])


def with_arguments_of(original: type) -> Callable[[Method], Method]:
    """For an `__init__` that hands on its other arguments. scikit-learn reads its signature."""

    def decorate(init: Method) -> Method:
        parameters = dict(inspect.signature(original.__init__).parameters)  # type: ignore[misc]
        for name, own in inspect.signature(init).parameters.items():
            if own.kind is own.KEYWORD_ONLY:
                parameters.setdefault(name, own)
        init.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
        return init

    return decorate


def is_beyond_our_solver(estimator: Any, X: Any, y: Any, sample_weight: Any) -> bool:
    is_an_array_of_another_kind = hasattr(X, "__dlpack__") and not isinstance(X, np.ndarray)
    return bool(
        _has_l1(estimator)
        or getattr(estimator, "multi_class", "auto") not in ("auto", "deprecated")
        or (estimator.solver == "liblinear" and y is not None and len(np.unique(y)) > 2)
        or (sample_weight is not None and _has_a_negative(sample_weight))
        or getattr(estimator, "_skl_callbacks", None)
        or (sklearn.get_config()["array_api_dispatch"] and is_an_array_of_another_kind)
    )


def fit_as(original: Any, estimator: Any, *data: Any, **params: Any) -> None:
    """Fit it by the `original` class's own method."""
    vars(estimator).pop("n_passes_", None)
    twin = _twin(estimator)
    original.fit(twin, *data, **params)
    vars(estimator).update({name: value for name, value in vars(twin).items() if name[-1] == "_"})


def check_settings_as(original: Any, estimator: Any, **params: Any) -> None:
    """With the errors and warnings of the `original` class, whose `fit` gives them first."""
    with suppress(_DataWasRead):
        original.fit(_twin(estimator), _NoData(), _NoData(), **params)


class _DataWasRead(Exception):
    pass


class _NoData:
    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise _DataWasRead


def _twin(estimator: Any) -> Any:
    """A copy, in which solver="auto" has become one of scikit-learn's that suits the rest."""
    twin = copy.copy(estimator)
    if twin.solver == "auto":
        twin.solver = "liblinear" if twin.dual else "lbfgs"
        if _has_l1(twin) or twin.penalty == "elasticnet":
            twin.solver = "saga"
    return twin


def _has_l1(estimator: Any) -> bool:
    ratios: Any = getattr(estimator, "l1_ratios", getattr(estimator, "l1_ratio", None))
    has_ratio = not isinstance(ratios, str) and bool(np.any(ratios))  # "warn" is no value
    return has_ratio or np.size(ratios) > 1 or estimator.penalty == "l1"


def _has_a_negative(weights: Any) -> bool:
    return not scipy.sparse.issparse(weights) and bool((np.asarray(weights, float) < 0).any())
