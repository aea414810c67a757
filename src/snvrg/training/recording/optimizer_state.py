"""What `state_dict` and `load_state_dict` lose of a user's optimizer, which a resume needs."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from snvrg.runs.checkpoint import weights_sha256

_TORCHS = ("state", "param_groups", "defaults")
_NUMBERS = (bool, int, float)


def attributes_of(optimizer: Any) -> dict[str, Any]:
    """Those that are numbers, such as a count of steps, and a hash of those that hold tensors."""
    found: dict[str, Any] = {}
    weights = {_memory(p) for group in optimizer.param_groups for p in group["params"]}
    for prefix, part in _parts(optimizer):
        for name, value in vars(part).items():
            tensors = [] if name in _TORCHS else list(_tensors_in(value))
            if type(value) in _NUMBERS:
                found[prefix + name] = value
            elif own := [each for each in tensors if _memory(each) not in weights]:
                found[prefix + name] = weights_sha256({str(n): each for n, each in enumerate(own)})
    return found


def restore_attributes(optimizer: Any, stored: Mapping[str, Any]) -> list[str]:
    """Put the numbers back, and name the others that are not as they were.

    Those are left alone, because a tensor may be a view that must stay one.
    """
    parts = dict(_parts(optimizer))
    for path, value in stored.items():
        prefix, dot, name = path.rpartition(".")
        if type(value) in _NUMBERS and prefix + dot in parts:
            vars(parts[prefix + dot])[name] = value
    now = attributes_of(optimizer)
    return [path for path, value in stored.items() if repr(now.get(path)) != repr(value)]


def restore_dtypes(loaded: Any, stored: Any) -> None:
    """torch casts all that it loads to the parameter's dtype: masks, counters, float64 sums."""
    if isinstance(loaded, Tensor) and isinstance(stored, Tensor):
        if loaded.dtype != stored.dtype:
            loaded.data = stored.to(loaded.device)
    elif isinstance(loaded, Mapping) and isinstance(stored, Mapping):
        for key in loaded.keys() & stored.keys():
            restore_dtypes(loaded[key], stored[key])
    elif isinstance(loaded, list | tuple) and isinstance(stored, list | tuple):
        for pair in zip(loaded, stored, strict=False):
            restore_dtypes(*pair)


def _parts(optimizer: Any, prefix: str = "", depth: int = 4) -> Iterator[tuple[str, Any]]:
    """It and the optimizers that it wraps, each after the path to it."""
    yield prefix, optimizer
    for name, value in vars(optimizer).items() if depth else ():
        for number, each in enumerate(value if isinstance(value, list) else [value]):
            if hasattr(each, "param_groups"):
                yield from _parts(each, f"{prefix}{name}{number or ''}.", depth - 1)


def _tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        if value.layout == torch.strided:
            yield value
    elif isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _tensors_in(each)


def _memory(tensor: Tensor) -> int:
    try:
        return tensor.untyped_storage().data_ptr()
    except RuntimeError:  # a subclass that wraps other tensors
        return id(tensor)
