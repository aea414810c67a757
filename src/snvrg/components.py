"""From a section of the settings to the thing that it names, with errors that name the setting."""

import difflib
import inspect
import logging
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

import hydra.utils
from pydantic import BaseModel, ValidationError

from snvrg.errors import UserError, first_line
from snvrg.interpolation import map_texts

Config = dict[str, Any]
"""Settings as plain values."""
Objects = Mapping[str, Callable[..., Any]]
"""By group, what a Python program gave in place of a `_target_` that can be imported."""
Model = TypeVar("Model", bound=BaseModel)

COMPONENTS = ("dataset", "model", "optimizer", "decay", "loss")
DEFAULT_LOSS = {"name": "auto", "_target_": "snvrg.models.losses.auto"}
_SINCE_TORCH = {"torch.optim.Muon": "2.9"}
"""Targets of our own files that an older torch lacks."""


def conf_dir() -> Path:
    """A wheel carries `conf/` inside the package; a checkout has it at the top."""
    package = Path(__file__).parent
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


class Target:
    """Any callable, with the section's other keys as its arguments. It is imported on first use.

    An argument comes from the section, or else from the callable's `functools.partial`, or else
    from what snvrg offers.
    """

    old_defaults = False  # up to version 0.3, an offer came before a partial's keyword

    def __init__(self, group: str, section: Any, given: Callable[..., Any] | None = None) -> None:
        if not isinstance(section, Mapping) or "_target_" not in section:
            raise UserError(f"{group} needs a _target_, and is {section}.")
        self.group, self.path, self._given = group, section["_target_"], given
        self.arguments = {key: value for key, value in section.items() if key != "_target_"}

    @classmethod
    def of(cls, group: str, config: Config, objects: Objects | None = None) -> "Target":
        """A component, whose `name` is for the user and not an argument."""
        section = {key: value for key, value in config[group].items() if key != "name"}
        target = cls(group, section, (objects or {}).get(group))
        target.old_defaults = bool(config.get("old_defaults"))
        return target

    @property
    def callable(self) -> Any:
        if self._given is not None:
            return self._given
        log = logging.getLogger("hydra.utils")  # it would report the failure in its own words
        disabled, log.disabled = log.disabled, True
        try:
            return hydra.utils.get_object(self.path)
        except Exception as error:
            if str(self.path) in _SINCE_TORCH:
                raise UserError(
                    f"{self.group}._target_={self.path} needs torch {_SINCE_TORCH[self.path]} or "
                    f"newer, and this is torch {version('torch')}. Upgrade torch, or choose "
                    f"another {self.group}."
                ) from error
            raise UserError(
                f"{self.group}._target_={self.path} cannot be imported "
                f"({first_line(error.__cause__ or error)}). Check the name and PYTHONPATH."
            ) from error
        finally:
            log.disabled = disabled

    @property
    def parameters(self) -> Mapping[str, inspect.Parameter]:
        if not callable(found := self.callable):
            raise UserError(f"{self.group}._target_={self.path} is not a class or a function.")
        return inspect.signature(found).parameters

    @property
    def partial_keywords(self) -> Config:
        found = inspect.unwrap(self.callable, stop=lambda each: isinstance(each, partial))
        return found.keywords if isinstance(found, partial) else {}

    @property
    def keywords(self) -> Config:
        """The arguments that the user has given it, in its section or in a partial."""
        return self.partial_keywords | self.arguments

    def is_a(self, base: type) -> bool:
        found = without_partial(self.callable)
        return isinstance(found, type) and issubclass(found, base)

    def take(self, ours: Iterable[str], share: Collection[str] = ()) -> Config:
        """Remove the keys that are ours. One in `share` also stays, if the callable names it.

        Only those have one meaning for both, so only they may come from a partial.
        """
        taken = {}
        for key in ours:
            if key in share and key in self.parameters:
                if key in self._chosen:
                    taken[key] = self._chosen[key]
            elif key in self.arguments:
                taken[key] = self.arguments.pop(key)
        return taken

    def check_keys(self, also: Iterable[str] = (), hidden: Iterable[str] = ()) -> None:
        parameters = self.parameters
        if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
            for key in self.arguments:
                if key not in parameters and not key.startswith("_"):
                    known = {*parameters, *also} - set(hidden)
                    raise unknown_setting(f"{self.group}.", key, known)

    def __call__(self, *positional: Any, **offered: Any) -> Any:
        """Call it. What is `offered` goes to each such parameter that the user has not set."""
        self.check_keys(hidden=offered)
        extra = {k: v for k, v in offered.items() if k in self.parameters.keys() - self._chosen}
        if not _needs_hydra(self.arguments):
            return self.callable(*positional, **self.arguments, **extra)
        arguments = map_texts(self.arguments, _kept_from_hydra)
        section = {"_convert_": "all", "_target_": "builtins.dict", **arguments}
        built = hydra.utils.instantiate(section, _partial_=True)  # only for its arguments
        return self.callable(*built.args, *positional, **built.keywords, **extra)

    def validated(self, kind: type) -> Any:
        """The settings, as an instance of the class of ours or of a subclass that they name."""
        found = without_partial(self.callable)
        if not self.is_a(kind) or inspect.isabstract(found):
            raise UserError(
                f"{self.group}._target_={self.path} must be a subclass of "
                f"{kind.__module__}.{kind.__name__}."
            )
        return validate(found, self.keywords, f"{self.group}.")

    @property
    def _chosen(self) -> Config:
        return self.arguments if self.old_defaults else self.keywords


def without_partial(given: Any) -> Any:
    """By its type, since a user's class may well have a `func` of its own."""
    return given.func if isinstance(given, partial) else given


def _needs_hydra(value: Any) -> bool:
    """Whether there is a nested `_target_`, or another of Hydra's keys."""
    if isinstance(value, Mapping):
        return any(str(key).startswith("_") or _needs_hydra(each) for key, each in value.items())
    return isinstance(value, list) and any(map(_needs_hydra, value))


def _kept_from_hydra(text: str) -> Any:
    """`instantiate` evaluates a `${...}` twice, so no escape keeps it text."""
    return {"_target_": "urllib.parse.unquote", "string": quote(text)} if "${" in text else text


def validate(kind: type[Model], values: Any, prefix: str) -> Model:
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        problems = error.errors()
        if not problems[0]["loc"]:
            raise UserError(f"{prefix.rstrip('.')}: {problems[0]['msg']}.") from None
        key = str(problems[0]["loc"][0])
        if problems[0]["type"] == "extra_forbidden":
            raise unknown_setting(
                prefix, key, set(kind.model_fields) - {"config", "objects", "target"}
            ) from None
        if key not in values or (values[key] is None and kind.model_fields[key].is_required()):
            raise UserError(f"{prefix}{key} needs a value. Add {prefix}{key}=... .") from None
        wishes = [
            problem["msg"].removeprefix("Input should be ").removeprefix("Value error, ")
            for problem in problems
            if problem["loc"][0] == key
        ]
        given = "null" if values[key] is None else values[key]
        raise UserError(
            f"{prefix}{key}={given} is not valid. Expected: {', or '.join(dict.fromkeys(wishes))}."
        ) from None


def unknown_setting(prefix: str, key: str, known: Iterable[str]) -> UserError:
    known = sorted(known)
    close = difflib.get_close_matches(key, known, n=1)
    advice = f"Did you mean {prefix}{close[0]}?" if close else f"There are: {', '.join(known)}."
    return UserError(f"{prefix}{key} is not a setting. {advice}")


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def flatten_config(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Settings under the dotted names that the command line uses."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, Mapping):
            flat |= flatten_config(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat
