"""What makes a run besides its settings: its data, the user's code, and the versions.

A run's settings list an `Origin` under `provenance`, and a further one for each resume that found
another. A resume, a sweep and the report all compare these.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypedDict

from snvrg.components import COMPONENTS, Config, Objects
from snvrg.training.sources import sources_of, stack_versions


class Origin(TypedDict):
    """What a run found when it began, or when it was resumed.

    Attributes:
        data: the fingerprint.
        code: for each of the user's parts, the checksums of its modules.
        versions: of snvrg, its libraries, and the installed packages that the user's code imports.
        other_settings: whether a resume has changed any that decide the result, as the budget does.
    """

    data: str | None
    code: dict[str, dict[str, str]]
    versions: dict[str, str]
    other_settings: bool


def origin_of(config: Config, objects: Objects | None = None, data: str | None = None) -> Origin:
    """That of a run which began now. A program's `objects` are on record as its `digests`."""
    sections = {group: config[group] for group in COMPONENTS}
    sections |= {f"metrics.{name}": each for name, each in config.get("metrics", {}).items()}
    given = {*(objects or ()), *config.get("digests", ())}
    sections = {part: section for part, section in sections.items() if part not in given}
    sections["callbacks"] = config["trainer"].get("callbacks")
    origin = Origin(data=data, code={}, versions=dict(stack_versions()), other_settings=False)
    for part, section in sections.items():
        for sources in map(sources_of, _targets(section)):
            if sources.own:
                origin["code"].setdefault(part, {}).update(sources.own)
            origin["versions"].update(sources.imported)
    return origin


def changed_code(before: Origin, now: Origin) -> str | None:
    """In words, for the parts that both have on record."""
    for part, modules in now["code"].items():
        names = _differing(before["code"].get(part, modules), modules)
        if names:
            return f"the code of the {part} has changed (in {', '.join(names)})"
    return None


def changed_versions(before: Origin, now: Origin) -> str | None:
    """In words, for the packages that both have on record."""
    for name, version in now["versions"].items():
        old = before["versions"].get(name, version)
        if old != version:
            return f"{name} has changed (from {old} to {version})"
    return None


def mixed(origins: Iterable[Origin]) -> list[str]:
    """The packages and modules of which these have more than one version."""
    seen = defaultdict(set)
    for origin in origins:
        for versions in (origin["versions"], *origin["code"].values()):
            for name, version in versions.items():
                seen[name].add(version)
    return [name for name, versions in seen.items() if len(versions) > 1]


def _differing(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    return sorted(name for name in {*before, *now} if before.get(name) != now.get(name))


def _targets(section: Any) -> Iterator[str]:
    if isinstance(section, Mapping):
        if "_target_" in section:
            yield str(section["_target_"])
        section = list(section.values())
    if isinstance(section, list):
        for each in section:
            yield from _targets(each)
