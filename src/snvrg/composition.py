"""Hydra's side: where the config files are, and a composed config as plain values."""

import ast
import copy
import math
import operator
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from snvrg import environment
from snvrg.components import COMPONENTS, Config, conf_dir
from snvrg.errors import UserError, first_line
from snvrg.training.budget import UNITS
from snvrg.training.identity import role_of

PATHS = ("data_dir", "output_dir", "resume", "dataset.path", "dataset.test_path")
TEXTS = (
    *("wandb.name", "wandb.group", "wandb.entity", "wandb.project", "trainer.max_time"),
    *("dataset.label", "dataset.group_by", "dataset.order_by"),
    *(f"{group}.name" for group in COMPONENTS),
)
"""The settings that are names. A `${...}` that is given for one is part of the name."""
LISTS_OF_TEXTS = ("dataset.ignore", "dataset.missing_marks", "wandb.tags")
_PAPERS_DATASETS = ("snvrg.data.mnist.MNIST", "snvrg.data.cifar10.CIFAR10", "snvrg.data.svhn.SVHN")


def resolve(cfg: DictConfig, base: Path = Path()) -> Config:
    """Plain values, with the default budget and decay, and the paths made absolute from `base`."""
    try:
        is_our_dataset = str(cfg.dataset.get("_target_")).startswith("snvrg.")
        if is_our_dataset:
            _check_dim(cfg.dataset.get("dim", 1))
        config = _plain(cfg)
    except OmegaConfBaseException as error:
        raise UserError(f"{error.full_key}: {first_line(error)}. Give it a value.") from error
    references = environment.references_in(cfg)
    default = config.pop("default_budget")
    if all(config.get(unit) is None for unit in UNITS):
        config[default[0]] = default[1]
    if isinstance(config.get("decay", {}), dict):
        config["decay"] = _decay_of(config, config.get("decay", {}))
    for group in COMPONENTS:
        if not isinstance(config.get(group), dict) or "_target_" not in config[group]:
            raise UserError(f"{group} needs a _target_. Choose one with {group}=.")
        config[group].setdefault("name", str(config[group]["_target_"]).rpartition(".")[2])
    for name in PATHS:
        group, _, key = name.rpartition(".")
        section = config[group] if group else config
        if isinstance(section.get(key), str):
            given = Path(section[key]).expanduser()
            path = (base / given).absolute()
            # The `path` of a user's dataset may be a name.
            if section is config or is_our_dataset or path.exists():
                section[key] = str(path)
                if name in references:
                    start = Path() if given.is_absolute() else base.absolute()
                    references[name] = str(start / Path(references[name]).expanduser())
    return environment.with_references(config, references, fixed=lambda key: not role_of(key))


def _decay_of(config: Config, given: Config) -> Config:
    """The optimizer's own decay, or else the chosen one, or else the default."""
    optimizer = config.get("optimizer")
    own = optimizer.pop("own_decay", None) if isinstance(optimizer, dict) else None
    if own is not None:
        if not isinstance(own, str) or own not in _shipped_decays():
            known = ", ".join(_shipped_decays())
            raise UserError(f"optimizer.own_decay={own} is not valid. Expected one of: {known}.")
        warmup = {"warmup": given["warmup"]} if "warmup" in given else {}
        return _shipped_decays()[own] | warmup
    if "_target_" in given:
        return given
    return _shipped_decays()[_default_decay(config, given)] | given


def _default_decay(config: Config, given: Config) -> str:
    """Constant, unless the run follows the paper or is `given` a key of the paper's decay.

    That is the one decay which neither stops a long run, nor favours one optimizer's epochs, nor
    changes when the budget is extended.
    """
    for key in given.keys() & {"cooldown", "floor", "shape"}:
        raise UserError(f"decay.{key}={given[key]} needs decay=cosine, decay=linear or decay=wsd.")
    dataset = config.get("dataset")
    of_the_paper = isinstance(dataset, dict) and dataset.get("_target_") in _PAPERS_DATASETS
    follows_the_paper = of_the_paper and config.get("epochs") is not None
    if follows_the_paper or given.keys() - {"warmup"}:
        return "step"
    return config.get("implied", {}).get("decay", "none")


@cache
def _shipped_decays() -> dict[str, Config]:
    paths = sorted((conf_dir() / "decay").glob("*.yaml"))
    return {path.stem: yaml.safe_load(path.read_text("utf-8")) for path in paths}


def overridden(cfg: DictConfig, overrides: Sequence[str]) -> DictConfig:
    """A copy with these values, as `++` sets them. Composing again takes far longer."""
    cfg = copy.deepcopy(cfg)
    for each in OverridesParser.create().parse_overrides(list(overrides)):
        OmegaConf.update(cfg, each.key_or_group, each.value(), force_add=True)
    return cfg


def _check_dim(dim: object) -> None:
    """Defaults are computed from it, so it cannot wait for its turn."""
    if type(dim) is not int or dim < 1:
        raise UserError(f"dataset.dim={dim} is not valid. Expected: a whole number above 0.")


def _plain(node: DictConfig) -> Config:
    container: Any = OmegaConf.to_container(node, resolve=True, throw_on_missing=True)
    return container


_OPERATORS: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
}


def calculate(formula: str) -> float:
    """`${calc:'0.06 / (${dataset.dim} + 10)'}`: numbers with + - * / ** and min(), and no more."""

    def value(node: ast.expr) -> float:
        match node:
            case ast.Constant(value=int() | float() as number):
                return number
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.Call(ast.Name("min"), arguments, []):
                return min(map(value, arguments))
        raise ValueError(f"{formula} is not arithmetic")

    return value(ast.parse(formula, mode="eval").body)


OmegaConf.register_new_resolver("calc", calculate, replace=True)
