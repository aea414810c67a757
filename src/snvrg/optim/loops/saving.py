"""A state dict that survives tools which keep only `state` and `param_groups`.

`torch.distributed.checkpoint` is one. It also loads into the layout of a fresh optimizer's state,
cannot flatten a list, and makes that fresh state by a step without a closure.
"""

from collections.abc import Sequence
from typing import Any

EXTRAS = "extras"
"""The first group's copy of the other keys: a tuple, which such tools take as one value."""


def packed(state_dict: dict[str, Any], **extras: Any) -> dict[str, Any]:
    state_dict["param_groups"][0][EXTRAS] = tuple(extras.items())
    state = {
        index: {k: dict(enumerate(v)) if isinstance(v, list) else v for k, v in entries.items()}
        for index, entries in state_dict["state"].items()
    }
    return {**state_dict, "state": state, **extras}


def unpacked(state_dict: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `packed`. It also takes states of format 1, which are not packed."""
    groups = [dict(group) for group in state_dict.get("param_groups", ())]
    extras = dict(groups[0].get(EXTRAS) or ()) if groups else {}
    for group in groups[:1]:
        group[EXTRAS] = None
    state = {
        index: {key: _listed(value) for key, value in entries.items()}
        for index, entries in state_dict.get("state", {}).items()
    }
    return {**extras, **state_dict, "state": state, "param_groups": groups}


def _listed(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    by_text = {str(key): each for key, each in value.items()}
    positions = [str(position) for position in range(len(value))]
    return [by_text[each] for each in positions] if set(positions) == set(by_text) else value


def only_asks_for_state(groups: Sequence[dict[str, Any]]) -> bool:
    """Whether a step without a closure is of that kind: all step sizes and gradients are zero."""
    if any(group.get("lr", 1) != 0 for group in groups):
        return False
    trained = [p for group in groups for p in group["params"] if p.requires_grad]
    return all(p.grad is not None and not p.grad.to_dense().any() for p in trained)
