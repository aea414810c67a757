"""A solver's state as plain values, which `torch.load` reads with `weights_only`."""

from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor


def to_plain(value: Any, kinds: dict[str, type]) -> Any:
    """A named tuple or a dataclass is stored under its key in `kinds`, with its fields by name."""
    if isinstance(value, list):
        return [to_plain(each, kinds) for each in value]
    if is_dataclass(value):
        names = [each.name for each in fields(value)]
    elif hasattr(value, "_fields"):
        names = value._fields
    else:
        return value
    keys = {kind: key for key, kind in kinds.items()}
    stored = {name: to_plain(getattr(value, name), kinds) for name in names}
    return {"kind": keys[type(value)], "fields": stored}


def from_plain(value: Any, kinds: dict[str, type], device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return value.to(device, copy=True)
    if isinstance(value, list):
        return [from_plain(each, kinds, device) for each in value]
    if isinstance(value, dict):
        own = {name: from_plain(each, kinds, device) for name, each in value["fields"].items()}
        return kinds[value["kind"]](**own)
    return value
