"""Numba, with the options that all our compiled loops share."""

from typing import Any

from numba import njit


def compiled(function: Any, **options: Any) -> Any:
    """Compile on first use. The cache notices an edit only of the function's own file."""
    try:
        return njit(nogil=True, cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # there is no writable folder for the cache
        return njit(nogil=True, error_model="numpy", **options)(function)


def vectorised(function: Any) -> Any:
    """Also let it reorder sums, but never assume that a number is finite."""
    return compiled(function, fastmath={"reassoc", "contract", "nsz"})
