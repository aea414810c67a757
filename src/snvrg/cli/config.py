"""From a composed Hydra config to validated settings, with errors that name the setting."""

import difflib
import inspect
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import hydra.utils
from hydra.errors import InstantiationException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from pydantic import BaseModel, ValidationError

import snvrg
from snvrg.cli.arithmetic import calculate
from snvrg.data.dataset import Source
from snvrg.errors import UserError, first_line
from snvrg.training.budget import UNITS
from snvrg.training.decay import Decay
from snvrg.training.methods.base import Recipe
from snvrg.training.settings import AugmentOptions, Settings, TrainerOptions, WandbOptions

Config = dict[str, Any]
Model = TypeVar("Model", bound=BaseModel)

COMPONENTS = ("dataset", "model", "optimizer", "decay")

OmegaConf.register_new_resolver("calc", calculate, replace=True)


def conf_dir() -> Path:
    """A wheel carries `conf/` inside the package; a checkout has it at the top."""
    package = Path(snvrg.__file__).parent
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


def resolve(cfg: DictConfig, base: Path = Path()) -> Config:
    """Plain values, with the default budget applied and the paths made absolute from `base`."""
    try:
        _check_dim(cfg.dataset.get("dim", 1))
        config = _plain(cfg)
    except OmegaConfBaseException as error:
        raise UserError(f"{error.full_key}: {first_line(error)}. Give it a value.") from error
    default = config.pop("default_budget")
    if all(config[unit] is None for unit in UNITS):
        config[default[0]] = default[1]
    for group in COMPONENTS:
        if not isinstance(config.get(group), dict) or "_target_" not in config[group]:
            raise UserError(f"{group} needs a _target_. Choose one with {group}=.")
        config[group].setdefault("name", str(config[group]["_target_"]).rpartition(".")[2])
    dataset = config["dataset"]
    for section, key in (
        (config, "data_dir"),
        (config, "output_dir"),
        (config, "resume"),
        (dataset, "path"),
        (dataset, "test_path"),
    ):
        if isinstance(section.get(key), str):
            section[key] = str((base / Path(section[key]).expanduser()).absolute())
    return config


def to_settings(config: Config) -> Settings:
    values = {key: value for key, value in config.items() if key not in ("resume", "sweep")}
    values |= {
        "config": {key: value for key, value in config.items() if key != "resume"},
        "dataset": _component("dataset", config["dataset"], Source),
        "optimizer": _component("optimizer", config["optimizer"], Recipe),
        "decay": _component("decay", config["decay"], Decay),
        "model": _model_factory(config["model"]),
        "wandb": validate(WandbOptions, config["wandb"], "wandb."),
        "augment": validate(AugmentOptions, config["augment"], "augment."),
        "trainer": validate(TrainerOptions, config["trainer"], "trainer."),
    }
    if callbacks := values["trainer"].callbacks:
        try:
            built = [hydra.utils.instantiate(callback) for callback in callbacks]
        except InstantiationException as error:
            raise UserError(f"trainer.callbacks: {first_line(error)}.") from error
        values["trainer"] = values["trainer"].model_copy(update={"callbacks": built})
    return validate(Settings, values, "")


def validate(kind: type[Model], values: Any, prefix: str) -> Model:
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        problems = error.errors()
        if not problems[0]["loc"]:
            raise UserError(f"{prefix.rstrip('.')}: {problems[0]['msg']}.") from None
        key = str(problems[0]["loc"][0])
        if problems[0]["type"] == "extra_forbidden":
            raise unknown_setting(prefix, key, set(kind.model_fields) - {"config"}) from None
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


def _check_dim(dim: object) -> None:
    """Defaults are computed from it, so it cannot wait for its turn."""
    if type(dim) is not int or dim < 1:
        raise UserError(f"dataset.dim={dim} is not valid. Expected: a whole number above 0.")


def _plain(node: DictConfig) -> Config:
    container: Any = OmegaConf.to_container(node, resolve=True, throw_on_missing=True)
    return container


def _arguments(section: Mapping[str, Any]) -> Config:
    return {key: value for key, value in section.items() if key not in ("_target_", "name")}


def _locate(group: str, section: Mapping[str, Any]) -> Any:
    try:
        return hydra.utils.get_object(section["_target_"])
    except Exception as error:
        raise UserError(
            f"{group}._target_={section.get('_target_')} cannot be imported "
            f"({first_line(error.__cause__ or error)}). Check the name and PYTHONPATH."
        ) from error


def _component(group: str, section: Mapping[str, Any], base: Any) -> Any:
    kind = _locate(group, section)
    if not (isinstance(kind, type) and issubclass(kind, base)) or inspect.isabstract(kind):
        raise UserError(
            f"{group}._target_={section['_target_']} must be a subclass of "
            f"{base.__module__}.{base.__name__}."
        )
    return validate(kind, _arguments(section), f"{group}.")


def _model_factory(section: Config) -> Callable[[tuple[int, ...], int | None], Any]:
    """Any callable. It gets `input_shape` and `num_classes` if it has such parameters."""

    def build(input_shape: tuple[int, ...], classes: int | None) -> Any:
        parameters = inspect.signature(_locate("model", section)).parameters
        open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        from_data = {"input_shape": input_shape, "num_classes": classes}
        for key in _arguments(section):
            if key not in parameters and not open_ended and not key.startswith("_"):
                raise unknown_setting("model.", key, set(parameters) - set(from_data))
        given = {key: value for key, value in section.items() if key != "name"}
        extra = {k: v for k, v in from_data.items() if k in parameters and k not in section}
        return hydra.utils.instantiate({"_convert_": "all", **given}, _partial_=True)(**extra)

    return build
