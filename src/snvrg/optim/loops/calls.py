"""Which modules a closure calls, and with what."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn

from snvrg.compat import is_compiling


@contextmanager
def outermost_calls(
    see: Callable[[nn.Module, Any], None], among: Sequence[nn.Module] | None = None
) -> Iterator[None]:
    """Show `see` each module that this thread is about to call, and its inputs, but no submodule.

    Without `among` it watches every module, and misses inputs that are given by keyword. Calls
    inside a compiled function are not seen.
    """
    thread, inner = threading.get_ident(), set[int]()

    def hook(module: nn.Module, *inputs: Any) -> None:
        if not is_compiling() and threading.get_ident() == thread and id(module) not in inner:
            inner.update(id(part) for part in module.modules() if part is not module)
            see(module, inputs)

    with ExitStack() as hooks:
        if among is None:
            hooks.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", r"Using `torch.compile\(module\)` when there are glo")
            hooks.enter_context(nn.modules.module.register_module_forward_pre_hook(hook))
        for module in among or ():
            if not isinstance(module, torch.jit.ScriptModule):  # which takes no hook
                hooks.enter_context(module.register_forward_pre_hook(hook, with_kwargs=True))
        yield
