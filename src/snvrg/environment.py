"""Settings that come from `${oc.env:NAME}`: their values are used, and their references stored.

| Form | Such a setting holds | Beside the settings |
| --- | --- | --- |
| In use | its value | `references`: a `VariableSetting` for each such key |
| Stored | its reference | `environment`: a digest for each such key |
| Public | its reference, and a typed secret is masked | nothing |

Only the keys under `environment` are expanded, so any other `${...}` in stored settings is text.
"""

import hashlib
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any, TypedDict

from omegaconf import Container, DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from snvrg.errors import UserError
from snvrg.interpolation import Interpolation, map_texts, map_values
from snvrg.masking import is_secret, public_value, remember_variable

Config = dict[str, Any]

_VARIABLE = re.compile(r"\$\{oc\.env:([\w.-]+)\}")
_DECODED = re.compile(r"\$\{oc\.decode:" + _VARIABLE.pattern + r"\}")


class VariableSetting(TypedDict):
    text: str  # such as ${oc.env:DATA}/train.csv
    value: Any  # or the text again, if there is a problem
    digest: str | None  # `None` if its variables may change
    problem: str | None


def references_in(cfg: DictConfig, section: str = "") -> dict[str, str]:
    """By their keys, the settings that hold a variable's value, each with the reference to it."""
    raw = OmegaConf.to_container(cfg, resolve=False)
    if "${oc.env:" not in repr(raw).replace(" ", ""):
        return {}
    ours = map_texts(raw, lambda text: re.sub(r"\$\{ *oc\.(env|decode) *:", r"${snvrg.\1:", text))
    unevaluated = OmegaConf.create(ours)
    OmegaConf.copy_cache(cfg, unevaluated)  # or ${now:...} would move on
    return dict(_references(unevaluated[section] if section else unevaluated, ""))


def with_references(config: Config, texts: dict[str, str], fixed: Callable[[str], bool]) -> Config:
    """The form in use. A key that is `fixed` must have the same value when it is read again."""
    references = {}

    def note(key: str, value: Any) -> Any:
        if key in texts:
            digest = _digest(key, texts[key]) if fixed(key) else None
            references[key] = VariableSetting(
                text=texts[key], value=value, digest=digest, problem=None
            )
        return value

    map_values(config, note)
    config = (config | {"references": references}) if references else config
    remember_secrets(config)
    return config


def inherit_references(config: Config, other: Config) -> Config:
    """For settings of which some were copied from the `other` ones."""
    theirs = _in_force(config | {"references": other.get("references", {})})
    references = config.get("references", {}) | theirs
    return (config | {"references": references}) if references else config


def stored(config: Config) -> Config:
    references = _in_force(config)
    settings = _with_texts(config, {key: each["text"] for key, each in references.items()})
    if references:
        settings["environment"] = {key: each["digest"] for key, each in references.items()}
    return settings


def in_use(config: Config) -> Config:
    """Stored settings with their variables' values. `check` tells of those that cannot be had."""
    digests, references = _digests(config), {}
    if not digests:
        return config

    def expand(key: str, value: Any) -> Any:
        if key not in digests or not isinstance(value, str):
            return value
        problem = _problem(key, value, digests[key])
        found = value if problem else _expanded(value)
        references[key] = VariableSetting(
            text=value, value=found, digest=digests[key], problem=problem
        )
        return found

    settings = map_values({k: v for k, v in config.items() if k != "environment"}, expand)
    settings["references"] = references
    remember_secrets(settings)
    return settings


def check(config: Config, needed: Callable[[str], bool] = bool) -> None:
    """Refuse settings in use, if a variable of a key that is `needed` is unset or has changed."""
    for key, reference in _in_force(config).items():
        if reference["problem"] and needed(key):
            raise UserError(reference["problem"])


def public(config: Config, seen: dict[str, list[Any]] | None = None) -> Config:
    """Stored settings, fit for other people.

    With `seen`, which several runs share, a hidden value unlike the first run's gets a number.
    """
    digests = _digests(config)

    def hide(key: str, value: Any) -> Any:
        shown = public_value(key, value)
        if seen is None or (shown is value and key not in digests):
            return shown
        hidden = value, digests.get(key)
        versions = seen.setdefault(f"{key}={shown}", [])
        if hidden not in versions:
            versions.append(hidden)
        number = versions.index(hidden) + 1
        return shown if number == 1 else f"{shown} #{number}"

    return map_values({k: v for k, v in config.items() if k != "environment"}, hide)


def as_interpolations(config: Config) -> Config:
    """Settings in use, as Hydra has to be given them to come to the same references."""
    texts = {key: Interpolation(each["text"]) for key, each in _in_force(config).items()}
    return _with_texts(config, texts)


def without_secret_variables(config: Config) -> Config:
    """Settings in use, which stay the same when a token is renewed."""
    texts = {
        key: f"{each['text']} {each['digest']}"
        for key, each in _in_force(config).items()
        if any(map(is_secret, [key, *_VARIABLE.findall(each["text"])]))
    }
    return _with_texts(config, texts)


def remember_secrets(config: Config) -> None:
    """Keep what these settings in use hide out of this process's messages."""
    public(stored(config))
    for key, reference in config.get("references", {}).items():
        if isinstance(reference["value"], str) and not reference["problem"]:
            remember_variable(key, reference["value"], reference["text"])
        for match in _VARIABLE.finditer(reference["text"]):
            remember_variable(match[1], os.environ.get(match[1], ""), match[0])


def _digests(config: Config) -> dict[str, str | None]:
    found = config.get("environment")
    return found if isinstance(found, dict) else {}


def _with_texts(config: Config, texts: dict[str, Any]) -> Config:
    settings = {key: value for key, value in config.items() if key != "references"}
    return map_values(settings, lambda key, value: texts.get(key, value))


def _in_force(config: Config) -> dict[str, VariableSetting]:
    """The references whose settings still have their values, or are paths below them."""
    references, found = config.get("references", {}), {}

    def note(key: str, value: Any) -> Any:
        if reference := references.get(key):
            if value == reference["value"]:
                found[key] = reference
            elif isinstance(value, str) and value.startswith(f"{reference['value']}{os.sep}"):
                below = value.removeprefix(reference["value"])
                found[key] = reference | {"text": reference["text"] + below, "value": value}
        return value

    if references:
        map_values(config, note)
    return found


def _problem(key: str, text: str, digest: str | None) -> str | None:
    names = _VARIABLE.findall(text)
    for name in names:
        if name not in os.environ:
            return f"The run has {key}={text}, and the variable {name} is not set. Set it."
    if digest and digest != _digest(key, text):
        return (
            f"The run has {key}={text}, and {' or '.join(names)} had another value when it began. "
            "Set that value again, or start a new run."
        )
    return None


def _digest(key: str, text: str) -> str | None:
    """Of the variables' values. A secret has none: it may be renewed, and must not be guessed."""
    names = [name for name in _VARIABLE.findall(text) if not is_secret(name)]
    if is_secret(key) or not names:
        return None
    return _slow_hash(repr([(name, os.environ.get(name)) for name in names]))


@cache
def _slow_hash(text: str) -> str:
    """Slow to guess from, since a value may be a secret without being named as one."""
    return hashlib.pbkdf2_hmac("sha256", text.encode(), b"snvrg", 100_000).hex()[:16]


def _expanded(text: str) -> Any:
    """Stored text may be a stranger's, so OmegaConf sees it only in this one form."""
    if _DECODED.fullmatch(text):
        return OmegaConf.to_container(OmegaConf.create([text]), resolve=True)[0]  # type: ignore[index]
    text = _DECODED.sub(lambda match: str(_expanded(match[0])), text)
    return _VARIABLE.sub(lambda match: os.environ[match[1]], text)


def _references(node: Any, prefix: str) -> Iterator[tuple[str, str]]:
    for name in node if isinstance(node, DictConfig) else range(len(node)):
        key = prefix + str(name)
        with suppress(OmegaConfBaseException):  # such as a number that is computed from a variable
            value = node[name]
            if isinstance(value, Container):
                yield from _references(value, f"{key}.")
            elif isinstance(value, str) and _VARIABLE.search(value):
                yield key, value


def _unread(name: str, default: Any = None) -> Any:
    """Stands in for `oc.env`."""
    if name in os.environ:
        return f"${{oc.env:{name}}}"
    return None if default is None else str(default)


def _undecoded(text: str | None) -> Any:
    """Stands in for `oc.decode`. A number is a plain setting, which reports must compute with."""
    match = _VARIABLE.fullmatch(text or "")
    if not match:
        return text
    reference = f"${{oc.decode:{text}}}"
    value = _expanded(reference)
    is_plain = value is None or isinstance(value, int | float)
    return value if is_plain and not is_secret(match[1]) else reference


OmegaConf.register_new_resolver("snvrg.env", _unread, replace=True)
OmegaConf.register_new_resolver("snvrg.decode", _undecoded, replace=True)
