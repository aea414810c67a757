"""From a program's objects and settings to each job's config, as Hydra would have composed it."""

import contextlib
import os
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig, OmegaConf
from torch import nn

from snvrg.comparison.digests import digest_of
from snvrg.components import Config, Objects, Target, conf_dir, flatten_config, without_partial
from snvrg.composition import LISTS_OF_TEXTS, PATHS, TEXTS, overridden, resolve
from snvrg.data.dataset import Dataset
from snvrg.errors import UserError
from snvrg.interpolation import Interpolation, literal, map_texts, map_values, spelled
from snvrg.optim.isolation import rewinding_randomness, seed_generators
from snvrg.runs.model import build
from snvrg.sweeps import memory
from snvrg.sweeps.contestant import Job
from snvrg.training.settings import Settings

QUIET = {"wandb.mode": "disabled", "trainer.enable_progress_bar": False, "check": False}


class Composer:
    """A sweep's `compose`, for jobs that begin with `optimizer=NAME`.

    Args:
        parts: the model's maker, the dataset, the loss, and each metric as `metrics.NAME`.
        optimizers: by their names. One, like a loss or a decay, may be the name of ours.

    Attributes:
        fixed: the overrides that every job has, so that the search leaves them alone.
        digests: by an optimizer's name, those of its jobs' objects.
    """

    def __init__(
        self,
        parts: Mapping[str, Any],
        optimizers: Mapping[str, Any],
        settings: Mapping[str, Any],
    ) -> None:
        values = QUIET | map_values(dict(settings), _as_on_the_command_line)
        shared = {**parts, "decay": values.pop("decay", None)}
        self.fixed = [
            f"++{key}={spelled(value)}"
            for key, value in flatten_config(values).items()
            if key.startswith("optimizer.") or key == "decay.warmup"
        ]
        self._dataset = parts["dataset"]
        self.of_runs: dict[str, Any] = {
            "model": _Fresh(parts["model"]),
            "dataset": lambda: parts["dataset"],
        }
        self.templates: dict[str, DictConfig] = {}
        self.digests: dict[str, dict[str, str]] = {}
        self._given: dict[str, dict[str, Any]] = {}
        for name, optimizer in optimizers.items():
            own = shared | {"optimizer": optimizer}
            choices = {part: each for part, each in own.items() if _is_a_choice(part, each)}
            given = {p: each for p, each in own.items() if p not in choices and each is not None}
            self._given[name] = given
            self.templates[name] = _template(name, choices, given, values)

    def __call__(self, job: Job) -> tuple[Config, Objects]:
        name = job[0].removeprefix("optimizer=")
        config = resolve(overridden(self.templates[name], job[1:]))
        if name in self.digests:
            config["digests"] = dict(self.digests[name])
        objects = self._given[name] | self.of_runs
        if "decay" in objects and config["decay"]["name"] != section_of(objects["decay"])["name"]:
            del objects["decay"]  # the optimizer has one of its own
        return config, objects

    @memory.freeing()
    def take_digests(self, settings: Settings, data: Dataset) -> None:
        """The model's is of what is built, and the dataset's of its samples and its code."""
        seed_generators(0, torch.device("cpu"))
        model = build(settings.config, data.describe(), settings.objects)[0]
        splits = self._dataset.values() if isinstance(self._dataset, dict) else [self._dataset]
        shared = {
            "model": digest_of(model),
            "dataset": digest_of(settings.fingerprint_of(data), *map(type, splits)),
        }
        for name, given in self._given.items():
            others = {part: digest_of(each) for part, each in given.items() if part not in shared}
            self.digests[name] = shared | others


def _is_a_choice(part: str, given: Any) -> bool:
    return isinstance(given, str) and part in ("optimizer", "loss", "decay")


def _as_on_the_command_line(key: str, value: Any) -> Any:
    """There a `${...}` is evaluated, except in a name or in the path of something that exists."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if not isinstance(value, str) or key.startswith(LISTS_OF_TEXTS) or key in TEXTS:
        return value
    return value if key in PATHS and Path(value).exists() else Interpolation(value)


class _Fresh:
    """A network that is handed out twice would begin each trial where the last one ended."""

    ADVICE = "make_model must build a new network on each call, as a class does."

    def __init__(self, make_model: Any) -> None:
        if isinstance(make_model, nn.Module) or not callable(make_model):
            raise UserError(self.ADVICE)
        self.__wrapped__ = make_model  # which gives it that signature
        self._seen: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()

    def __call__(self, **arguments: Any) -> Any:
        model = self.__wrapped__(**arguments)
        for parameter in model.parameters() if isinstance(model, nn.Module) else ():
            if parameter.requires_grad and id(parameter) in self._seen:
                raise UserError(self.ADVICE)
            self._seen[id(parameter)] = parameter
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.__wrapped__,)


def section_of(given: Any) -> Config:
    """For the record. If it can be imported under this name, `load_run` finds it again."""
    named = without_partial(given)
    named = named if hasattr(named, "__qualname__") else type(named)
    exact = "" if named is given else " (as given to compare)"
    name = named.__name__.strip("<>")
    return {"name": name, "_target_": f"{named.__module__}.{named.__qualname__}{exact}"}


def _template(
    name: str, choices: Mapping[str, str], given: Mapping[str, Any], values: Mapping[str, Any]
) -> DictConfig:
    """The settings of `sweep=fair` for one optimizer, with the `given` objects in their place."""
    for group, choice in choices.items():
        known = sorted(path.stem for path in (conf_dir() / group).glob("*.yaml"))
        if choice not in known:
            raise UserError(f"{group}={choice} is not a choice. There are: {', '.join(known)}.")
    with _own_hydra():
        overrides = [f"{group}={each}" for group, each in choices.items()]
        cfg = hydra.compose("config", ["sweep=fair", *overrides])
    OmegaConf.set_struct(cfg, False)
    for part, each in given.items():
        OmegaConf.update(cfg, part, map_texts(section_of(each), literal), merge=False)
    if "optimizer" in given:
        target = Target("optimizer", {"_target_": name}, given["optimizer"])
        cfg.optimizer.batch_size = target.keywords.get("batch_size", 32)
        cfg.sweep.grids = {}  # those are for our optimizers, even if this one has such a name
        lr = _first_lr(target)
        if lr is not None:
            cfg.optimizer.lr = lr
    cfg.optimizer.name = literal(name)
    for key, value in values.items():
        OmegaConf.update(cfg, key, map_texts(value, literal))
    return cfg


def _first_lr(target: Target) -> float | None:
    """Where the search starts. A wrapper such as SAM takes its `lr` among `**kwargs`."""
    lr = target.parameters.get("lr")
    if lr:
        return lr.default if isinstance(lr.default, int | float) else 1e-3
    with contextlib.suppress(Exception), rewinding_randomness(()):  # it may well have none
        built = target.callable([nn.Parameter(torch.ones(2, 2))], lr=0.125)
        if built.param_groups[0]["lr"] == 0.125:
            return target.keywords.get("lr", 1e-3)
    return None


@contextlib.contextmanager
def _own_hydra() -> Iterator[None]:
    """The caller may be a Hydra application itself."""
    callers, GlobalHydra.instance().hydra = GlobalHydra.instance().hydra, None
    try:
        with hydra.initialize_config_dir(str(conf_dir()), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = callers
