"""Prepares the command line for Hydra, whose grammar is stricter than a shell's users expect."""

import re
import time
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from snvrg.composition import LISTS_OF_TEXTS, PATHS, TEXTS
from snvrg.errors import UserError
from snvrg.interpolation import quoted

GROUPS = ("dataset", "model", "optimizer", "loss", "decay", "sweep", "launcher")

_MULTIRUN = ("-m", "--multirun")
_OVERRIDE = re.compile(r"(\+{0,2})([A-Za-z_][\w./@]*)=(.*)", re.DOTALL)


def normalise(arguments: Sequence[str]) -> list[str]:
    """Quote paths and names, and let a setting be given whether or not its YAML file lists it.

    Unknown settings are still refused, later and with a better message than Hydra's.
    """
    sweeping = any(argument in _MULTIRUN for argument in arguments)
    options = [each for each in arguments if not _is_an_override(each)]
    result = [_prepared(each, sweeping) for each in arguments if _is_an_override(each)]
    has_folder = any(each.startswith("hydra.sweep.dir") for each in result)
    if "hydra/sweeper=optuna" in result and not has_folder:
        given = [each.partition("=")[2] for each in result if each.startswith("output_dir=")]
        folder = given[-1] if given else time.strftime("outputs/optuna_%Y-%m-%d_%H-%M-%S")
        result.insert(result.index("hydra/sweeper=optuna"), f"hydra.sweep.dir={folder}")
    return result + options  # argparse would refuse an option between two overrides


def _is_an_override(argument: str) -> bool:
    """The rest are Hydra's options and their values, such as a folder."""
    return argument.startswith("~") or ("=" in argument and argument[0] not in "-./")


def _prepared(argument: str, sweeping: bool) -> str:
    match = _OVERRIDE.fullmatch(argument)
    if not match:
        return argument
    prefix, key, value = match.groups()
    if key in GROUPS:
        value = _choices(key, value)
    if key in PATHS + TEXTS and not _is_hydra_syntax(key, value, sweeping):
        value = quoted(value)
    if key in LISTS_OF_TEXTS:
        value = re.sub(r"(?<!\\)\$\{", r"\\${", value)
    if "." in key and not key.startswith("hydra"):
        prefix = "++"
    return f"{prefix}{key}={value}"


def _choices(group: str, value: str) -> str:
    """Files' names, quoted if Hydra would take them for numbers or could not parse them."""
    if value in ("", "null"):
        raise UserError(f"{group}={value} is not a choice. `--help` lists those of {group}=.")
    if re.match(r"(glob|choice|sort|shuffle)\(|\$\{", value) or re.search("(^|,) *['\"]", value):
        return value
    names = map(str.strip, value.split(","))
    return ",".join(name if _parses_as_itself(name) else quoted(name) for name in names)


def _parses_as_itself(name: str) -> bool:
    try:
        return OverridesParser.create().parse_override(f"key={name}").value() == name
    except HydraException:
        return False


def _is_hydra_syntax(key: str, value: str, sweeping: bool) -> bool:
    already_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    several = sweeping and "," in value and key != "output_dir" and not Path(value).exists()
    interpolation = key in PATHS and "${" in value and not Path(value).exists()
    return already_quoted or several or interpolation or value == "null"
