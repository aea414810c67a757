"""Which modules a closure calls, and with what."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from snvrg.compat import is_compiling


@contextmanager
def module_calls(see: Callable[[nn.Module, Any], None]) -> Iterator[None]:
    """Show `see` each module that this thread is about to call, and its positional inputs.

    Calls inside a compiled function are not seen.
    """
    thread = threading.get_ident()

    def hook(module: nn.Module, inputs: Any) -> None:
        if not is_compiling() and threading.get_ident() == thread:
            see(module, inputs)

    with warnings.catch_warnings(), nn.modules.module.register_module_forward_pre_hook(hook):
        warnings.filterwarnings("ignore", r"Using `torch.compile\(module\)` when there are glo")
        yield
