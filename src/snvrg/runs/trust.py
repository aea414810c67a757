"""What stored settings would call, and whether that is only snvrg's own parts."""

from collections.abc import Collection, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import yaml

from snvrg.components import COMPONENTS, Config, Objects, conf_dir, flatten_config
from snvrg.errors import UserError
from snvrg.interpolation import map_values


def check_own(config: Config, group: str, how: str, objects: Objects | None = None) -> None:
    """Refuse a section that would call anything but one of our parts. `how` allows it.

    The `objects` are the caller's own, and stand in for their sections' `_target_`s.
    """
    calls = _calls(config[group], group)
    key = f"{group}._target_"
    if group in (objects or {}) or str(calls.get(key)) in _shipped(group):
        calls.pop(key, None)
    if calls:
        raise UserError(
            f"This run would call code that is not one of snvrg's own parts: {_listed(calls)}. If "
            f"you trust where the run came from, open it with {how}."
        )


def check_same_parts(
    saved: Config, shown: Config | None, given: Collection[str], path: Path
) -> None:
    """Refuse a checkpoint that would call other things than its config.yaml has `shown`.

    Without a config.yaml it may call our own parts. Callbacks or loggers that are `given` to the
    resume replace the checkpoint's.
    """
    for group in (*COMPONENTS, "metrics", "trainer.callbacks", "trainer.logger"):
        if group.startswith("trainer.") and group in given:
            continue
        section, other = _section(saved, group), _section(shown or {}, group)
        calls = _calls(section, group)
        if len(calls) == 1 and str(calls.get(f"{group}._target_")) in _shipped(group):
            if shown is None:
                continue
            named, visible = calls, {key: _calls(other, group).get(key) for key in calls}
        elif calls:  # another's code may do anything with its arguments
            named, visible = flatten_config({group: section}), flatten_config({group: other})
        else:
            continue
        keys = [key for key in named | visible if not _same(named.get(key), visible.get(key))]
        hidden = {key: named.get(key) for key in keys}
        if hidden:
            raise UserError(
                f"resume={path}: its checkpoint has {_listed(hidden)}, which its config.yaml does "
                "not show, so nothing was called. If you trust the run, correct its config.yaml."
            )


def _section(config: Config, group: str) -> Any:
    if not group.startswith("trainer."):
        return config.get(group)
    return config.get("trainer", {}).get(group.removeprefix("trainer."))


def _same(first: Any, second: Any) -> bool:
    return first == second or repr(first) == repr(second)  # NaN is unequal to itself


def _calls(section: Any, group: str) -> Config:
    """Hydra's keys at any depth: `_target_`, `_args_` and the like."""
    found = {}

    def note(key: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            found.update({f"{key}.{k}": v for k, v in value.items() if str(k).startswith("_")})
        return value

    map_values(section, note, group)
    return found


@cache
def _shipped(group: str) -> set[str]:
    """The `_target_`s of our own files. Other names below `snvrg.` can reach any code."""
    found = set()
    for path in (conf_dir() / group).glob("*.yaml"):
        content = yaml.safe_load(path.read_text("utf-8"))
        found.add(content.get(group, content).get("_target_"))
    return found - {None}


def _listed(calls: Config) -> str:
    return ", ".join(f"{key}={value!r:.200}" for key, value in calls.items())
