"""Other solvers of logistic regression, and the fewest iterations in which one reaches a loss."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import torch
from sklearn.linear_model import LogisticRegression
from torch import Tensor

from stopwatch import timed

Fit = Callable[[int], np.ndarray]


def logistic_rivals(X: Any, y: Any, C: float, fit_intercept: bool) -> dict[str, dict[str, Fit]]:
    """Each maps its iterations to a row of weights for each output, with any intercept last."""
    from cyanure.estimators import Classifier

    common: dict[str, Any] = {"fit_intercept": fit_intercept, "tol": 1e-14, "random_state": 0}
    classes = len(np.unique(y))
    outputs = classes if classes > 2 else 1

    def joined(weights: np.ndarray, model: Any) -> np.ndarray:
        intercepts = [np.ravel(model.intercept_)] if fit_intercept else []
        return np.column_stack([weights.reshape(outputs, -1), *intercepts])

    def of_sklearn(solver: str, iterations: int) -> np.ndarray:
        model = LogisticRegression(C=C, solver=solver, max_iter=iterations, **common)
        if solver == "liblinear" and fit_intercept:  # which it penalises, and so hardly at all
            model.set_params(intercept_scaling=10)
        return joined(model.fit(X, y).coef_, model)

    def of_cyanure(solver: str, iterations: int) -> np.ndarray:
        model = Classifier(
            "logistic" if classes == 2 else "multiclass-logistic",
            lambda_1=1 / (C * len(y)),
            solver=solver,
            max_iter=iterations,
            duality_gap_interval=iterations,
            verbose=False,
            n_threads=1,
            **common,
        )
        return joined(model.fit(X, y).coef_.T, model)

    names = ["newton-cg", "lbfgs"] if isinstance(X, np.ndarray) else ["lbfgs", "newton-cg"]
    names += ["newton-cholesky"] * (outputs * X.shape[1] < 10_000)
    names += ["sag", "saga", *["liblinear"] * (classes == 2)]
    return {
        "scikit-learn": {name: partial(of_sklearn, name) for name in names},
        "cyanure": {name: partial(of_cyanure, name) for name in ("qning-miso", "catalyst-miso")},
    }


def dense_rivals(X: np.ndarray, y: np.ndarray, C: float) -> dict[str, dict[str, Fit]]:
    """Further ones, for dense features of three or more classes and a free intercept."""
    from sklearnex.linear_model import LogisticRegression as Accelerated

    def of_intelex(iterations: int) -> np.ndarray:
        model = Accelerated(C=C, tol=1e-14, max_iter=iterations).fit(X, y)
        return np.column_stack([model.coef_, model.intercept_])

    return {
        "intelex": {"lbfgs": of_intelex},
        "rlaopt": {base: partial(_sapphire, X, y, C, base) for base in ("saga", "svrg")},
    }


class Whitened:
    """SciPy's L-BFGS, in coordinates in which the Hessian at the start is about the identity."""

    def __init__(self, X: np.ndarray, y: np.ndarray) -> None:
        self._X, self._y = torch.from_numpy(X), torch.from_numpy(y).long()[None]
        self._classes, self._centre = int(y.max()) + 1, self._X.mean(0)
        some = self._X[:: max(1, len(X) // 4096)]
        self._variances, self._axes = torch.linalg.eigh(some.T.cov().double())

    def fit(self, C: float, iterations: int, start: np.ndarray | None = None) -> np.ndarray:
        X, y, classes, centre = self._X, self._y, self._classes, self._centre
        decay, stretch = 1 / (C * len(X)), (2 * classes) ** 0.5
        roots = (self._variances.clamp(min=0) / stretch**2 + decay).sqrt()
        basis = (self._axes / roots).to(X)

        def coefficients(point: np.ndarray) -> tuple[Tensor, Tensor]:
            rows = torch.from_numpy(point).to(X).view(classes, -1)
            weights = rows[:, :-1] @ basis.T
            return weights, rows[:, -1] * stretch - weights @ centre

        def loss_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
            weights, intercepts = coefficients(point)
            logs = torch.addmm(intercepts[:, None], weights, X.T).log_softmax(0)
            loss = decay / 2 * weights.square().sum() - logs.gather(0, y).double().mean()
            errors = logs.clamp_(min=-36).exp_()  # tiny numbers would slow the product
            errors.scatter_add_(0, y, -torch.ones_like(errors[:1])).div_(len(X))
            sums = errors.sum(1, keepdim=True)
            of_weights = (errors @ X - sums * centre + decay * weights) @ basis
            gradient = torch.cat([of_weights, stretch * sums], 1)
            return float(loss), gradient.double().flatten().numpy()

        first = torch.zeros(classes, X.shape[1] + 1, dtype=torch.float64)
        if start is not None:
            given = torch.from_numpy(start).double()
            first[:, :-1] = given[:, :-1] @ self._axes * roots
            first[:, -1] = (given[:, -1] + given[:, :-1] @ centre.double()) / stretch
        options = {"ftol": 0, "gtol": 0, "maxcor": 20, "maxiter": iterations}
        found = scipy.optimize.minimize(
            loss_and_gradient, first.flatten().numpy(), jac=True, method="L-BFGS-B", options=options
        )
        return np.column_stack(coefficients(found.x))


def _sapphire(X: np.ndarray, y: np.ndarray, C: float, base: str, epochs: int) -> np.ndarray:
    """With the library's own step size and preconditioner, and the batches of its example."""
    from rlaopt import atoms, data, expression, solvers

    torch.manual_seed(0)
    loader = data.DataLoader(data.Dataset(torch.from_numpy(X), torch.from_numpy(y).long()), 256)
    beta = expression.Variable((X.shape[1], int(y.max()) + 1), name="beta")
    loss = atoms.MultinomialRegression(beta, loader) + atoms.SumSquares(beta) * (0.5 / C / len(y))
    solver = solvers.Sapphire(loss, solvers.SapphireConfig(base_method=base))
    values = loss.variable_values
    state = solver.init_state(values)
    for _ in range(epochs * len(loader)):
        values, state = solver.step(values, state)
    (intercepts,) = (value for name, value in values.items() if name != "beta")
    return np.column_stack([values["beta"].detach().T, intercepts.detach()])


def fewest_iterations(
    fit: Fit, reaches: Callable[[np.ndarray], bool], limit: float, growth: float
) -> tuple[int | None, float]:
    """To a tenth, with their seconds. `None` if a miss outlasts `limit`, or no more would help."""
    few, enough, seconds, count = 0, math.inf, 0.0, 1
    while enough - few > max(1, few / 10):
        weights, spent = timed(partial(fit, count))
        if reaches(weights):
            enough, seconds = count, spent
        elif spent > limit or count > 10_000:
            return None, spent
        else:
            few = count
        grown = math.ceil(few * min(growth, 1.2 * limit / spent))
        count = grown if math.isinf(enough) else (few + int(enough)) // 2
    return int(enough), seconds
