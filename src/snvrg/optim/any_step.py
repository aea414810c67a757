"""One step of an optimizer that may call its closure first, later, often or never."""

import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor, nn

from snvrg.compat import copy_into
from snvrg.optim.buffers import saved_buffers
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
        self._objective, self._looked, self._called = objective, False, False
        self._parameters: list[Tensor] = []
        self._start: list[Tensor] = []

    def take(self, step: Callable[..., Any], evaluate: Callable[[], Tensor]) -> Tensor:
        """`evaluate` puts the batch's gradient into `.grad`. Returns its first loss."""
        ahead, self._looked, self._called = self._looked or not self._called, False, False
        self._loss: Tensor | None = None
        self._evaluate = evaluate
        self._note_the_start()
        if ahead:
            self._cost = self._objective.gradient_evaluations
            self._restore_buffers = saved_buffers(self._objective.module)
            self._offer()
        _Watched.begin(self._parameters, self._before_a_look)
        try:
            step(closure=self._closure)
        finally:
            _Watched.end(self._parameters)
        return self._offer()  # a step that took no gradient still has a loss, and costs one

    def _note_the_start(self) -> None:
        parameters = self._objective.parameters
        with torch.no_grad():
            if list(map(id, parameters)) == list(map(id, self._parameters)):
                copy_into(self._start, parameters)
            else:
                self._parameters, self._start = parameters, [p.clone() for p in parameters]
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
        first, self._called = not self._called, True
        _Watched.end(self._parameters)
        if first and self._loss is not None:
            if not self._has_moved():
                for p, gradient in zip(self._parameters, self._at_start, strict=True):
                    p.grad = gradient
                return self._loss
            if not self._looked:  # that evaluation was in vain, so it is undone
                self._objective.gradient_evaluations, self._loss = self._cost, None
                self._restore_buffers()
                self._first_numbers.rewind()
        return self._evaluation()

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


class _Watched(nn.Parameter):
    """The class that parameters have until somebody looks at a `.grad`, which torch cannot hook."""

    _watches: ClassVar[dict[int, tuple[Sequence[Tensor], Callable[[], None]]]] = {}

    @classmethod
    def begin(cls, parameters: Sequence[Tensor], before_a_look: Callable[[], None]) -> None:
        if any(type(p) is not nn.Parameter for p in parameters):  # such as shards
            return before_a_look()
        for p in parameters:
            p.__class__, cls._watches[id(p)] = cls, (parameters, before_a_look)

    @classmethod
    def end(cls, parameters: Sequence[Tensor]) -> None:
        for p in parameters:
            if cls._watches.pop(id(p), None):
                p.__class__ = nn.Parameter

    def __getattribute__(self, name: str) -> Any:
        if name == "grad":
            _end_watch(self, discards=sys._getframe(1).f_code.co_name == "zero_grad")
        return nn.Parameter.__getattribute__(self, name)


@uncompiled
def _end_watch(parameter: Tensor, discards: bool) -> None:
    if watch := _Watched._watches.get(id(parameter)):
        parameters, before_a_look = watch
        _Watched.end(parameters)
        if not discards:
            before_a_look()
