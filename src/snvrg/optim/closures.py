"""One batch's gradient at the current point and at a reference point."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from snvrg.optim.isolation import moved_to, restoring_buffers, rewinding_randomness
from snvrg.optim.vectors import Vector

Closure = Callable[[], Any]


class Gradients(NamedTuple):
    """The loss and gradient at the current point, and the gradient at the reference point."""

    loss: Any
    current: Vector
    reference: Vector


class TwoPointClosure(ABC):
    """A closure with its own way to evaluate both points, in chunks or in parallel, say."""

    size: int  # the samples in its batch
    module: nn.Module | None  # whose buffers it looks after

    @abstractmethod
    def gradients(self, reference: Vector | None) -> Gradients:
        """Evaluate the batch at the current point, and at `reference` if there is one."""

    @abstractmethod
    def __call__(self) -> Tensor:
        """Act as an ordinary closure, for any torch optimizer."""


def at_both_points(
    evaluate: Callable[[], tuple[Any, Vector]],
    parameters: Sequence[Tensor],
    reference: Vector | None,
    module: nn.Module | None,
) -> Gradients:
    """Call `evaluate` at `reference`, then at the current point with the same random numbers."""
    at_reference: Vector = {}
    if reference is not None:
        with rewinding_randomness(parameters), restoring_buffers(module), moved_to(reference):
            # Copies, because the next backward pass may write to the same memory.
            at_reference = {p: gradient.clone() for p, gradient in evaluate()[1].items()}
    return Gradients(*evaluate(), at_reference)


def call(closure: Closure, parameters: Sequence[Tensor]) -> tuple[Any, Vector]:
    """Run an ordinary closure, and collect the gradient that it leaves in `.grad`."""
    for parameter in parameters:
        parameter.grad = None
    with torch.enable_grad():
        loss = closure()
    return loss, {p: p.grad.to_dense() for p in parameters if p.grad is not None}
