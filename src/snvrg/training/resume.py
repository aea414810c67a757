"""Continuing a run with its own settings, and refusing changes that would alter its trajectory."""

import copy
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from snvrg.components import COMPONENTS, Config, Objects, flatten_config
from snvrg.data.dataset import Dataset, Generated
from snvrg.errors import UserError, warn
from snvrg.runs.folder import RunFolder, is_a_trial
from snvrg.runs.migrations import advice_on_other_samples
from snvrg.training.budget import UNITS
from snvrg.training.identity import defining, trajectory
from snvrg.training.provenance import Origin, changed_code, changed_versions, origin_of
from snvrg.training.settings import Settings, to_settings

if TYPE_CHECKING:
    from snvrg.runs.checkpoint import Checkpoint

UNSAVED = (
    "the state of {} is more than tensors and plain values, which torch cannot load safely. "
    "Checkpoints leave it out, so the run cannot be resumed."
)


def load(path: Path, may_start_again: bool = False) -> tuple[Config, "Checkpoint | None"]:
    """A run's settings, and its checkpoint unless it has to start again for want of one."""
    folder = RunFolder(path)
    if folder.checkpoint.exists():
        from snvrg.runs import checkpoint

        saved = checkpoint.load(folder)
        if saved["optimizer_state"] is not None or not saved["global_step"]:
            return saved["config"], saved
        if may_start_again:
            return saved["config"], None
        reason = UNSAVED.format(f"optimizer={saved['config']['optimizer']['name']}")
        raise UserError(f"resume={path}: {reason} Start a new run; load_run still opens this one.")
    if folder.config.exists():
        folder.check_keeps_weights()
        config = folder.read_config()
        if may_start_again or is_a_trial(config) or not folder.metrics.exists():
            return config, None
    raise UserError(f"resume={path} has no checkpoints/last.ckpt. Give the folder of a run.")


def merge(stored: Config, composed: Config, given: Iterable[str], path: Path) -> Config:
    """The stored settings, with those that the user has just `given` laid over them."""
    given = [key for key in given if not key.startswith("hydra")]
    config: Config = copy.deepcopy(stored) | {"output_dir": str(path), "resume": str(path)}
    for key, value in composed.items():  # settings that did not exist when the run began
        config.setdefault(key, value)
    config["trainer"] |= {"max_steps": -1, "max_time": None}  # they limit one sitting only
    config["reuse_outdated"] = False  # and so does this
    if set(given) & set(UNITS):
        given += UNITS
    for key in given:
        *parents, leaf = key.split(".")
        source, target = composed, config
        for parent in parents:
            if target.get(parent) is None or target[parent] is True:  # as optimizer.nested may be
                target[parent] = {}
            source, target = source[parent], target[parent]
            if not isinstance(target, dict):
                raise UserError(f"{key} is not a setting. `--help` lists them.")
        if leaf in source and not (
            key in COMPONENTS and source[key]["name"] == stored[key]["name"]
        ):
            target[leaf] = source[leaf]
    return config


def check_unchanged(stored: Config, config: Config, objects: Objects | None = None) -> None:
    for group in COMPONENTS:
        if stored[group]["name"] != config[group]["name"]:
            raise _refusal(group, stored[group]["name"], config[group]["name"])
    for key in ("every", "gamma"):  # they give a new run decay=step
        if key in config["decay"] and key not in stored["decay"]:
            raise _refusal(f"decay.{key}", None, config["decay"][key])
    settings = to_settings(config, objects)
    original = to_settings(config | stored, objects)
    before, after = trajectory(original), trajectory(settings)
    if before.get("decay.unit") != after.get("decay.unit") and "unit" not in config["decay"]:
        raise UserError(
            f"{settings.unit}={settings.amount:g} would change what this run's scheduler counts. "
            f"Add decay.unit={before['decay.unit']}."
        )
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


def check_data(settings: Settings, data: Dataset, saved: "Checkpoint") -> None:
    title = f"dataset={settings.name_of('dataset')}"
    stored = saved["data_fingerprint"]
    if stored and not data.has_fingerprint(stored):
        advice = "Point data_dir or dataset.path to the original data"
        if isinstance(data, Generated):
            advice = "This NumPy draws other random numbers. Install the one in its summary.json"
        advice = advice_on_other_samples(saved["config"]) or advice
        _refuse_outdated(settings, f"{title} now has other samples", advice)


def provenance(settings: Settings, fingerprint: str, saved: "Checkpoint | None") -> list[Origin]:
    """What this run records. A resume refuses other code of the user's, but not other versions."""
    now = origin_of(settings.config, settings.objects, fingerprint)
    if saved is None:
        return [now]
    earlier = saved["config"]["provenance"]
    before, after = (defining(flatten_config(each)) for each in (saved["config"], settings.config))
    now["other_settings"] = before != after
    last = copy.deepcopy(earlier[-1])
    if saved["config"]["trainer"].get("callbacks") != settings.config["trainer"].get("callbacks"):
        last["code"].pop("callbacks", None)  # the user has chosen others
    change = changed_code(last, now)
    if change:
        _refuse_outdated(settings, change, "Restore the code")
    change = changed_versions(last, now)
    if change:
        warn(f"{change}, so this run may not end as an unbroken one would have.")
    return earlier if earlier[-1] == now else [*earlier, now]


def _refuse_outdated(settings: Settings, change: str, advice: str) -> None:
    if not settings.reuse_outdated:
        raise UserError(
            f"This run cannot be resumed, because {change}. {advice}, start a new run, or add "
            "reuse_outdated=true to go on regardless."
        )
    warn(f"{change}, but reuse_outdated=true lets the run go on.")


def _refusal(key: str, before: object, after: object) -> UserError:
    return UserError(
        f"{key}={after} would change the trajectory of this run, which has {key}={before}. "
        "Leave it out, or start a new run."
    )
