"""Which part of a user's sample, or of a batch of them, is the input and which the target."""

import copy
from collections.abc import Mapping
from typing import Any

TARGET_KEYS = ("target", "targets", "label", "labels", "y")
WHERE_TARGETS_ARE = (
    "A sample's target is the last of its tuple, or in a dict exactly one of "
    f"{', '.join(TARGET_KEYS)}."
)


def target_key(batch: Any) -> str | int | None:
    """The last of a tuple, or the one of `TARGET_KEYS` in a dict. There may be none."""
    if isinstance(batch, Mapping):
        keys = [key for key in TARGET_KEYS if key in batch]
        return keys[0] if len(keys) == 1 < len(batch) else None
    return -1 if _is_a_tuple(batch) and len(batch) > 1 else None


def inputs_and_targets(batch: Any) -> tuple[Any, Any]:
    key = target_key(batch)
    if key is None:
        return batch[0] if _is_a_tuple(batch) else batch, None
    if isinstance(batch, Mapping):
        return {name: value for name, value in batch.items() if name != key}, batch[key]
    return batch[0] if len(batch) == 2 else tuple(batch[:-1]), batch[-1]


def joined(inputs: Any, targets: Any, key: str | int | None) -> Any:
    """The reverse of `inputs_and_targets`. The key 0 stands for a tuple of the inputs alone."""
    if not key:
        return inputs if key is None else (inputs,)
    if isinstance(key, str):
        return {**inputs, key: targets}
    return (*inputs, targets) if isinstance(inputs, tuple) else (inputs, targets)


def with_targets(batch: Any, targets: Any) -> Any:
    """A batch of the same class, with other targets."""
    if isinstance(batch, tuple):
        return getattr(batch, "_make", tuple)((*batch[:-1], targets))
    other = copy.copy(batch)
    other[target_key(batch)] = targets
    return other


def to_reconstruct(inputs: Any) -> Any:
    """What stands in for the targets of samples that have none."""
    if isinstance(inputs, Mapping) and len(inputs) == 1:
        return next(iter(inputs.values()))
    return inputs


def _is_a_tuple(batch: Any) -> bool:
    """A batch of plain strings is a list too."""
    return isinstance(batch, tuple | list) and not isinstance(batch[0], str)
