"""Continuing a run with its own settings, and refusing changes that would alter its trajectory."""

import copy
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from snvrg.components import COMPONENTS, Config, Target
from snvrg.errors import UserError
from snvrg.options import Options
from snvrg.runs.folder import RunFolder
from snvrg.runs.identity import flatten_config
from snvrg.training.budget import UNITS
from snvrg.training.configuration import to_settings
from snvrg.training.settings import Settings

if TYPE_CHECKING:
    from snvrg.runs.checkpoint import Checkpoint


def load(path: Path) -> tuple[Config, "Checkpoint | None"]:
    """A run's settings, and its checkpoint unless it was killed before the first one."""
    folder = RunFolder(path)
    if folder.checkpoint.exists():
        from snvrg.runs import checkpoint

        saved = checkpoint.load(folder.checkpoint)
        return saved["config"], saved
    if folder.config.exists() and not folder.metrics.exists():
        return folder.read_config(), None
    raise UserError(f"resume={path} has no checkpoints/last.ckpt. Give the folder of a run.")


def merge(stored: Config, composed: Config, given: Iterable[str], path: Path) -> Config:
    """The stored settings, with those that the user has just `given` laid over them."""
    given = [key for key in given if not key.startswith("hydra")]
    config: Config = copy.deepcopy(stored) | {"output_dir": str(path), "resume": str(path)}
    for key, value in composed.items():  # settings that did not exist when the run began
        config.setdefault(key, value)
    config["trainer"] |= {"max_steps": -1, "max_time": None}  # they limit one sitting only
    if set(given) & set(UNITS):
        given += UNITS
    for key in given:
        *parents, leaf = key.split(".")
        source, target = composed, config
        for parent in parents:
            if (
                target.get(parent) is None or target[parent] is True
            ):  # such as trainer.logger, or optimizer.nested
                target[parent] = {}
            source, target = source[parent], target[parent]
            if not isinstance(target, dict):
                raise UserError(f"{key} is not a setting. `--help` lists them.")
        if leaf in source and not (
            key in COMPONENTS and source[key]["name"] == stored[key]["name"]
        ):
            target[leaf] = source[leaf]
    return config


def check_unchanged(stored: Config, config: Config) -> None:
    for group in COMPONENTS:
        if stored[group]["name"] != config[group]["name"]:
            raise _refusal(group, stored[group]["name"], config[group]["name"])
    settings = to_settings(config)
    original = to_settings(config | stored)
    before, after = _trajectory(original), _trajectory(settings)
    for key in sorted(before.keys() | after.keys()):
        if before.get(key) != after.get(key):
            raise _refusal(key, before.get(key), after.get(key))
    if original.logs_gradient != settings.logs_gradient:
        raise UserError(
            "diagnose= and stop_at.grad_norm= decide the columns of metrics.csv, which cannot "
            "change within a run. Leave them as they were, or start a new run."
        )
    spans = {
        "decay": settings.decay.spans_budget,
        "optimizer": settings.optimizer.depends_on_budget,
    }
    for group, spans_budget in spans.items():
        if spans_budget and stored[settings.unit] != settings.amount:
            raise UserError(
                f"{settings.unit}={settings.amount:g} would stretch the schedule of {group}="
                f"{settings.name_of(group)}, which spans the run's own budget. Start a new run."
            )


def _trajectory(settings: Settings) -> dict[str, Any]:
    """The settings that decide the iterates. The data's fingerprint stands in for its paths."""
    return flatten_config(
        {
            **settings.model_dump(include={"seed", "chunk_size", "parallel", "augment"}),
            "model": settings.config["model"],
            "loss": settings.config["loss"],
            "optimizer": _values(settings.optimizer),
            "decay": _values(settings.decay),
            "dataset": _values(
                settings.dataset, "path", "test_path", "download", "num_workers", "data_dir"
            ),
            "trainer": settings.trainer.model_dump(
                include={"devices", "num_nodes", "precision", "tf32", "gradient_clip_val"}
            ),
        }
    )


def _values(component: Options, *excluded: str) -> dict[str, Any]:
    """Its validated settings, and those that it hands to a user's `_target_`."""
    target = getattr(component, "target", None)
    own = {"_target_": target.path, **target.arguments} if isinstance(target, Target) else {}
    values = component.model_dump(exclude={"target"} if own else None) | own
    return {key: value for key, value in values.items() if key not in excluded}


def _refusal(key: str, before: object, after: object) -> UserError:
    return UserError(
        f"{key}={after} would change the trajectory of this run, which has {key}={before}. "
        "Leave it out, or start a new run."
    )
