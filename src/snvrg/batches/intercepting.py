"""Stepping in between a user's code and the torch functions that it calls."""

import traceback
from collections.abc import Callable
from typing import Any

from torch.nn import functional
from torch.overrides import TorchFunctionMode

from snvrg.compat import eagerly

Function = Callable[..., Any]
Arguments = dict[str, Any]


class Intercepting(TorchFunctionMode):
    """A context in which each call of a torch function goes through `call`, in this thread.

    Compiled code would hide its calls, so it runs as it is written.
    """

    def __enter__(self) -> Any:
        self._eager = eagerly()
        self._eager.__enter__()
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        self._eager.__exit__(*error)

    def call(self, func: Function, args: Any, kwargs: Arguments) -> Any:
        raise NotImplementedError

    def __torch_function__(
        self, func: Function, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is functional.l1_loss:
            kwargs |= _weight_of_l1_loss()
        return self.call(func, args, kwargs)


def named(args: Any, kwargs: Arguments, *names: str) -> Arguments:
    """A call's arguments by name, given those of its first parameters."""
    return dict(zip(names, args, strict=False)) | kwargs


def _weight_of_l1_loss() -> Arguments:
    """torch leaves it out when it hands the call to a mode, so it is read from the caller."""
    for frame, _ in traceback.walk_stack(None):
        if frame.f_code is functional.l1_loss.__code__ and frame.f_locals.get("weight") is not None:
            return {"weight": frame.f_locals["weight"]}
    return {}
