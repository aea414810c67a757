"""The estimators' figures in docs/solver-results.md. It needs the extra `benchmark`.

    python scripts/benchmarks/estimators.py seconds|passes|path|scale DATA_DIR LIBSVM_DIR

The machine must be idle. The least losses are kept in --cache.
"""

import argparse
import json
import resource
import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from sklearn import linear_model
from threadpoolctl import threadpool_limits

from snvrg import estimators
from snvrg.estimators.fitting import Fitter, Solution

import probes
from solver_problems import load
from solver_rivals import Fit, Whitened, dense_rivals, fewest_iterations, logistic_rivals
from stopwatch import (
    GAP,
    coefficients_of,
    least_loss,
    median_seconds,
    objective,
    stopping_at,
    timed,
)

PROBLEMS = (*probes.NAMES, "a9a", "w8a", "ijcnn1", "news20")
FAMILIES = ("scikit-learn", "cyanure", "intelex", "rlaopt")
CS = np.logspace(-6, 5, 45)
MANY = 5000
"""Iterations, for a fit that is stopped from outside."""


def ours(X: Any, y: np.ndarray, **settings: Any) -> np.ndarray:
    return coefficients_of(estimators.LogisticRegression(**settings).fit(X, y))


def theirs(X: Any, y: np.ndarray, **settings: Any) -> np.ndarray:
    return coefficients_of(linear_model.LogisticRegression(**settings).fit(X, y))


class Bench:
    """Each table is a method, which gets the name of one problem."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments = arguments

    def seconds(self, name: str) -> None:
        X, y = self._data(name)
        least = self._kept(name, partial(least_loss, X, y))
        print(f"{name}: the least loss is {least:.7f}")

        def show(title: str, fit: Callable[[], np.ndarray]) -> float:
            found, seconds = median_seconds(fit)
            print(f"  {title}: {seconds:.3g} s, {objective(X, y, found) - least:.1e} above")
            return seconds

        with stopping_at(least + GAP):
            show("ours", partial(ours, X, y, tol=0, max_iter=MANY))
            if name in probes.NAMES:
                best = show("whitened L-BFGS", lambda: Whitened(X, y).fit(1, MANY))
            else:
                best = show("scikit-learn's lbfgs", partial(theirs, X, y, tol=0, max_iter=MANY))
        show("ours at its defaults", partial(ours, X, y))
        if "scikit-learn" in self.arguments.rivals:
            show("scikit-learn at its defaults", partial(theirs, X, y))
        for title, fit in self._rivals(X, y):
            growth = 1.5 if "newton" in title else 5  # its iterations grow longer
            iterations, seconds = fewest_iterations(
                fit, lambda found: objective(X, y, found) <= least + GAP, best, growth
            )
            if iterations:
                best = min(best, show(title, partial(fit, iterations)))
            else:
                print(f"  {title}: had not reached it after {seconds:.3g} s")

    def passes(self, name: str) -> None:
        """A whole fit's seconds, over its passes."""
        X, y = self._data(name)
        classes = int(y.max()) + 1
        inputs, weights = torch.from_numpy(X), torch.randn(classes, X.shape[1])

        def products() -> float:
            return median_seconds(lambda: (weights @ inputs.T) @ inputs, budget=1)[1]

        before = products()
        model, seconds = median_seconds(partial(estimators.LogisticRegression().fit, X, y))
        ratio = seconds / model.n_passes_ / statistics.mean([before, products()])
        print(f"{name}: {model.n_passes_:.0f} passes in {seconds:.3g} s, each {ratio:.1f} products")

    def path(self, name: str) -> None:
        """All samples train, and each C is stopped near its own least loss."""
        X, y = self._data(name)
        split, fit = (np.arange(len(y)), np.arange(100)), Fitter.fit

        def our_path(**settings: Any) -> Any:
            model = estimators.LogisticRegressionCV(
                Cs=CS, cv=[split], refit=False, use_legacy_attributes=False, **settings
            )
            return model.fit(X, y).coefs_paths_[0, 0]

        def losses(path: Any) -> list[float]:
            return [objective(X, y, found, C) for found, C in zip(path, CS, strict=True)]

        least = self._kept(f"{name}-path", lambda: losses(our_path(tol=1e-5, max_iter=1000)))
        targets = dict(zip(CS, np.add(least, GAP), strict=True))

        def stopped(fitter: Fitter, C: float, start: np.ndarray | None) -> Solution:
            with stopping_at(targets[C]):
                return fit(fitter, C, start)

        def our_stopped_path() -> Any:
            with patch.object(Fitter, "fit", stopped):
                return our_path(tol=0, max_iter=MANY)

        def whitened_path() -> list[np.ndarray]:
            rival, path = Whitened(X, y), []
            for C in CS:
                with stopping_at(targets[C]):
                    path.append(rival.fit(C, MANY, path[-1] if path else None))
            return path

        ways = {"ours": our_stopped_path, "whitened L-BFGS": whitened_path, "defaults": our_path}
        for title, way in ways.items():
            found, seconds = timed(way)
            gap = np.subtract(losses(found), least).max()
            print(f"{name}, {title}: {seconds:.3g} s, at most {gap:.1e} above")

    def _rivals(self, X: Any, y: np.ndarray) -> Iterator[tuple[str, Fit]]:
        if not self.arguments.rivals:
            return
        families = logistic_rivals(X, y, C=1, fit_intercept=True)
        if isinstance(X, np.ndarray):
            families |= dense_rivals(X, y, C=1)
        for family in self.arguments.rivals:
            for solver, fit in families.get(family, {}).items():
                yield f"{family}'s {solver}", fit

    def _kept(self, name: str, compute: Callable[[], Any]) -> Any:
        if not (path := self.arguments.cache / f"{name}.json").exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(compute()))
        return json.loads(path.read_text())

    def _data(self, name: str) -> tuple[Any, np.ndarray]:
        if name in probes.NAMES:
            return probes.probe(name, self.arguments.data_dir)
        train = load(name, self.arguments.data_dir, self.arguments.libsvm).train
        X = train.inputs.astype(float)
        X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
        return X, train.targets


def at_scale(size: int, classes: int) -> str:
    """512 correlated features around each class's centre, in float32."""
    random = np.random.default_rng(0)
    mixing = np.linalg.qr(random.normal(size=(512, 512)))[0] * np.logspace(0, -1.5, 512)[:, None]
    centres, y = random.normal(size=(classes, 512)) * 0.12, random.integers(classes, size=size)
    X = np.empty((size, 512), np.float32)
    for rows in np.array_split(np.arange(size), size // 1000):
        X[rows] = (random.normal(size=(len(rows), 512)) + centres[y[rows]]) @ mixing
    ours(X[:3000], y[:3000] % 10)
    before = peak_memory()
    model, seconds = timed(partial(estimators.LogisticRegression().fit, X, y))
    passes, more = model.n_passes_, peak_memory() - before
    return (
        f"{size:,} samples, {classes} classes: {seconds:.3g} s, {passes:.0f} passes of "
        f"{seconds / passes:.3g} s, {more:.0f} MB beside the {X.nbytes / 1e6:.0f} MB of X"
    )


def peak_memory() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=("seconds", "passes", "path", "scale"))
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("libsvm", type=Path, help="a folder with a9a, w8a, ijcnn1 and news20")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=["resnet18-10"])
    parser.add_argument("--rivals", nargs="*", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--shape", nargs=2, type=int, default=(1_280_000, 1000), help="for scale")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--cache", type=Path, default=Path("outputs/benchmark_estimators"))
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    warnings.simplefilter("ignore")  # that a fit has not converged
    with threadpool_limits(arguments.threads):
        if arguments.table == "scale":
            print(at_scale(*arguments.shape))
        else:
            for name in arguments.problems:
                getattr(Bench(arguments), arguments.table)(name)


if __name__ == "__main__":
    main()
