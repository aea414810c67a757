"""Numba, with the options that all our loops share, and their calls to a loss and a penalty."""

from functools import cache
from typing import Any

from llvmlite import ir
from numba import cfunc, njit, types
from numba.core import cgutils
from numba.extending import intrinsic

_REORDERING = {"reassoc", "contract", "nsz"}  # of sums; no number is assumed to be finite


def _cached(decorator: Any, function: Any, *signature: str, **options: Any) -> Any:
    """The cache notices an edit only of the function's own file."""
    try:
        return decorator(*signature, cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # there is no writable folder for the cache
        return decorator(*signature, error_model="numpy", **options)(function)


def compiled(function: Any) -> Any:
    return _cached(njit, function, nogil=True)


def vectorised(function: Any) -> Any:
    return _cached(njit, function, nogil=True, fastmath=_REORDERING)


@cache
def callback(function: Any, signature: str) -> Any:
    """Loops call it by its `address`. Given the function itself, they could not be cached."""
    return _cached(cfunc, function, signature, fastmath=_REORDERING)


def _calling(result: Any) -> Any:
    @intrinsic
    def call(_: Any, address: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            returned, *taken = map(context.get_value_type, (result, *arguments))
            function = builder.inttoptr(values[0], ir.FunctionType(returned, taken).as_pointer())
            return builder.call(function, cgutils.unpack_tuple(builder, values[1]))

        return result(address, arguments), emit

    return call


call_loss, call_penalty = _calling(types.UniTuple(types.float64, 2)), _calling(types.float64)
