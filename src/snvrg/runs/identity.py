"""Which of a run's settings make it the run that it is."""

import re
from collections.abc import Mapping
from typing import Any

from snvrg.components import DEFAULT_LOSS

INCIDENTAL = re.compile(
    r"(wandb|sweep)\..*|output_dir|data_dir|resume|threads|log_every|checkpoint_seconds|check|diagnose"
    r"|minimum"
    r"|dataset\.(path|test_path|download|num_workers|first_release)"
    r"|trainer\.(enable_.*|logger.*|log_every_n_steps|max_time|profiler|detect_anomaly|strategy)"
)
"""Settings that say where and how a run is recorded, and not what it computes."""

ADDED = {
    "seconds": None,
    "trainer.tf32": False,
    "model.random_start": False,
    "dataset.task": "auto",
    **dict.fromkeys(("dataset.sheet", "dataset.categorical", "dataset.missing")),
    **{f"loss.{key}": value for key, value in DEFAULT_LOSS.items()},
}
"""Settings that a release lacked, with the values at which a run computes what it did."""


def migrated(config: dict[str, Any]) -> dict[str, Any]:
    """Stored settings as they are spelled now. Format 1 has no `loss`, and 0.2 no `seconds`."""
    config = {**config, "seconds": config.get("seconds")}
    if "loss" in config:
        return config
    dataset = dict(config["dataset"])
    if dataset.get("_target_") == "snvrg.data.table.Table":
        dataset["first_release"] = True
    return {**config, "dataset": dataset, "loss": dict(DEFAULT_LOSS)}


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def is_incidental(override: str) -> bool:
    key = key_of(override)
    return bool(INCIDENTAL.fullmatch(key)) or key.startswith(("hydra", "launcher"))


def flatten_config(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Settings under the dotted names that the command line uses."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, Mapping):
            flat |= flatten_config(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def defining(flat: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that decide what a run computes, the same whichever release stored them."""
    return {
        key: value
        for key, value in flat.items()
        if not INCIDENTAL.fullmatch(key) and (key not in ADDED or value != ADDED[key])
    }
