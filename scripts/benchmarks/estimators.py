"""The figures of docs/solver-results.md, on one thread. It needs the extra `benchmark`.

    python scripts/benchmarks/estimators.py seconds|passes|path|scale DATA_DIR LIBSVM_DIR

`seconds` first finds each solver's fewest iterations, which are kept in --cache. It then times
them, which needs an idle machine.
"""

import argparse
import json
import resource
import statistics
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.special
import torch
from sklearn import linear_model, model_selection
from threadpoolctl import threadpool_limits
from torch.nn import functional

import snvrg
from snvrg import estimators
from snvrg.data.cifar10 import CIFAR10

from solver_problems import load
from solver_rivals import fewest_iterations, logistic_rivals, timed

GAP = 1e-4
PROBLEMS = ("probe", "standardised", "a9a", "w8a", "ijcnn1", "news20")


def probe(data_dir: Path) -> tuple[np.ndarray, np.ndarray]:
    """512 features of each CIFAR-10 image: 128 random filters, pooled over its four quarters."""
    train = CIFAR10(download=False).load(data_dir, 0).train
    torch.manual_seed(0)
    filters = torch.randn(128, 3, 6, 6)
    filters = functional.normalize((filters - filters.mean((1, 2, 3), True)).flatten(1))
    images = torch.tensor(train.inputs).permute(0, 3, 1, 2).split(500)
    maps = (functional.conv2d(each / 255, filters.view(-1, 3, 6, 6), stride=2) for each in images)
    X = torch.cat([functional.adaptive_avg_pool2d(each.relu(), 2).flatten(1) for each in maps])
    return (X / X.std()).numpy(), train.targets


def objective(X: Any, y: np.ndarray, coefficients: np.ndarray, C: float = 1) -> float:
    """In float64, for coefficients whose last column is the intercept."""
    weights = coefficients[:, :-1].astype(float)
    scores = X @ weights.T + coefficients[:, -1]
    scores = np.column_stack([0 * scores, scores]) if len(weights) == 1 else scores
    logs = scipy.special.log_softmax(scores, 1)[np.arange(len(y)), y]
    return float(np.square(weights).sum() / (2 * C * len(y)) - logs.mean())


def ours(
    X: Any, y: np.ndarray, iterations: int = 100, tol: float = 1e-14, C: float = 1
) -> np.ndarray:
    model = estimators.LogisticRegression(C=C, tol=tol, max_iter=iterations).fit(X, y)
    return np.column_stack([model.coef_, model.intercept_])


def median_seconds(function: Callable[[], object], budget: float = 10) -> float:
    times = [timed(function)[1]]
    while len(times) < 9 and sum(times) < budget:
        times.append(timed(function)[1])
    return statistics.median(times)


class Bench:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments, self.data = arguments, cache(self._data)

    def kept(self, name: str, compute: Callable[[], Any]) -> Any:
        if not (path := self.arguments.cache / f"{name}.json").exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(compute()))
        return json.loads(path.read_text())

    def seconds(self, names: Iterable[str]) -> None:
        for name in names:
            X, y = self.data(name)
            least = self.kept(name, partial(self._least, X, y))
            print(f"\n{name}: the least loss is {least:.7f}")

            def reaches(found: np.ndarray, X: Any = X, y: Any = y, least: float = least) -> bool:
                return objective(X, y, found) <= least + GAP

            families = logistic_rivals(X, y, C=1, fit_intercept=True)
            for family, fits in (families | {"snvrg": {"auto": partial(ours, X, y)}}).items():
                limit = self.arguments.limit
                for solver, fit in fits.items():
                    growth = 1.5 if "newton" in solver else 5  # its iterations grow longer
                    search = partial(fewest_iterations, fit, reaches, limit, growth)
                    iterations, seconds = self.kept(f"{name}-{family}-{solver}", search)
                    if iterations and seconds < 1.5 * limit and not self.arguments.no_timing:
                        seconds = median_seconds(partial(fit, iterations))
                    shown = f"{seconds:.3g} s, {iterations} iterations"
                    print(f"  {family} {solver}:", shown if iterations else f"over {seconds:.3g} s")
                    limit = min(limit, max(0.5, 1.2 * seconds)) if iterations else limit
            gap = objective(X, y, (default := partial(ours, X, y, tol=1e-4))()) - least
            print(f"  snvrg at its defaults: {median_seconds(default):.3g} s, {gap:.0e} above")

    def passes(self, _: Iterable[str]) -> None:
        """A whole fit's seconds, over its passes."""
        X, y = self.data("probe")
        inputs, labels, factors = torch.tensor(X), torch.tensor(y), torch.randn(len(y), 10)
        weights = torch.randn(10, X.shape[1])

        def products() -> float:
            return median_seconds(lambda: (inputs @ weights.T, factors.T @ inputs))

        def with_estimator() -> float:
            return estimators.LogisticRegression().fit(X, y).n_passes_

        def with_minimize() -> float:
            torch.manual_seed(0)
            layer = torch.nn.Linear(X.shape[1], 10)

            def losses(i: torch.Tensor) -> torch.Tensor:
                return functional.cross_entropy(layer(inputs[i]), labels[i], reduction="none")

            decay = {"weight": 1 / len(y)}
            return snvrg.minimize(layer, losses, len(y), weight_decay=decay, tolerance=3e-4).passes

        for title, fit in (("estimator", with_estimator), ("minimize", with_minimize)) * 3:
            before, (passes, seconds), after = products(), timed(fit), products()
            ratio = seconds / passes / statistics.mean([before, after])
            print(
                f"{title}: {passes:.0f} passes in {seconds:.2f} s, each {ratio:.1f} × the products"
            )

    def path(self, _: Iterable[str]) -> None:
        """Ten values of C on the first of five folds, and otherwise at the defaults."""
        X, y = self.data("probe")
        paths, split = {}, next(model_selection.StratifiedKFold().split(X, y))
        for solver in ("auto", "lbfgs", "newton-cg"):
            kind = (estimators if solver == "auto" else linear_model).LogisticRegressionCV
            model, seconds = timed(partial(kind(cv=[split], refit=False, solver=solver).fit, X, y))
            paths[solver] = np.stack(list(model.coefs_paths_.values()), 2)[0]
            best, C = model.scores_[0].mean(0).max(), model.C_[0]
            print(f"{solver}: {seconds:.3g} s, accuracy {best:.2%} at C = {C:.3g}")
        X, y = X[split[0]].astype(float), y[split[0]]
        tight = estimators.LogisticRegression(tol=1e-6, max_iter=300, warm_start=True)
        for number, C in enumerate(model.Cs_):
            tight.set_params(C=C).fit(X, y)
            least = objective(X, y, np.column_stack([tight.coef_, tight.intercept_]), C)
            gaps = (f"{k} {objective(X, y, v[number], C) - least:.0e}" for k, v in paths.items())
            print(f"At C = {C:.3g}, above the least loss:", *gaps, flush=True)

    def scale(self, _: Iterable[str]) -> None:
        for size, classes in ((50_000, 10), (500_000, 10), (50_000, 1000)):
            with ProcessPoolExecutor(1) as pool:
                print(pool.submit(at_scale, size, classes).result(), flush=True)

    def _data(self, name: str) -> tuple[Any, np.ndarray]:
        if name == "probe":
            return probe(self.arguments.data_dir)
        if name == "standardised":
            X, y = self.data("probe")
            return (X - X.mean(0)) / X.std(0), y
        train = load(name, self.arguments.data_dir, self.arguments.libsvm).train
        X = train.inputs.astype(float)
        X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
        return X, train.targets

    def _least(self, X: Any, y: np.ndarray) -> float:
        return objective(X, y, ours(X.astype(float), y, 300, tol=1e-6))


def at_scale(size: int, classes: int) -> str:
    """512 correlated features around each class's centre, in float32."""
    random = np.random.default_rng(0)
    mixing = np.linalg.qr(random.normal(size=(512, 512)))[0] * np.logspace(0, -1.5, 512)[:, None]
    centres, y = random.normal(size=(classes, 512)) * 0.12, random.integers(classes, size=size)
    X = np.empty((size, 512), np.float32)
    for rows in np.array_split(np.arange(size), size // 1000):
        X[rows] = (random.normal(size=(len(rows), 512)) + centres[y[rows]]) @ mixing
    ours(X[:3000], y[:3000] % 10, 3)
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
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--limit", type=float, default=150, help="a rival's longest fit, in s")
    parser.add_argument("--no-timing", action="store_true", help="only find the iterations")
    parser.add_argument("--cache", type=Path, default=Path("outputs/benchmark_estimators"))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")  # that a fit has not converged
    with threadpool_limits(1):
        getattr(Bench(arguments), arguments.table)(arguments.problems)


if __name__ == "__main__":
    main()
