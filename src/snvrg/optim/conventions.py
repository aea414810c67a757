"""What torch leaves to convention in an optimizer: its closure, its modes, and its parts."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from snvrg.compat import copy_into
from snvrg.optim.closures import Closure
from snvrg.optim.wrapper import NestedOptimizer


class Combined(torch.optim.Optimizer):
    """Steps each of its `parts`, which share no parameter, on the same gradient."""

    def __init__(self, parts: Sequence[torch.optim.Optimizer]) -> None:
        self.parts = list(parts)
        super().__init__([dict(group) for part in parts for group in part.param_groups], {})
        self._share_groups()

    def step(self, closure: Closure | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for part in self.parts:
            part.step()
        return loss

    def state_dict(self) -> dict[str, Any]:
        return {"parts": [part.state_dict() for part in self.parts]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for part, state in zip(self.parts, state_dict["parts"], strict=True):
            part.load_state_dict(state)
        self._share_groups()

    def _share_groups(self) -> None:
        self.param_groups = [group for part in self.parts for group in part.param_groups]


class Adapter(Combined):
    """A torch optimizer around an object that only acts as one, as many wrappers do."""

    def __init__(self, optimizer: Any) -> None:
        super().__init__([optimizer])

    def step(self, closure: Closure | None = None) -> Any:
        (part,) = self.parts
        if closure and takes_closure(part):
            return part.step(closure=closure)
        return super().step(closure)


def takes_closure(optimizer: Any) -> bool:
    parameters = inspect.signature(optimizer.step).parameters
    return "closure" in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def needs_closure(optimizer: Any) -> bool:
    """Whether it evaluates the loss at points of its own, as L-BFGS does."""
    closure = inspect.signature(optimizer.step).parameters.get("closure")
    return closure is not None and closure.default is closure.empty


class Modes:
    """A schedule-free optimizer trains at one point, and `eval()` moves to the one to judge it by.

    Its `train()` returns there only up to rounding, so that measuring would change the run. Here
    the way back is a copy, the `training_point`. For other optimizers all this does nothing.
    Nor is there another point before the first of the `steps`, when `eval()` may well fail.
    """

    def __init__(
        self, optimizer: Any, steps: Callable[[], int], training_point: list[Tensor] | None = None
    ) -> None:
        self._parts, self._steps = list(filter(_has_modes, innermost(optimizer))), steps
        self._parameters = [p for group in optimizer.param_groups for p in group["params"]]
        self.training_point = training_point

    def eval(self) -> None:
        if self._parts and self.training_point is None and self._steps():
            self.training_point = [p.detach().clone() for p in self._parameters]
            for part in self._parts:
                part.eval()

    def train(self) -> None:
        for part in list(self._parts):
            try:
                part.train()
            except AttributeError:  # a wrapper that passes the call on to one without modes
                if self.training_point is not None:
                    raise
                self._parts.remove(part)
        if self.training_point is not None:
            with torch.no_grad():
                pairs = zip(self._parameters, self.training_point, strict=True)
                copy_into(self._parameters, [value.to(p.device) for p, value in pairs])
        self.training_point = None

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        training = self.training_point is None
        self.eval()
        try:
            yield
        finally:
            if training:
                self.train()


def innermost(optimizer: Any) -> list[Any]:
    """The optimizers inside our wrappers, or else the optimizer itself."""
    if isinstance(optimizer, NestedOptimizer):
        return innermost(optimizer.base)
    if isinstance(optimizer, Combined):
        return [each for part in optimizer.parts for each in innermost(part)]
    return [optimizer]


def _has_modes(optimizer: Any) -> bool:
    return all(callable(getattr(optimizer, mode, None)) for mode in ("train", "eval"))
