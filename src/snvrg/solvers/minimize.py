"""One call that solves a finite sum."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Literal

from torch import Tensor, nn

from snvrg.objectives.objective import of_losses
from snvrg.optim.checks import whole
from snvrg.solvers.auto import Auto
from snvrg.solvers.lbfgs import LBFGS
from snvrg.solvers.solver import REASONS, Record, Status


@dataclass(frozen=True)
class Result:
    """How `minimize` ended. The loss and the gradient are those of all samples, at the result.

    Attributes:
        status: "converged", "budget", "stalled" or "non_finite". `message` says it in words.
        gradient_evaluations: the samples that went through `losses`, for whatever purpose.
        history: a `Record` for each point at which all samples were evaluated and the loss fell.
    """

    status: Status
    message: str
    loss: float
    grad_norm: float
    gradient_evaluations: int
    passes: float
    history: list[Record] = field(repr=False)


def minimize(
    model: nn.Module | Iterable[Tensor],
    losses: Callable[[Tensor], Tensor],
    size: int,
    *,
    method: Literal["auto", "lbfgs"] = "auto",
    weight_decay: float = 0.0,
    tolerance: float = 1e-6,
    max_passes: float = 100,
    seed: int = 0,
    chunk_size: int = 2048,
) -> Result:
    """Minimise the mean of the samples' losses plus weight_decay/2·‖x‖², in place, with no tuning.

    The model is evaluated in evaluation mode. To rounding, it never ends above its starting loss,
    not even if `losses` raises.

    Args:
        model: a module, or the parameters x. A module's `nn.Linear` layers converge much faster.
        losses: maps a tensor of indices, which may repeat, to one loss for each.
        size: the number of samples, n.
        method: variance reduction, or L-BFGS on all samples, which needs SciPy.
        weight_decay: on all trained parameters, biases included.
        tolerance: it has converged when the full gradient's norm is at most this.
        max_passes: the budget, in multiples of n samples.
        seed: of the batches.
        chunk_size: the most samples that `losses` gets at once.

    Example:
        >>> import torch
        >>> x = torch.linspace(0, 1, 1000, dtype=torch.float64)[:, None]
        >>> line = nn.Linear(1, 1).double()
        >>> result = minimize(line, lambda i: (line(x[i]) - (3 * x[i] + 2)).square(), size=1000)
        >>> result.status, round(line.weight.item(), 4), round(line.bias.item(), 4)
        ('converged', 3.0, 2.0)
    """
    if not max_passes >= 1:
        raise ValueError(f"max_passes must be at least 1, not {max_passes!r}.")
    if method not in ("auto", "lbfgs"):
        raise ValueError(f'method must be "auto" or "lbfgs", not {method!r}.')
    objective = of_losses(model, losses, size, chunk_size)
    arguments = objective, weight_decay, tolerance, whole("seed", seed, least=0)
    solver = Auto(*arguments) if method == "auto" else LBFGS(*arguments)
    try:
        solver.solve(max_passes * solver.size)
    except BaseException:
        solver.fall_back()
        raise
    best, status, cost = solver.best, solver.status or "budget", objective.gradient_evaluations
    loss, norm = (best.loss, best.grad_norm) if best else (math.nan, math.nan)
    return Result(status, REASONS[status], loss, norm, cost, solver.passes, solver.history)
