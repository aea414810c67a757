"""When two runs are the same, for a resume, a sweep's folders and the report alike.

It follows from the `Role` with which the settings' own fields are annotated.
The data, the code and the versions must be the same too: see `provenance.py`.
"""

import hashlib
import json
import pkgutil
from collections.abc import Iterator, Mapping
from functools import cache
from importlib import import_module
from typing import Any, get_type_hints

from snvrg import data
from snvrg.components import COMPONENTS, Config, Target, flatten_config, key_of
from snvrg.data.dataset import Generated
from snvrg.options import Options, Role
from snvrg.training import methods
from snvrg.training.settings import Settings


@cache
def role_of(key: str) -> Role | None:
    """That of a dotted setting, or of the section that holds it."""
    roles, words = _roles(), key.split(".")
    sections = (".".join(words[:length]) + "." for length in range(1, len(words)))
    return next((roles[each] for each in (key, *sections) if each in roles), None)


def keys_with(role: Role) -> set[str]:
    return {key for key, each in _roles().items() if each is role and key[-1] != "."}


def is_incidental(override: str) -> bool:
    key = key_of(override)
    return role_of(key) in (Role.PATH, Role.RECORD) or key.startswith(("hydra", "launcher"))


def defining(flat: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that decide a run's result."""
    return {key: flat[key] for key in flat if role_of(key) in (None, Role.RESUMABLE)}


def trajectory(settings: Settings) -> dict[str, Any]:
    """The settings that decide the iterates, with their defaults filled in."""
    values = settings.model_dump(exclude={"config", "objects", "quiet", *COMPONENTS})
    for group in COMPONENTS:
        component = getattr(settings, group, None)
        values[group] = _values(component) if component else settings.config[group]
    return {key: value for key, value in flatten_config(values).items() if not role_of(key)}


def job_hash(config: Config) -> str:
    """What ends the name of a sweep's folder for this job."""
    flat = flatten_config(config)
    places = {key: flat.get(key) for key in keys_with(Role.PATH)}
    measured = [flat["diagnose"], flat["log_every"] if config["stop_at"] else None]
    parts = [defining(flat), places, measured, flat["sweep.stage"]]
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:8]


@cache
def is_generated(target: str) -> bool:
    """Whether this dataset's settings define its samples, so that no fingerprint need."""
    ours = {f"{kind.__module__}.{kind.__name__}": kind for kind in _ours(Options)}
    load = getattr(ours.get(target), "load", None)
    return load is not None and get_type_hints(load)["return"] is Generated


def _values(component: Options) -> dict[str, Any]:
    """Its validated settings, and those that it hands to a user's `_target_`."""
    if not isinstance(target := getattr(component, "target", None), Target):
        return component.model_dump()
    return {**component.model_dump(exclude={"target"}), "_target_": target.path, **target.arguments}


@cache
def _roles() -> dict[str, Role]:
    """By their keys, where a section's ends in a dot. A user's class takes those of ours."""
    records = ("resume", "sweep.", "provenance", "references.", "digests.", "implied.")
    roles = dict.fromkeys(records, Role.RECORD)
    roles["dataset.data_dir"] = Role.RESUMABLE

    def read(prefix: str, kind: type[Options]) -> None:
        for name, field in kind.model_fields.items():
            key = prefix + name
            is_section = type(field.annotation) is type(Options)
            if is_section:
                for each in _ours(field.annotation):
                    read(f"{key}.", each)
            for role in field.metadata:
                if isinstance(role, Role):
                    roles[f"{key}."] = role
                    if not is_section:
                        roles[key] = role

    read("", Settings)
    return roles


def _ours(base: Any) -> Iterator[type[Options]]:
    """It, and the package's own subclasses of it."""
    _import_components()
    yield base
    for kind in base.__subclasses__():
        if kind.__module__.startswith("snvrg."):
            yield from _ours(kind)


@cache
def _import_components() -> None:
    for package in (data, methods):
        for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
            import_module(module.name)
