"""What serves the loop around an optimizer: checks of it, and a state that its tools can save.

What is certainly wrong raises. What may be intended is left alone.
"""

import inspect
import traceback
import warnings


class LoopWarning(UserWarning):
    """A batch gave no gradient, and counts as zero. If you skip batches so, filter this.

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
