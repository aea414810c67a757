"""One call that solves a finite sum."""

import math
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor, nn
from tqdm import tqdm

from snvrg.objectives.objective import of_losses
from snvrg.objectives.per_sample.layout import FlatLayout
from snvrg.optim.checks import non_negative, whole
from snvrg.solvers.chain import SolverChain
from snvrg.solvers.stopping import Record, Status, StoppingRule, Tolerances, message

BAR = "{percentage:3.0f}%|{bar}| {n:.1f} of at most {total:g} passes{postfix} [{elapsed}]"


class ConvergenceWarning(UserWarning):
    """`minimize` has not reached a solution.

    Examples:
        >>> import torch
        >>> x = torch.zeros(1, requires_grad=True)
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     result = minimize([x], lambda i: (x - 5).cosh().expand(len(i)), 1, max_passes=2)
        >>> result.success, caught[0].category.__name__
        (False, 'ConvergenceWarning')
    """


@dataclass(frozen=True)
class Result:
    """How `minimize` ended. The loss and the gradient are those of all samples, at the result.

    Attributes:
        status: why it stopped: "converged", "budget", "stalled", "non_finite", "no_minimum" or
            "stopped". `message` says it in words.
        success: whether no more is to gain, within the tolerance or as far as the dtype allows.
        gradient_evaluations: the samples that went through `losses`, for whatever purpose.
        history: a `Record` for each point at which all samples were evaluated and the loss fell.

    Examples:
        The mean of (x - i)² over i = 0, 1, 2 is least at x = 1, where it is 2/3:

        >>> import torch
        >>> x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
        >>> result = minimize([x], lambda i: (x - i).square(), size=3)
        >>> result.success, round(result.loss, 4), round(result.history[0].loss, 4)
        (True, 0.6667, 1.6667)
    """

    status: Status
    message: str
    loss: float
    grad_norm: float
    gradient_evaluations: int
    passes: float
    history: list[Record] = field(repr=False)
    success: bool


@torch.inference_mode(False)
def minimize(
    model: nn.Module | Iterable[Tensor],
    losses: Callable[[Tensor], Tensor],
    size: int,
    *,
    method: Literal["auto", "lbfgs"] = "auto",
    weight_decay: float | Mapping[Any, float] = 0.0,
    tolerance: float | None = None,
    max_passes: float = 100,
    seed: int = 0,
    chunk_size: int = 2048,
    callback: Callable[[Record], object] | None = None,
    progress: bool | Literal["auto"] = "auto",
) -> Result:
    """Minimise the mean of the samples' losses plus weight_decay/2·‖x‖², in place, with no tuning.

    The model is evaluated in evaluation mode. To rounding, it never ends above its starting loss,
    not even if `losses` raises. If it fails, it gives a `ConvergenceWarning` with the cause.

    Args:
        model: a module, or the parameters x. Above 320, `nn.Linear` layers converge much faster.
        losses: maps a tensor of indices, which may repeat, to one loss for each.
        size: the number of samples, n.
        method: "auto" is variance reduction, or on few parameters Newton's method. "lbfgs" is
            L-BFGS on all samples, which needs SciPy.
        weight_decay: one value for all trained parameters, biases included, or a dict from
            parameters, or their names, to their own. Those that it leaves out get none.
        tolerance: it has converged when the full gradient's norm is at most this. The default
            test is never looser than 1e-6, and follows the loss's units.
        max_passes: the budget, in multiples of n samples.
        seed: of the batches.
        chunk_size: the most samples that `losses` gets at once.
        callback: gets a `Record` after each full pass, with the model at that point. It stops the
            fit by returning True, or by raising StopIteration.
        progress: whether to show a bar. By default a terminal or a notebook gets one after 2 s.

    Examples:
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
    non_negative(tolerance=tolerance or 0)
    objective, seed = of_losses(model, losses, size, chunk_size), whole("seed", seed, least=0)
    layout = objective.per_sample.layout
    decay = _decay_vector(weight_decay, model, layout)
    with _showing(progress, max_passes) as show:

        def watch(record: Record, x: Tensor) -> bool:
            show(record)
            if callback is None:
                return False
            layout.load(x)
            with suppress(StopIteration):
                return bool(callback(record))
            return True

        rule = StoppingRule(Tolerances(gradient=tolerance), max_passes=max_passes, watch=watch)
        chain = SolverChain(objective, decay, rule, seed)
        chain.run(method)
    words = message(chain.status, chain.success, budget="max_passes", penalty="a weight_decay")
    if not chain.success and chain.status != "stopped":
        warnings.warn(f"minimize has failed. {words}", ConvergenceWarning, stacklevel=2)
    return Result(
        status=chain.status,
        message=words,
        loss=chain.best.loss if chain.best else math.nan,
        grad_norm=chain.best.grad_norm if chain.best else math.nan,
        gradient_evaluations=objective.gradient_evaluations,
        passes=objective.gradient_evaluations / (objective.size or 1),
        history=chain.history,
        success=chain.success,
    )


def _decay_vector(
    given: float | Mapping[Any, float], model: Any, layout: FlatLayout
) -> float | Tensor:
    if not isinstance(given, Mapping):
        non_negative(weight_decay=given)
        return given
    named = (
        dict(model.named_parameters(remove_duplicate=False)) if isinstance(model, nn.Module) else {}
    )
    known, vector = {*layout.parameters, *named.values()}, layout.zeros()
    parts = layout.parts(vector)
    for key, value in given.items():
        non_negative(weight_decay=value)
        parameter = named.get(key) if isinstance(key, str) else key
        if parameter not in known:
            shown = repr(key) if isinstance(key, str) else f"a {type(key).__name__}"
            raise ValueError(f"weight_decay has {shown}, which is not a parameter of the model.")
        if parameter in parts:
            parts[parameter].fill_(value)
    return vector


@contextmanager
def _showing(progress: bool | str, max_passes: float) -> Iterator[Callable[[Record], None]]:
    if progress not in (True, False, "auto"):
        raise ValueError(f'progress must be True, False or "auto", not {progress!r}.')
    watched = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
    if not progress or (progress == "auto" and not watched):
        yield lambda _: None
        return
    total, always = min(max_passes, 1e12), progress is True
    with tqdm(total=total, bar_format=BAR, delay=0 if always else 2, leave=always) as bar:

        def show(record: Record) -> None:
            bar.set_postfix_str(f"loss {record.loss:.6g}, gradient {record.grad_norm:.1e}", False)
            bar.update(min(record.passes, total) - bar.n)

        yield show
