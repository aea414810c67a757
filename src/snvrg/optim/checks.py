"""Checks of the library's arguments."""

import math
from numbers import Integral


def whole(name: str, value: object, least: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive(**values: float | None) -> None:
    """Require each value that is given to be finite and above zero."""
    for name, value in values.items():
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"{name} must be a positive number, not {value!r}.")


def non_negative(**values: float) -> None:
    """Require each value to be finite and not below zero."""
    for name, value in values.items():
        if not 0 <= value < math.inf:
            raise ValueError(f"{name} must be zero or a positive number, not {value!r}.")
