"""What `state_dict` and `load_state_dict` lose of a user's optimizer, which a resume needs."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from snvrg.optim.wrapper import NestedOptimizer
from snvrg.runs.checkpoint import weights_sha256

_TORCHS = ("state", "param_groups", "defaults")


def attributes_of(optimizer: Any) -> dict[str, Any]:
    """Those that are numbers, such as a count of steps, and a hash of those that hold tensors."""
    found: dict[str, Any] = {}
    for path, owner, name in _attributes(optimizer):
        if type(value := vars(owner)[name]) in (bool, int, float):
            found[path] = value
        elif tensors := {str(n): t for n, t in enumerate(_tensors_in(value))}:
            found[path] = weights_sha256(tensors)
    return found


def restore_attributes(optimizer: Any, stored: Mapping[str, Any]) -> list[str]:
    """Put the numbers back, and name the others that are not as they were.

    Those are left alone, because a tensor may be a view that must stay one.
    """
    for path, owner, name in _attributes(optimizer):
        if type(stored.get(path)) in (bool, int, float):
            vars(owner)[name] = stored[path]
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


def _attributes(optimizer: Any, prefix: str = "", depth: int = 4) -> Iterator[tuple[str, Any, str]]:
    """Each one's path, owner and name, also within the optimizers that it wraps."""
    for name, value in vars(optimizer).items():
        inner = enumerate(value) if isinstance(value, list) else [("", value)]
        wrapped = [(n, each) for n, each in inner if hasattr(each, "param_groups") and depth]
        for number, each in wrapped:
            yield from _attributes(each, f"{prefix}{name}{number}.", depth - 1)
        if not (wrapped or name in _TORCHS or isinstance(optimizer, NestedOptimizer)):
            yield prefix + name, optimizer, name


def _tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        if not isinstance(value, nn.Parameter) and value.layout == torch.strided:
            yield value
    elif isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _tensors_in(each)
