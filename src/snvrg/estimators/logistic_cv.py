"""Logistic regression whose C is chosen by cross-validation."""

import copy
import inspect
import numbers
from typing import Any

import numpy as np
import sklearn
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils import metadata_routing as routing
from sklearn.utils.parallel import Parallel, delayed

from snvrg.estimators.base import LogisticModel, checked_c, sample_weights, warn_of_failures
from snvrg.estimators.fitting import Fitter, Solution, TrainingSet
from snvrg.estimators.logistic import LogisticRegression


class LogisticRegressionCV(LogisticModel):
    """scikit-learn's `LogisticRegressionCV`. Each fold goes from the smallest C to the largest.

    The arguments that are not listed here are those of `LogisticRegression`.

    Args:
        Cs: the values of C, or how many to spread between 1e-4 and 1e4.
        l1_ratios: `None`, or only zeros.
        cv: a number of stratified folds (5), a splitter, or pairs of indices.
        scoring: a scorer or its name. The default is the accuracy.
        n_jobs: how many folds are fitted at once, each in a process.
        refit: whether to fit all samples with the best C. Otherwise the result is the mean of each
            fold's best fit.
        use_legacy_attributes: whether the attributes have their shapes of scikit-learn 1.9, most of
            them once for each class. The shapes below are those without it.

    Attributes:
        C_: the chosen value, among the `Cs_`.
        scores_, n_iter_: as (fold, 1, C).
        coefs_paths_: as (fold, 1, C, class, feature), with any intercept as the last feature.

    Examples:
        >>> from sklearn.datasets import load_iris
        >>> X, y = load_iris(return_X_y=True)
        >>> model = LogisticRegressionCV(Cs=[0.01, 10], use_legacy_attributes=False).fit(X, y)
        >>> model.C_, model.scores_.mean(0).round(2).tolist()
        (10.0, [[0.86, 0.97]])
    """

    def __init__(
        self,
        *,
        Cs: Any = 10,
        l1_ratios: Any = None,
        fit_intercept: bool = True,
        cv: Any = None,
        dual: bool = False,
        penalty: str = "l2",
        scoring: Any = None,
        solver: str = "auto",
        tol: float = 1e-4,
        max_iter: int = 100,
        class_weight: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        refit: bool = True,
        intercept_scaling: float = 1.0,
        random_state: Any = None,
        use_legacy_attributes: bool = True,
        device: Any = None,
    ) -> None:
        self.Cs, self.l1_ratios, self.cv, self.scoring = Cs, l1_ratios, cv, scoring
        self.penalty, self.dual, self.solver, self.refit = penalty, dual, solver, refit
        self.fit_intercept, self.intercept_scaling = fit_intercept, intercept_scaling
        self.class_weight, self.random_state, self.device = class_weight, random_state, device
        self.tol, self.max_iter, self.verbose, self.n_jobs = tol, max_iter, verbose, n_jobs
        self.use_legacy_attributes = use_legacy_attributes

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, **params: Any
    ) -> "LogisticRegressionCV":
        """With scikit-learn's metadata routing, `params` go to the splitter and the scorer."""
        self._check_settings(self.l1_ratios)
        self.Cs_ = self._values_of_c()
        data, seed = self._training_set(X, y, sample_weight), self._seed()
        if sample_weight is not None:
            sample_weight = sample_weights(sample_weight, len(data.labels))
        for_splitter, for_scorer = self._routed("fit", sample_weight, params)
        y = self.classes_[data.labels]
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
            self._adopt(last.coefficients)
        else:
            best = scores[scored].argmax(1)
            C = self.Cs_[best].mean()
            self._adopt(paths[np.flatnonzero(scored), best].mean(0))
        counts = np.array([[each.iterations for each in fold] for fold in solutions], np.int32)
        self._describe(float(C), paths, scores, counts)
        warn_of_failures(fits)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> float:
        """By `scoring`."""
        return self._scorer()(self, X, y, **self._routed("score", sample_weight, params)[1])

    def get_metadata_routing(self) -> Any:
        splitting = routing.MethodMapping().add(caller="fit", callee="split")
        scoring = routing.MethodMapping().add(caller="fit", callee="score")
        router = routing.MetadataRouter(owner=type(self).__name__).add_self_request(self)
        router.add(splitter=self.cv, method_mapping=splitting)
        scoring.add(caller="score", callee="score")
        return router.add(scorer=self._scorer(), method_mapping=scoring)

    def _scorer(self) -> Any:
        return get_scorer("accuracy" if self.scoring in (None, "warn") else self.scoring)

    def _routed(self, method: str, sample_weight: Any, params: dict[str, Any]) -> tuple[Any, Any]:
        """What the splitter gets, and what the scorer gets."""
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        if sklearn.get_config()["enable_metadata_routing"] and (weights or params):
            routed = routing.process_routing(self, method, **weights, **params)
            return routed.splitter.get("split", {}), routed.scorer.score
        if params:
            raise ValueError(
                f"{method} takes {', '.join(params)} only after "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        return {}, weights

    def _values_of_c(self) -> np.ndarray:
        if self.penalty is None:
            raise ValueError("With penalty=None there is no C to choose. Use LogisticRegression.")
        Cs: Any = self.Cs
        values = np.logspace(-4, 4, max(0, int(Cs))) if isinstance(Cs, numbers.Integral) else Cs
        if np.ndim(values) != 1 or not len(values):
            raise ValueError(f"Cs must be a number of values, or a list of them, not {Cs!r}.")
        return np.array([checked_c(C) for C in values])

    def _fold(
        self, data: TrainingSet, split: Any, seed: int, for_scorer: dict[str, Any]
    ) -> tuple[list[Solution], list[float]]:
        train, test = (np.arange(len(data.labels))[np.asarray(each)] for each in split)
        solutions = Fitter(self, data, train, seed).path(self.Cs_)
        X, y, scorer = data.matrix[test], self.classes_[data.labels[test]], self._scorer()
        given = {
            name: np.asarray(value)[test] if np.shape(value)[:1] == data.labels.shape else value
            for name, value in for_scorer.items()
        }
        if isinstance(self.scoring, str):
            scorer = _for_these_classes(scorer, self.classes_)
        model, scores = LogisticRegression(), []
        model.classes_, model.n_features_in_ = self.classes_, self.n_features_in_
        for model.C, solution in zip(self.Cs_, solutions, strict=True):
            model._adopt(solution.coefficients)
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
    taken = inspect.signature(scorer._score_func).parameters
    lacks_one = len(classes) == 2 and ("labels" in taken or 1 not in classes.tolist())
    known = {"labels": classes} | ({"pos_label": classes[1]} if lacks_one else {})
    scorer._kwargs |= {k: v for k, v in known.items() if k in taken and k not in scorer._kwargs}
    return scorer
