"""Which parameters an optimizer's weight decay shrinks, and when it is part of a problem."""

from collections.abc import Collection, Iterable, Iterator
from copy import deepcopy
from itertools import compress
from typing import Any

from snvrg.errors import UserError

Term = tuple[float, str]
"""The λ of a term λ/2·‖x‖² that an optimizer minimises, and its `weight_decay_on`."""


def is_part_of_the_problem(terms: Iterable[tuple[str, Term | None]]) -> bool:
    """Given each job's optimizer and term, whether a comparison's training loss keeps the terms.

    It does if there is a term that every optimizer minimises. Any other term is then another
    problem. Otherwise weight decay is each optimizer's own business, and only the loss without it
    is common to all.
    """
    by_optimizer: dict[str, set[Term | None]] = {}
    for optimizer, term in terms:
        by_optimizer.setdefault(optimizer, set()).add(term)
    return any(set.intersection(*by_optimizer.values()))


def spare(optimizer: Any, parameters: Collection[Any]) -> None:
    """Give these parameters groups without weight decay, before the optimizer's first step.

    A wrapper may share its list of groups with the optimizer inside it, or only the groups.
    """
    parts = [part for _, part in optimizers_in(optimizer)]
    lists = {id(groups): groups for groups in (part.param_groups for part in parts)}
    groups = {id(group): group for each in lists.values() for group in each}
    if not any("weight_decay" in group for group in groups.values()):
        if any(getattr(part, "weight_decay", 0) for part in parts):
            raise UserError(
                f"optimizer.weight_decay_on=matrices cannot reach the weight_decay of "
                f"{type(parts[-1]).__name__}, which is not in its parameter groups. Move it "
                "there, or set it to 0."
            )
        return
    for group in groups.values():
        spared = [p for p in group["params"] if p in parameters]
        if not (spared and group.get("weight_decay")):
            continue
        if len(spared) == len(group["params"]):
            group["weight_decay"] = 0.0
            continue
        added = _split_off(group, [p in parameters for p in group["params"]])
        added["weight_decay"] = 0.0
        for each in lists.values():
            if any(member is group for member in each):
                each.append(added)


def optimizers_in(optimizer: Any, prefix: str = "", depth: int = 4) -> Iterator[tuple[str, Any]]:
    """It and the optimizers that it wraps, each after the path to it."""
    yield prefix, optimizer
    for name, value in vars(optimizer).items() if depth else ():
        for number, each in enumerate(value if isinstance(value, list) else [value]):
            if hasattr(each, "param_groups"):
                yield from optimizers_in(each, f"{prefix}{name}{number or ''}.", depth - 1)


def _split_off(group: dict[str, Any], moved: list[bool]) -> dict[str, Any]:
    """Move some parameters to a new group, which shares no state with this one."""
    added = {}
    for key, value in group.items():
        if key in ("params", "param_names"):
            added[key] = list(compress(value, moved))
            group[key] = list(compress(value, (not each for each in moved)))
        else:
            added[key] = deepcopy(value)
    return added
