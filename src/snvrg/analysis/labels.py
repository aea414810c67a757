"""Names for problems and optimizers, with just the settings that tell them apart."""

from collections.abc import Sequence
from typing import Any

Settings = dict[str, Any]


def differing(settings: Sequence[Settings]) -> list[str]:
    keys = dict.fromkeys(key for each in settings for key in each if not key.endswith("_target_"))
    return [key for key in keys if any(each.get(key) != settings[0].get(key) for each in settings)]


def labels(
    names: Sequence[str], settings: Sequence[Settings], always: Sequence[str] = ()
) -> list[str]:
    """Each name, followed by `always` and by what tells it from the others of that name."""
    found: list[str] = []
    for name, own in zip(names, settings, strict=True):
        namesakes = [each for other, each in zip(names, settings, strict=True) if other == name]
        keys = dict.fromkeys([*_telling_keys(own, namesakes), *always])
        shown = _shown({key: own[key] for key in keys if own.get(key) is not None})
        base = f"{name} ({shown})" if shown else name
        label, number = base, 1
        while label in found:
            number += 1
            label = f"{base} #{number}"
        found.append(label)
    return found


def _telling_keys(own: Settings, namesakes: Sequence[Settings]) -> list[str]:
    """A digest says nothing to a reader, so it is the last resort."""
    readable = [key for key in differing(namesakes) if not _is_a_digest(key)]
    alike = [each for each in namesakes if all(each.get(key) == own.get(key) for key in readable)]
    return readable + differing(alike)


def _is_a_digest(key: str) -> bool:
    return key == "data" or key.startswith("digests.")


def _shown(settings: Settings) -> str:
    words = []
    for key, value in settings.items():
        if key.startswith("digests."):
            words.append(f"{key.removeprefix('digests.')} {str(value)[:8]}")
        elif key == "decay.name" or not (key.startswith("decay.") and "decay.name" in settings):
            words.append(f"{key.removeprefix('optimizer.').removesuffix('.name')}={value}")
    return ", ".join(words)


def listed(names: Sequence[str], most: int | None = 6) -> str:
    """a, b and c"""
    if most and len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
