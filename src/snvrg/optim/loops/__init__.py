"""What serves the loop around an optimizer: checks of it, and a state that its tools can save.

What is certainly wrong raises. What may be intended gets a `LoopWarning`, once for each optimizer.
"""

import inspect
import traceback
import warnings


class LoopWarning(UserWarning):
    """The loop around an optimizer looks wrong. If it is right, filter this category.

    Examples:
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", LoopWarning)  # then train as usual
    """


def warn_of_loop(message: str) -> None:
    """Point at the line that called the optimizer."""
    here = inspect.currentframe()
    callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(here))
    outside = (not name.startswith(("snvrg.", "torch.", "contextlib")) for name in callers)
    depth = next((depth for depth, found in enumerate(outside) if found), 0)
    warnings.warn(message, LoopWarning, stacklevel=depth + 1)
