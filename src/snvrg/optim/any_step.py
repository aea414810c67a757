"""One step of an optimizer that may call its closure first, later, often or never."""

import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor, nn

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

    Args:
        evaluate: puts the batch's gradient into `.grad`, and returns its loss.

    Attributes:
        expected_gradient: whether the optimizer did anything but call the closure first.
    """

    def __init__(self, objective: "Objective", evaluate: Callable[[], Tensor]) -> None:
        self._objective, self._evaluate = objective, evaluate
        self._parameters = objective.parameters
        self._start = {p: p.detach().clone() for p in self._parameters}
        self._loss: Tensor | None = None
        self._at_start: list[Tensor | None] = []
        self._looked = self._called = False

    @property
    def expected_gradient(self) -> bool:
        return self._looked or not self._called

    def take(self, step: Callable[..., Any], expects_gradient: bool) -> Tensor:
        """Returns the first loss. If it `expects_gradient`, that is computed ahead of the step.

        The result is the same either way, unless the optimizer watches the model through hooks.
        """
        if expects_gradient:
            self._cost = self._objective.gradient_evaluations
            self._restore_buffers = saved_buffers(self._objective.module)
            self._offer()
        _Watched.begin(self._parameters, self._before_a_look)
        try:
            step(closure=self._closure)
        finally:
            _Watched.end(self._parameters)
        return self._offer()  # a step that took no gradient still has a loss, and costs one

    def _before_a_look(self) -> None:
        self._looked = True
        self._offer()

    def _offer(self) -> Tensor:
        """Put the gradient at the starting point into `.grad`, unless there has been one."""
        if self._loss is not None:
            return self._loss
        with moved_to(self._start) if self._has_moved() else nullcontext():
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
        return self._evaluation()

    def _evaluation(self) -> Tensor:
        buffers = nullcontext() if self._loss is None else self._objective.restoring_buffers()
        with rewinding_randomness(self._parameters), buffers, torch.inference_mode(False):
            loss = self._evaluate()
        self._loss = loss if self._loss is None else self._loss
        return loss

    def _has_moved(self) -> bool:
        return not all(torch.equal(p, value) for p, value in self._start.items())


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
