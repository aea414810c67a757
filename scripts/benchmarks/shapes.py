"""Our LogisticRegression beside scikit-learn's, on generated data of many shapes, on one thread.

    python scripts/benchmarks/shapes.py

Both are stopped within 1e-4 of the least loss. A second pair of times is at their defaults.
"""

import argparse
import itertools
import math
import warnings
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from sklearn import linear_model
from sklearn.preprocessing import normalize
from threadpoolctl import threadpool_limits

from snvrg import estimators

from stopwatch import GAP, coefficients_of, least_loss, median_seconds, objective, stopping_at

SAMPLES, FEATURES, CLASSES = (40, 400, 4000, 50_000), (5, 100, 768, 8192), (2, 10, 100)
ALLOWANCE = 0.02
"""Seconds, which are taken off our time before the ratio."""


def embeddings(y: np.ndarray, features: int, random: np.random.Generator) -> np.ndarray:
    """Correlated float32 features around each class's centre, in rows of a length of about 15."""
    rank = min(features, 256)
    mixing = random.standard_normal((rank, features), np.float32)
    mixing /= np.arange(1, rank + 1, dtype=np.float32)[:, None] ** 0.5
    hidden = random.standard_normal((y.max() + 1, rank), np.float32)[y] * (3 / rank**0.5)
    hidden += random.standard_normal((len(y), rank), np.float32)
    X = random.standard_normal((len(y), features), np.float32)
    X += hidden @ mixing + mixing[0]
    X *= 15 / np.linalg.norm(X[:100], axis=1).mean()
    return X


def counts(y: np.ndarray, features: int, random: np.random.Generator) -> Any:
    """Of words whose frequencies follow Zipf's law. A fifth of them are in a class's own order."""
    shape, chances = (len(y), min(features, 50)), 1 / np.arange(1, features + 1)
    words = random.choice(features, shape, p=chances / chances.sum())
    orders = np.array([random.permutation(features) for _ in range(y.max() + 1)])
    words = np.where(random.random(shape) < 0.2, orders[y[:, None], words], words)
    places = np.indices(shape, np.int32)[0].ravel(), words.ravel().astype(np.int32)
    return scipy.sparse.csr_matrix((np.ones(words.size), places), (len(y), features))


def measured(X: Any, y: np.ndarray, budget: float) -> tuple[float, str]:
    """Our time over scikit-learn's, and the figures behind it."""
    least, seconds, figures = least_loss(X, y), [], []
    for kind in (estimators.LogisticRegression, linear_model.LogisticRegression):
        with stopping_at(least + GAP):
            model, own = median_seconds(partial(kind(tol=0, max_iter=5000).fit, X, y), budget)
        reached = objective(X, y, coefficients_of(model)) <= least + 1.05 * GAP
        model, default = median_seconds(partial(kind().fit, X, y), budget)
        gap = objective(X, y, coefficients_of(model)) - least
        seconds.append(own if reached else math.inf)
        figures.append(f"{own:7.3f}{' ' if reached else '!'}{default:7.3f} {gap:6.0e}")
    ratio = max(0, seconds[0] - ALLOWANCE) / seconds[1]
    return ratio, f"{' | '.join(figures)} | {ratio:5.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--least", type=float, default=0, help="of samples × features × classes")
    parser.add_argument("--most", type=float, default=math.inf, help="of the same")
    parser.add_argument("--budget", type=float, default=0.2, help="seconds of repeats for a time")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print("For ours and scikit-learn's: seconds to the loss (! if missed), and at the defaults")
    ratios = []
    for samples, features, classes in itertools.product(SAMPLES, FEATURES, CLASSES):
        size = samples * features * classes
        if samples < 2 * classes or not arguments.least <= size < arguments.most:
            continue
        y = np.arange(samples) % classes
        for make, unit in itertools.product((embeddings, counts), (False, True)):
            X = make(y, features, np.random.default_rng(0))
            X = normalize(X, copy=False) if unit else X
            with threadpool_limits(1):
                ratio, figures = measured(X, y, arguments.budget)
            ratios.append(ratio)
            name = f"{make.__name__}{', unit' * unit}"
            print(f"{samples:6} × {features:4} × {classes:3} {name:16} {figures}", flush=True)
    over = sum(ratio > 2 for ratio in ratios)
    print(f"{over} of {len(ratios)} ratios are above 2, and the greatest is {max(ratios):.2f}.")


if __name__ == "__main__":
    main()
