"""One step of an optimizer that may call its closure first, later, often or never."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from snvrg.compat import copy_into
from snvrg.optim.buffers import saved_buffers
from snvrg.optim.grad_watch import GradWatch
from snvrg.optim.isolation import moved_to, rewinding_randomness
from snvrg.optim.tracing import uncompiled

if TYPE_CHECKING:
    from snvrg.objectives.objective import Objective


class AnyStep:
    """It serves each of those habits, and costs only the gradients that the optimizer takes.

    Whoever looks at `.grad` before calling the closure finds the gradient at the starting point,
    and a first call at that same point is then free. All evaluations see the same random numbers,
    and only the first changes the model's buffers.

    That gradient is computed ahead of the step, unless the last step called the closure first. The
    result is the same either way, but an optimizer may also watch the model through hooks.
    """

    def __init__(self, objective: "Objective") -> None:
        self._objective = objective
        self._looked = False  # whether the latest step read `.grad` before it called the closure
        self._called = False  # whether it called the closure
        self._parameters: list[Tensor] = []
        self._start: list[Tensor] = []

    def take(self, step: Callable[..., Any], evaluate: Callable[[], Tensor]) -> Tensor:
        """`evaluate` puts the batch's gradient into `.grad`. Returns its first loss."""
        ahead = self._looked or not self._called
        self._looked = False
        self._called = False
        self._loss: Tensor | None = None
        self._evaluate = evaluate
        self._note_the_start()
        if ahead:
            self._cost = self._objective.gradient_evaluations
            self._restore_buffers = saved_buffers(self._objective.module)
            self._offer()
        self._watch = GradWatch(self._parameters, self._before_a_look)
        self._watch.start()
        try:
            step(closure=self._closure)
        finally:
            self._watch.stop()
        return self._offer()  # a step that took no gradient still has a loss, and costs one

    def _note_the_start(self) -> None:
        parameters = self._objective.parameters
        with torch.no_grad():
            if list(map(id, parameters)) == list(map(id, self._parameters)):
                copy_into(self._start, parameters)
            else:
                self._parameters = parameters
                self._start = [p.clone() for p in parameters]
                self._first_numbers = rewinding_randomness(parameters)

    def _before_a_look(self) -> None:
        self._looked = True
        self._offer()

    def _offer(self) -> Tensor:
        """Put the gradient at the starting point into `.grad`, unless there has been one."""
        if self._loss is not None:
            return self._loss
        start = dict(zip(self._parameters, self._start, strict=True))
        with moved_to(start) if self._has_moved() else nullcontext():
            loss = self._evaluation()
        with torch.enable_grad():  # copies, as the optimizer may change or clear them
            self._at_start = [None if p.grad is None else p.grad.clone() for p in self._parameters]
        return loss

    @uncompiled
    def _closure(self) -> Tensor:
        first = not self._called
        self._called = True
        self._watch.stop()
        if first and self._loss is not None:
            if not self._has_moved():
                for p, gradient in zip(self._parameters, self._at_start, strict=True):
                    p.grad = gradient
                return self._loss
            if not self._looked:
                self._undo_the_offer()
        return self._evaluation()

    def _undo_the_offer(self) -> None:
        """The gradient that was computed ahead went unused, so it must leave no trace."""
        self._loss = None
        self._objective.gradient_evaluations = self._cost
        self._restore_buffers()
        self._first_numbers.rewind()

    def _evaluation(self) -> Tensor:
        with torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext():
            if self._loss is None:
                self._first_numbers.note()
                self._loss = self._evaluate()
                return self._loss
            with rewinding_randomness(self._parameters), self._objective.restoring_buffers():
                self._first_numbers.rewind()
                return self._evaluate()

    def _has_moved(self) -> bool:
        return not all(map(torch.equal, self._parameters, self._start))
