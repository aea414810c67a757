"""Is this point a local minimum? The full gradient's norm and the Hessian's least eigenvalue."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from snvrg.compat import tensor_float_32
from snvrg.optim.isolation import evaluation_mode
from snvrg.optim.tracing import uncompiled
from snvrg.optim.vectors import entries, flatten, unflatten

if TYPE_CHECKING:
    from snvrg.objectives.objective import Indices, Objective

_DENSE_UP_TO = 40
"""Dimensions up to which the whole Hessian takes fewer products than Lanczos."""


class Stationarity(NamedTuple):
    """‖∇F(x)‖ and the smallest eigenvalue of ∇²F(x)."""

    grad_norm: float
    min_eigenvalue: float

    def is_local_minimum(self, tolerance: float, curvature_tolerance: float) -> bool:
        """Whether x is an (ε, ε_H)-approximate local minimum, as the paper defines one."""
        return self.grad_norm <= tolerance and self.min_eigenvalue >= -curvature_tolerance


@uncompiled
def check_stationarity(
    objective: "Objective", indices: "Indices | None" = None, accuracy: float = 1e-4
) -> Stationarity:
    """Measure the current point with Lanczos' method, from SciPy.

    It takes some tens to hundreds of Hessian-vector products over all the samples, and leaves
    `objective.gradient_evaluations` as it was. The objective's module is in evaluation mode
    meanwhile, so that dropout is off.

    Args:
        objective: F.
        indices: the samples to use in place of all n. A stream needs them.
        accuracy: of the eigenvalue, as a fraction of the largest in magnitude.

    Examples:
        >>> from snvrg import Objective
        >>> x, scales = torch.zeros(2, requires_grad=True), torch.tensor([1.0, -2.0])
        >>> check_stationarity(Objective([x], lambda _: (scales * x.square()).sum(), size=1))
        Stationarity(grad_norm=0.0, min_eigenvalue=-4.0)
    """
    if indices is None and objective.size is None:
        raise ValueError("A stream has no full gradient. Pass the indices of a sample.")
    samples = np.arange(objective.size or 0) if indices is None else indices
    parameters = objective.parameters

    def product(vector: np.ndarray) -> np.ndarray:
        direction = unflatten(torch.tensor(vector.ravel()), parameters)
        result = entries(objective.hessian_product(samples, direction), parameters)
        return flatten(result).cpu().double().numpy()

    mode = nullcontext() if objective.module is None else evaluation_mode(objective.module)
    with objective.uncounted(), tensor_float_32(False), mode:
        with objective.restoring_buffers():
            gradient = flatten(entries(objective.gradients(samples).current, parameters))
        smallest = _smallest_eigenvalue(product, len(gradient), accuracy)
    return Stationarity(float(gradient.norm()), smallest)


def _smallest_eigenvalue(
    product: Callable[[np.ndarray], np.ndarray], dimension: int, accuracy: float
) -> float:
    from scipy.sparse.linalg import LinearOperator, eigsh

    start = np.random.default_rng(0).standard_normal(dimension)
    first = product(start)
    if not np.isfinite(first).all():
        return float("nan")
    if dimension <= _DENSE_UP_TO or not first.any():
        hessian = [product(axis) for axis in np.eye(dimension)] if first.any() else [[0.0]]
        return float(np.linalg.eigvalsh(np.array(hessian))[0])

    def dominant(shift: float, tolerance: float) -> float:
        shape = (dimension, dimension)
        operator = LinearOperator(shape, lambda v: product(v) - shift * v.ravel(), dtype=np.float64)
        return float(eigsh(operator, 1, v0=start, tol=tolerance, return_eigenvectors=False)[0])

    # ARPACK's accuracy is relative to the eigenvalue, and the one at a minimum is often zero. The
    # shift makes it the largest in magnitude.
    shift = 1.5 * abs(dominant(0.0, 0.1))
    return dominant(shift, accuracy / 2.5) + shift
