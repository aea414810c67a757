"""Keeping `torch.compile` out of a function, without importing torch before it is needed."""

import functools
import sys
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


def uncompiled(function: F) -> F:
    """Compiled, it would drop changes to an optimizer's counters, and turn NumPy into torch.

    What the function calls, such as a compiled model, is still compiled if it asks to be.
    """
    disabled: list[Any] = []

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if not disabled:
            disable = _disabler()
            if disable is None:
                return function(*arguments, **keywords)
            disabled.append(disable(function))
        return disabled[0](*arguments, **keywords)

    return call  # type: ignore[return-value]


def _disabler() -> Any:
    """`torch.compiler.disable`, unless the compiler is known not to be loaded: that is slow."""
    torch, dynamo = sys.modules.get("torch"), sys.modules.get("torch._dynamo")
    if torch is None or (dynamo is None and _compiler_is_dynamo()):
        return None
    return getattr(getattr(torch, "compiler", dynamo), "disable", None)


@functools.cache
def _compiler_is_dynamo() -> bool:
    return find_spec("torch._dynamo") is not None
