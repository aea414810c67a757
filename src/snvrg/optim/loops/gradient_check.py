"""Does the closure produce the whole gradient, at each point, and leave it unclipped?"""

import inspect
import math
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor

from snvrg.compat import after_backward
from snvrg.optim.graphs import depends_on
from snvrg.optim.loops import warn_of_loop
from snvrg.optim.loops.hosts import IN_CHUNKS, accelerate_accumulation
from snvrg.optim.tracing import uncompiled
from snvrg.optim.vectors import Vector

A_CLOSURE = (
    "A closure must run the forward pass, compute the batch's mean loss and call backward on it, "
    "each time it is called."
)


class GradientCheck:
    """A loop's habits show at once, so it watches the first step at one point, and at two."""

    def __init__(self) -> None:
        self._passed: set[bool] = set()
        self._from_outside, self._warned = False, False
        self._losses: list[Any] = []

    def wants(self, two_points: bool) -> bool:
        return two_points not in self._passed

    def before_step(self, parameters: Sequence[Tensor]) -> None:
        gradients = (p.grad for p in parameters if p.grad is not None)
        self._from_outside = not self._passed and any(g.to_dense().any() for g in gradients)
        self._losses = []

    def after_step(self, two_points: bool) -> None:
        self._passed.add(two_points)
        self._from_outside, self._losses = False, []

    @contextmanager
    def watching(self, parameters: Sequence[Tensor], two_points: bool) -> Iterator[None]:
        """Around one call of the closure. A step at one point has the largest batch."""
        with _Backward(parameters, refuses_clipping=two_points) as backward:
            yield
        steps = accelerate_accumulation()
        if steps > 1 and backward.passes == 1 and not two_points:
            raise ValueError(
                f"With gradient_accumulation_steps={steps}, Accelerate divides the loss by "
                f"{steps}, and `accumulate` runs the closure of only one batch in {steps}. The "
                f"others are lost. Set it to 1. {IN_CHUNKS}"
            )

    def watched(self, loss: Any, gradient: Vector) -> None:
        """What a watched call gave."""
        if getattr(loss, "grad_fn", None) and gradient and any(loss is x for x in self._losses):
            raise ValueError(f"The closure gave the same loss at both points. {A_CLOSURE}")
        self._losses.append(loss)

    def no_gradient(self, loss: Any, parameters: Sequence[Tensor]) -> None:
        """A batch may use none of the parameters, or be skipped, so this is not always an error."""
        message = f"The closure gave no gradient for any of the optimizer's parameters. {A_CLOSURE}"
        if self._from_outside or depends_on(loss, parameters):
            raise ValueError(f"{message} A gradient from before `step` cannot be used.")
        if not self._warned and any(p.requires_grad for p in parameters):
            self._warned = True
            warn_of_loop(f"{message} This batch counts as one whose gradient is zero.")


class _Backward:
    """A context that counts backward passes, and may guard the gradients that each one leaves."""

    def __init__(self, parameters: Sequence[Tensor], refuses_clipping: bool) -> None:
        self._parameters = [p for p in parameters if p.requires_grad]
        self.passes, self._running, self._refuses_clipping = 0, False, refuses_clipping

    def __enter__(self) -> "_Backward":
        ready = [p for p in self._parameters if not torch.nn.parameter.is_lazy(p)]
        self._handles = [p.register_hook(self._began) for p in ready]
        return self

    def __exit__(self, *_: object) -> None:
        for handle in self._handles:
            handle.remove()
        _Unclipped.release_all()

    def _began(self, _: Tensor) -> None:
        if not self._running:
            self._running = True
            after_backward(self._ended)

    def _ended(self) -> None:
        self.passes, self._running = self.passes + 1, False
        if self._refuses_clipping:
            for parameter in self._parameters:
                _Unclipped.guard(parameter.grad)


class _Unclipped(Tensor):
    """The class of a gradient from `backward` to the closure's end. It refuses to be clipped.

    A mask or an all-reduce is linear and does no harm, and values cannot tell those from a
    clipping that has not yet had to act. So it goes by the function that is called.
    """

    _guarded: ClassVar[list[Tensor]] = []

    @classmethod
    def guard(cls, gradient: Any) -> None:
        if type(gradient) is Tensor:
            gradient.__class__ = cls
            cls._guarded.append(gradient)

    @classmethod
    def release_all(cls) -> None:
        while cls._guarded:
            cls._guarded.pop().__class__ = Tensor

    @classmethod
    @uncompiled
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("clamp_", "clip_") or _is_clipping():
            raise ValueError(
                "The closure clips .grad, as clip_grad_norm_ and Lightning's gradient_clip_val do. "
                "That clips the two terms of the estimate apart, which gives a wrong result. Pass "
                "max_grad_norm to the optimizer instead."
            )
        subject: Any = args[0] if args and type(args[0]) is cls else None
        if subject is not None:  # a copy or a pickle must not be of this class
            subject.__class__ = Tensor
        try:
            result = Tensor.__torch_function__(func, (), args, kwargs)
        finally:
            if subject is not None:
                subject.__class__ = cls
        if name == "detach" or func == Tensor.data.__get__:  # type: ignore[attr-defined]
            cls.guard(result)
        return result


def _is_clipping() -> bool:
    """Whether one of torch's functions for that is running. With no bound it only measures."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__") == "torch.nn.utils.clip_grad":
            bound = frame.f_locals.get("max_norm", frame.f_locals.get("clip_value"))
            if bound is not None:
                return float(bound) < math.inf
    return False
