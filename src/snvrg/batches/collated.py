"""A batch of any form: tensors, alone or in tuples, lists, dicts or a user's classes."""

import copy
import sys
from collections.abc import Mapping
from typing import Any

from torch import Tensor


def copied(batch: Any) -> Any:
    """`deepcopy`, which is slow for tensors, and copies all that a view was cut from."""
    if isinstance(batch, Tensor):
        return batch.clone()
    if type(batch) in (tuple, list):
        return type(batch)(map(copied, batch))
    if type(batch) is dict:
        return {key: copied(value) for key, value in batch.items()}
    return copy.deepcopy(batch)


def bytes_in(batch: Any) -> int | None:
    """`None` if it holds objects whose size cannot be told."""
    if isinstance(batch, Tensor):
        return batch.numel() * batch.element_size()
    if not isinstance(batch, Mapping | tuple | list):
        return sys.getsizeof(batch) if isinstance(batch, str | int | float | None) else None
    sizes: list[Any] = list(map(bytes_in, batch.values() if isinstance(batch, Mapping) else batch))
    return None if None in sizes else sum(sizes)
