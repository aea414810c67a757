"""All that is here only for what earlier releases stored or shipped."""

from pathlib import Path
from typing import Any

from snvrg.components import DEFAULT_LOSS, Config
from snvrg.errors import UserError

FORMAT_VERSION = 3
"""Of checkpoints and summaries. Raise it only together with a migration and a new fixture."""

ADDED_ARGUMENTS = {
    "model.random_start": False,
    **{f"loss.{key}": value for key, value in DEFAULT_LOSS.items()},
}
"""`options.ADDED`, for the settings of models and losses, which cannot be read without torch."""
FIRST_CHOICES = {
    "dataset": "cifar10 digits image_folder least_squares matrix_sensing mnist svhn table",
    "model": "lenet linear logistic low_rank mlp resnet",
    "loss": "",
    "optimizer": "adam gd momentum nsgd page sarah scsg scsg_neon sgd snvrg snvrg_adam svrg storm "
    "snvrg_adam_late snvrg_k3 snvrg_momentum snvrg_neon snvrg_pl snvrg_theory",
    "decay": "cosine none step",
    "sweep": "fair figure7 figure8 figure9 logistic paper_grid",
    "launcher": "joblib slurm",
}
"""The files of version 0.1 in `conf/`. Any other gives way to a user's file of its name."""


def check_format(path: Path, version: object) -> None:
    if not isinstance(version, int):
        raise UserError(f"{path} has no format version, so snvrg did not write it.")
    if version > FORMAT_VERSION:
        raise UserError(
            f"{path} has format version {version}, and this snvrg reads up to {FORMAT_VERSION}. "
            "Upgrade snvrg."
        )


def migrated(config: Config) -> Config:
    """Stored settings as they are spelled now."""
    config = {**config, "seconds": config.get("seconds")}
    if "loss" not in config:  # format 1
        config["loss"] = dict(DEFAULT_LOSS)
        if config["dataset"].get("_target_") == "snvrg.data.table.Table":
            config["dataset"] = {**config["dataset"], "first_release": True}
    if config["optimizer"].get("_target_") == "snvrg.training.methods.mars.MARS":
        mars = config["optimizer"] = dict(config["optimizer"])
        if "decoupled_decay" in mars:  # version 0.2 ignored it beside a weight_decay
            mars.setdefault("weight_decay", mars.pop("decoupled_decay"))
    return config


def migrated_checkpoint(content: dict[str, Any]) -> Any:
    if content["format_version"] < 2:
        content = content | {"description": None, "training_point": None, "callback_states": {}}
        content["stopped_by_callback"] = False
    if content["format_version"] < 3:
        content = content | {"step_sizes": None, "optimizer_attributes": {}}
    return content
