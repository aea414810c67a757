"""One batch's gradient at the current point and at a reference point."""

import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from snvrg.optim.isolation import moved_to, rewinding_randomness
from snvrg.optim.tracing import uncompiled
from snvrg.optim.vectors import Vector

if TYPE_CHECKING:
    from snvrg.objectives.objective import Objective

Closure = Callable[[], Any]


class Gradients(NamedTuple):
    """The loss and gradient at the current point, and the gradient at the reference point.

    The last is in tensors of its own, which the optimizer may overwrite.
    """

    loss: Any
    current: Vector
    reference: Vector


class Descent(NamedTuple):
    """x ← x − lr·(∇f_I(x) − ∇f_I(reference) + estimate + weight_decay·x), or else SGD's step."""

    lr: float
    weight_decay: float
    reference: Vector | None = None
    estimate: Vector | None = None


class TwoPointClosure:
    """An objective's batch, which evaluates both points itself. It is an ordinary closure too."""

    def __init__(self, objective: "Objective", indices: Any) -> None:
        self.objective, self.indices = objective, indices
        self.size = indices.shape[0] if isinstance(indices, Tensor) else len(indices)
        self.can_descend = self.size <= objective.backend.descends_up_to

    def descend(self, descent: Descent) -> Tensor:
        return self.objective.descend(torch.as_tensor(self.indices), descent)

    def gradients(self, reference: Vector | None) -> Gradients:
        return self.objective.gradients(self.indices, reference)

    @uncompiled
    def __call__(self) -> Tensor:
        loss, gradient, _ = self.gradients(None)
        # Copies, because autograd may return an expanded view, or one tensor for two parameters.
        with torch.set_grad_enabled(self.objective.create_graph):
            for p in self.objective.parameters:
                value = gradient.get(p)
                p.grad = None if value is None else torch.empty_like(p).copy_(value)
        return loss


class _Whereabouts(threading.local):
    at_reference = False


_place = _Whereabouts()


def at_reference_point() -> bool:
    """Whether this call of a closure is a step's extra one, at a reference point.

    Log, count and update metrics only when it is false, and they happen once a step.

    Examples:
        >>> from snvrg import SNVRG, NestedSchedule
        >>> x, logged = torch.ones(1, requires_grad=True), []
        >>> def closure():
        ...     loss = x.square().sum()
        ...     loss.backward()
        ...     if not at_reference_point():
        ...         logged.append(loss.item())
        >>> optimizer = SNVRG([x], 0.25, NestedSchedule((1, 1), (3,)))
        >>> for _ in range(3):
        ...     optimizer.step(closure)
        >>> logged
        [1.0, 0.25, 0.0625]
    """
    return _place.at_reference


def as_reference(evaluate: Callable[..., tuple[Any, Vector]], *inputs: Any) -> tuple[Any, Vector]:
    """Call `evaluate` with `at_reference_point()` true."""
    before, _place.at_reference = _place.at_reference, True
    try:
        return evaluate(*inputs)
    finally:
        _place.at_reference = before


def at_both_points(
    evaluate: Callable[[], tuple[Any, Vector]],
    parameters: Sequence[Tensor],
    reference: Vector | None,
    restoring_buffers: Callable[[], AbstractContextManager[None]],
) -> Gradients:
    """Call `evaluate` at `reference`, then at the current point with the same random numbers."""
    at_reference: Vector = {}
    if reference is not None:
        with rewinding_randomness(parameters), restoring_buffers(), moved_to(reference):
            # Copies, because the next backward pass may write to the same memory.
            at_reference = {p: g.clone() for p, g in as_reference(evaluate)[1].items()}
    return Gradients(*evaluate(), at_reference)


def call(closure: Closure, parameters: Sequence[Tensor]) -> tuple[Any, Vector]:
    """Run an ordinary closure, and collect the gradient that it leaves in `.grad`."""
    for parameter in parameters:
        parameter.grad = None
    with nullcontext() if torch.is_grad_enabled() else torch.enable_grad():
        loss = closure()
    found = ((p, p.grad) for p in parameters)
    return loss, {p: g.to_dense() if g.is_sparse else g for p, g in found if g is not None}
