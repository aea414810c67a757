"""Logistic regression whose C is chosen by cross-validation."""

import copy
import inspect
import numbers
from typing import Any

import numpy as np
import sklearn
from sklearn import linear_model
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import process_routing
from sklearn.utils.parallel import Parallel, delayed

from snvrg.estimators import original
from snvrg.estimators.fitting import Fitter, Solution, warn_of_failures
from snvrg.estimators.inputs import TrainingSet, sample_weights, training_set
from snvrg.estimators.logistic import LogisticRegression


class LogisticRegressionCV(linear_model.LogisticRegressionCV, LogisticRegression):
    """A subclass of scikit-learn's `LogisticRegressionCV`, with all its arguments and attributes.

    Each fold goes from the smallest C to the largest. `device` is as in `LogisticRegression`.

    Examples:
        >>> from sklearn.datasets import load_iris
        >>> X, y = load_iris(return_X_y=True)
        >>> model = LogisticRegressionCV(
        ...     Cs=[0.01, 10], l1_ratios=[0], scoring="accuracy", use_legacy_attributes=False
        ... ).fit(X, y)
        >>> model.C_, model.scores_.mean(0).round(2).tolist()
        (10.0, [[0.86, 0.97]])
    """

    @original.with_arguments_of(linear_model.LogisticRegressionCV)
    def __init__(
        self, *, use_legacy_attributes: Any = "warn", device: Any = None, **settings: Any
    ) -> None:
        super().__init__(**settings)
        self.use_legacy_attributes = use_legacy_attributes  # scikit-learn has it from 1.8 on
        self.device = device

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, **params: Any
    ) -> "LogisticRegressionCV":
        """With scikit-learn's metadata routing, `params` go to the splitter and the scorer."""
        if original.is_beyond_our_solver(self, X, y, sample_weight):
            original.fit_as(linear_model.LogisticRegressionCV, self, X, y, sample_weight, **params)
            return self
        original.check_settings_as(linear_model.LogisticRegressionCV, self, **params)
        self.Cs_ = self._values_of_c()
        data, seed = training_set(self, X, y, sample_weight), self._seed()
        if sample_weight is not None:
            sample_weight = sample_weights(sample_weight, len(data.labels))
        for_splitter, for_scorer = self._routed(sample_weight, params)
        y = data.classes[data.labels]
        splits = check_cv(self.cv, y, classifier=True).split(data.matrix, y, **for_splitter)
        worker = copy.copy(self).set_params(cv=None)  # which may be a generator
        folds = Parallel(self.n_jobs)(
            delayed(worker._fold)(data, split, seed, for_scorer) for split in splits
        )
        solutions, scores = [each[0] for each in folds], np.array([each[1] for each in folds])
        paths = np.array([[each.coefficients for each in fold] for fold in solutions])
        fits = [pair for fold in solutions for pair in zip(self.Cs_, fold, strict=True)]
        scored = ~np.isnan(scores).any(1)  # the scorer has warned of the other folds
        if not scored.any():
            raise ValueError(f"scoring={self.scoring!r} is NaN on all folds, so no C is best.")
        if self.refit:
            best = scores[scored].sum(0).argmax()
            C = self.Cs_[best]
            fitter = Fitter(self, data, np.arange(len(y)), seed)
            last = fitter.fit(C, paths[:, best].mean(0))
            fits.append((C, last))
            self._adopt(data, last.coefficients)
        else:
            best = scores[scored].argmax(1)
            C = self.Cs_[best].mean()
            self._adopt(data, paths[np.flatnonzero(scored), best].mean(0))
        counts = np.array([[each.iterations for each in fold] for fold in solutions], np.int32)
        self._describe(float(C), paths, scores, counts)
        warn_of_failures(fits)
        return self

    def _routed(self, sample_weight: Any, params: dict[str, Any]) -> tuple[Any, Any]:
        """What the splitter gets, and what the scorer gets."""
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        if sklearn.get_config()["enable_metadata_routing"] and (weights or params):
            routed = process_routing(self, "fit", **weights, **params)
            return routed.splitter.get("split", {}), routed.scorer.score
        return {}, weights

    def _values_of_c(self) -> np.ndarray:
        if isinstance(self.Cs, numbers.Integral):
            return np.logspace(-4, 4, int(self.Cs))
        values = np.array(self.Cs, float)
        if values.ndim != 1 or not (len(values) and (values > 0).all()):
            raise ValueError(f"Cs must be a count, or a list of numbers above 0, not {self.Cs!r}.")
        return values

    def _fold(
        self, data: TrainingSet, split: Any, seed: int, for_scorer: dict[str, Any]
    ) -> tuple[list[Solution], list[float]]:
        train, test = (np.arange(len(data.labels))[np.asarray(each)] for each in split)
        solutions = Fitter(self, data, train, seed).path(self.Cs_)
        X, y = data.matrix[test], data.classes[data.labels[test]]
        given = {
            name: np.asarray(value)[test] if np.shape(value)[:1] == data.labels.shape else value
            for name, value in for_scorer.items()
        }
        scorer = _for_these_classes(self._get_scorer(), data.classes)
        model, scores = LogisticRegression(), []
        for C, solution in zip(self.Cs_, solutions, strict=True):
            model.set_params(C=C)._adopt(data, solution.coefficients)
            scores.append(scorer(model, X, y, **given))
        return solutions, scores

    def _describe(self, C: float, paths: Any, scores: Any, counts: Any) -> None:
        has_ratios = np.ndim(self.l1_ratios) > 0
        self.l1_ratios_ = np.array(self.l1_ratios if has_ratios else [None])
        self.C_: Any = C
        self.l1_ratio_: Any = 0.0
        self.coefs_paths_, self.scores_, self.n_iter_ = (
            each[:, None] for each in (paths, scores, counts)
        )
        if self.use_legacy_attributes:
            if has_ratios:
                paths, scores, counts = (each[:, :, None] for each in (paths, scores, counts))
            names = self.classes_[-len(self.coef_) :]
            self.C_ = np.full(len(names), C)
            self.l1_ratio_ = np.full(len(names), self.l1_ratios_[0])
            self.coefs_paths_ = dict(zip(names, np.moveaxis(paths, -2, 0), strict=True))
            self.scores_, self.n_iter_ = {name: scores.copy() for name in names}, counts[None]


def _for_these_classes(scorer: Any, classes: np.ndarray) -> Any:
    """A fold may lack a class, and the second of two need not be called 1."""
    if not hasattr(scorer, "_score_func"):  # the user's own function
        return scorer
    taken = inspect.signature(scorer._score_func).parameters
    known = {"labels": classes}
    if len(classes) == 2 and ("labels" in taken or 1 not in classes.tolist()):
        known["pos_label"] = classes[1]
    own = copy.copy(scorer)
    own._kwargs = {key: value for key, value in known.items() if key in taken} | scorer._kwargs
    return own
