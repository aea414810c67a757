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
_TABLE, _LIBSVM = "snvrg.data.table.Table", "snvrg.data.libsvm.Libsvm"
_IMAGES = "snvrg.data.image_folder.ImageFolder"
FILE_READERS = (_TABLE, _LIBSVM, _IMAGES)
"""The datasets to whose settings a resume adds what an earlier release guessed."""
SOLVER_FIELDS = {
    "Snapshot": "x loss gradient grad_norm magnitude losses importance output_grads rest",
    "Preconditioner": "factors diagonal complete",
    "Factor": "scaling inputs outputs gains largest common",
    "Secants": "steps changes mixing",
    "Attempt": "count smoothness history snapshot loop preconditioner secants snapshot_smoothness "
    "trust damping idle learnt",
    "InnerLoop": "references position velocity total count",
    "Reference": "x estimate direction",
    "Smoothness": "value top bottom least",
}
"""Up to version 0.3, a solver's state had these fields in this order, without their names."""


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
    release = "first" if "loss" not in config else "second" if "seconds" not in config else None
    versions = {"snvrg": "0.3 or earlier"}
    unrecorded = {"data": None, "code": {}, "versions": versions, "other_settings": False}
    if "old_defaults" not in config and str(config["dataset"].get("path")).endswith(".xlsx"):
        sheet = config["dataset"].get("sheet") or "1"  # the first was read, and now one is asked
        config = config | {"dataset": config["dataset"] | {"sheet": sheet}}
    config = {
        **config,
        "seconds": config.get("seconds"),
        "loss": config.get("loss", dict(DEFAULT_LOSS)),
        "old_defaults": config.get("old_defaults", True),
        "provenance": config.get("provenance", [unrecorded]),
    }
    if release and config["dataset"].get("_target_") == "snvrg.data.table.Table":
        config["dataset"] = {**config["dataset"], f"{release}_release": True}
    if config["optimizer"].get("_target_") == "snvrg.training.methods.mars.MARS":
        mars = config["optimizer"] = dict(config["optimizer"])
        if "decoupled_decay" in mars:  # version 0.2 ignored it beside a weight_decay
            mars.setdefault("weight_decay", mars.pop("decoupled_decay"))
    solvers = ("snvrg.training.methods.solvers.Auto", "snvrg.training.methods.solvers.LBFGS")
    if config["optimizer"].get("_target_") in solvers:  # they took lr=null, and ignored it
        config["optimizer"] = {k: v for k, v in config["optimizer"].items() if k != "lr"}
    return config


def migrated_checkpoint(content: dict[str, Any]) -> Any:
    if content["format_version"] < 2:
        content = content | {"description": None, "training_point": None, "callback_states": {}}
        content["stopped_by_callback"] = False
    if content["format_version"] < 3:
        content = content | {"step_sizes": None, "optimizer_attributes": {}}
    if "config" in content and "old_defaults" not in content["config"]:
        dataset = _as_it_was_read(content["config"]["dataset"], content["description"] or {})
        content = content | {"config": content["config"] | {"dataset": dataset}}
    return content | {"optimizer_state": _migrated_solver(content["optimizer_state"])}


def _migrated_solver(state: Any) -> Any:
    """Up to version 0.3, it had no log of the stopping rule, and no names of fields."""
    algorithm = state.get("algorithm") if isinstance(state, dict) else None
    if algorithm not in ("Auto", "LBFGS", "SAGA") or "log" in state["solver"]:
        return state
    solver = {name: _with_field_names(value) for name, value in state["solver"].items()}
    return state | {"solver": solver | {"log": {"kind": "PassLog", "fields": {}}}}


def _with_field_names(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_field_names(each) for each in value]
    if isinstance(value, dict):
        names, fields = SOLVER_FIELDS[value["kind"]].split(), _with_field_names(value["fields"])
        return {"kind": value["kind"], "fields": dict(zip(names, fields, strict=False))}
    return value


def _as_it_was_read(dataset: Config, description: dict[str, Any]) -> Config:
    """With what version 0.3 and earlier guessed as settings, so that a resume has their samples."""
    target = dataset.get("_target_")
    if target == _IMAGES:
        return dataset | {"bits": 8}
    if target not in (_TABLE, _LIBSVM):
        return dataset
    dataset = dataset | {"equal_rows": "independent"}
    if description:
        dataset["task"] = "classification" if description["classes"] else "regression"
    if description.get("schema"):
        label, categories = description["schema"]["label"], list(description["categories"])
        declared = [label] if description["classes"] else []
        dataset |= {"label": label, "header": description["schema"]["header"]}
        dataset |= {"categorical_columns": categories + declared, "numeric_columns": "all"}
    elif description and not description["columns"] and target == _TABLE:
        dataset |= {"label": None, "ignore": [], "categorical_columns": []}  # they had no effect
    return dataset


def migrated_description(stored: dict[str, Any], config: Config, files: Any) -> dict[str, Any]:
    """Format 2 kept only the names of a table's features. The run's `files` tell more."""
    if stored.get("schema") or not (columns := stored["columns"]):
        return stored
    dataset, record = config["dataset"], files.read_record()
    label = record.get("label", dataset.get("label") or "")
    numbers = [name for name in (*columns, str(label)) if name]
    guessed = any("was taken for the header" in note for note in record.get("warnings", ()))
    has_header = dataset.get("header") or guessed or not all(map(str.isdecimal, numbers))
    if has_header or "0" in numbers:
        return stored | {"schema": {"titles": columns, "label": label}}
    count = max(*map(int, numbers), len(columns) + 1 + len(dataset.get("ignore") or ()))
    titles = [str(number + 1) for number in range(count)]
    return stored | {"schema": {"titles": titles, "label": label, "header": False}}
