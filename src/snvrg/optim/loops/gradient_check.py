"""Does the closure, and nothing else, produce the gradient, and leave it as backward made it?"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from snvrg.compat import after_backward
from snvrg.optim.loops import warn_of_loop
from snvrg.optim.loops.hosts import IN_CHUNKS, accelerate_accumulation
from snvrg.optim.vectors import Vector, as_real

A_CLOSURE = (
    "A closure must run the forward pass, compute the batch's mean loss and call backward on it, "
    "each time it is called."
)


class GradientCheck:
    """A loop's habits show at once, so it watches only the first steps and the first correction."""

    def __init__(self) -> None:
        self._steps, self._corrected = 0, False
        self._left: dict[Tensor, tuple[int, int]] = {}
        self._from_outside = self._in_step = False
        self._losses: list[Any] = []
        self._warned: set[str] = set()

    def wants(self, two_points: bool) -> bool:
        return self._steps < 3 or (two_points and not self._corrected)

    def before_step(self, parameters: Sequence[Tensor]) -> None:
        settled = self._steps >= 3 or self._in_step  # a step that raised has left any gradient
        self._losses, self._in_step = [], True
        self._from_outside = not settled and any(
            self._left.get(p) != mark and p.grad is not None and bool(p.grad.to_dense().any())
            for p, mark in _marks(parameters).items()
        )

    def after_step(self, parameters: Sequence[Tensor], two_points: bool) -> None:
        self._steps, self._corrected = self._steps + 1, self._corrected or two_points
        self._left, self._losses = _marks(parameters), []
        self._from_outside = self._in_step = False

    @contextmanager
    def watching(self, parameters: Sequence[Tensor], two_points: bool) -> Iterator[None]:
        """Around one call of the closure."""
        with _Backward(parameters, remember=two_points) as backward:
            yield
        if backward.passes <= 1 and (steps := accelerate_accumulation()) > 1:
            self._warn(
                f"With gradient_accumulation_steps={steps}, Accelerate divides the loss by "
                f"{steps}, and `accumulate` runs the closure of only one batch in {steps}. The "
                f"others are lost, so the result is wrong. Set it to 1. {IN_CHUNKS}"
            )
        if backward.was_edited():
            self._warn(
                "The closure changes .grad after backward. Clipping there (clip_grad_norm_, "
                "Lightning's gradient_clip_val) clips the two terms of the estimate apart, which "
                "gives a wrong result: pass max_grad_norm to the optimizer instead. A linear "
                "change, such as a mask or an all-reduce, does no harm."
            )

    def watched(self, loss: Any, gradient: Vector) -> None:
        """What a watched call gave."""
        if getattr(loss, "grad_fn", None) and gradient and any(loss is x for x in self._losses):
            raise ValueError(f"The closure gave the same loss at both points. {A_CLOSURE}")
        self._losses.append(loss)
        if gradient and self._from_outside and self._steps:  # earlier training may leave one
            self._warn(
                "Something wrote to .grad between two steps, and the optimizer discards it: only "
                "what the closure computes can be evaluated at two points. So gradient "
                f"accumulation and clipping outside the closure have no effect. {IN_CHUNKS} To "
                "clip, pass max_grad_norm."
            )

    def no_gradient(self, loss: Any, parameters: Sequence[Tensor]) -> None:
        """A batch may use none of the parameters, or be skipped, so this is not always an error."""
        message = f"The closure gave no gradient for any of the optimizer's parameters. {A_CLOSURE}"
        if self._from_outside or _depends_on(loss, parameters):
            raise ValueError(f"{message} A gradient from before `step` cannot be used.")
        if any(p.requires_grad for p in parameters):
            self._warn(f"{message} This batch counts as one whose gradient is zero.")

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn_of_loop(message)


class _Backward:
    """A context that counts backward passes, and remembers the gradient that the last one left."""

    def __init__(self, parameters: Sequence[Tensor], remember: bool) -> None:
        self._parameters = [p for p in parameters if p.requires_grad]
        self.passes, self._running, self._remember = 0, False, remember
        self._marks: dict[Tensor, tuple[int, int]] = {}
        self._values: Vector = {}

    def __enter__(self) -> "_Backward":
        ready = [p for p in self._parameters if not torch.nn.parameter.is_lazy(p)]
        self._handles = [p.register_hook(self._began) for p in ready]
        return self

    def __exit__(self, *_: object) -> None:
        for handle in self._handles:
            handle.remove()

    def _began(self, _: Tensor) -> None:
        if not self._running:
            self._running = True
            after_backward(self._ended)

    def _ended(self) -> None:
        self.passes, self._running = self.passes + 1, False
        if self._remember:
            self._marks = _marks(self._parameters)
            self._values = {p: p.grad.to_dense().clone() for p in self._marks if p.grad is not None}

    def was_edited(self) -> bool:
        """Marks show a clipping that has not yet had to act, and values one through `.data`."""
        marks = _marks(self._parameters)
        return any(
            p.grad is not None
            and (marks[p] != self._marks[p] or not _equal(p.grad.to_dense(), value))
            for p, value in self._values.items()
        )


def _equal(first: Tensor, second: Tensor) -> bool:
    """NaN equals NaN. Older torch has `nan_to_num` only for real numbers."""
    return torch.equal(as_real(first).nan_to_num(), as_real(second).nan_to_num())


def _marks(parameters: Sequence[Tensor]) -> dict[Tensor, tuple[int, int]]:
    """What changes when a gradient is replaced or written to."""
    return {p: (id(p.grad), p.grad._version) for p in parameters if p.grad is not None}


def _depends_on(loss: Any, parameters: Sequence[Tensor]) -> bool:
    wanted, seen, nodes = set(map(id, parameters)), set(), [getattr(loss, "grad_fn", None)]
    while nodes:
        if (node := nodes.pop()) is not None and node not in seen:
            if id(getattr(node, "variable", None)) in wanted:
                return True
            seen.add(node)
            nodes += [following for following, _ in node.next_functions]
    return False
