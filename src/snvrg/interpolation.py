"""Plain values on their way into Hydra and OmegaConf, which would evaluate a `${...}` in a text."""

import json
import re
from collections.abc import Callable, Mapping
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString


class Interpolation(str):
    """A text whose `${...}` is meant to be evaluated."""


def literal(text: str) -> str:
    """What OmegaConf takes as exactly this text."""
    if isinstance(text, Interpolation):
        return str(text)
    return re.sub(r"(\\*)\$\{", lambda match: match[1] * 2 + r"\${", text)


def quoted(text: str) -> str:
    """An override's value that Hydra and OmegaConf take as exactly this text."""
    return QuotedString(literal(text), Quote.single).with_quotes()


def spelled(value: Any) -> str:
    """Any plain value, as that of an override."""
    if isinstance(value, str):
        return QuotedString(literal(value), Quote.double).with_quotes()
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{spelled(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(spelled, value)) + "]"
    return json.dumps(value).replace("Infinity", "inf")


def map_values(value: Any, change: Callable[[str, Any], Any], key: str = "") -> Any:
    """A copy, with `change(dotted key, value)` for each section, each list and all within them."""
    changed = change(key, value)
    if changed is not value:
        return changed
    prefix = f"{key}." if key else ""
    if isinstance(value, Mapping):
        return {name: map_values(each, change, f"{prefix}{name}") for name, each in value.items()}
    if isinstance(value, list | tuple):
        items = [map_values(each, change, f"{prefix}{n}") for n, each in enumerate(value)]
        return items if isinstance(value, list) else tuple(items)
    return value


def map_texts(value: Any, change: Callable[[str], Any]) -> Any:
    return map_values(value, lambda _, each: change(each) if isinstance(each, str) else each)
