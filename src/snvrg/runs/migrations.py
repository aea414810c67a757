"""What earlier releases stored, brought to today's format: one function for each format.

Each takes a checkpoint's content, or only its `config`, and changes it in place. It imports
nothing that the settings name, since they may not be trusted.
"""

import copy
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from snvrg.components import DEFAULT_LOSS, Config
from snvrg.errors import Damaged, UserError

FORMAT_VERSION = 5
"""Of settings, checkpoints and summaries. Raise it only with a migration and a new fixture."""

Stored = dict[str, Any]

_TABLE = "snvrg.data.table.Table"
_LIBSVM = "snvrg.data.libsvm.Libsvm"
_IMAGES = "snvrg.data.image_folder.ImageFolder"
FILE_READERS = (_TABLE, _LIBSVM, _IMAGES)
"""The datasets to whose settings a migration adds what an earlier release guessed."""

_GENERATED = ("snvrg.data.least_squares.", "snvrg.data.matrix_sensing.", "snvrg.data.generated.")

_NEW_KEYS: dict[str, Config] = {
    _TABLE: {
        "task": "auto",
        "sheet": None,
        "categorical": None,
        "categorical_columns": [],
        "numeric_columns": [],
        "missing": None,
        "missing_marks": [],
        "group_by": None,
        "order_by": None,
        "equal_rows": "auto",
        "sparse": "auto",
    },
    _LIBSVM: {"equal_rows": "auto"},
    _IMAGES: {"bits": "auto"},
    "snvrg.models.low_rank.LowRank": {"random_start": False},
}
"""By a section's `_target_`, the keys that its file in `conf/` has gained since any release."""

_NEW_IN_FORMAT_5: Config = {"metrics": {}, "tokens": None, "measured_samples": "all"}
"""Dotted settings, with the values that give the behaviour of before."""

_IMPLIED_UP_TO_FORMAT_3 = {
    "decay": "step",  # where none is chosen
    "unit": "epochs",  # a scheduler's, where it has none
    "only_lr": False,
    "length": 1000,  # with `unit=budget`, for a scheduler that does not show its own
    "over_partials": True,  # what snvrg fills in replaces the keyword of a `functools.partial`
}
"""Defaults that cannot go into a user's section, since only its code tells whether they apply."""

_SOLVER_FIELDS = {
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
"""Up to format 3, a solver's state had these fields in this order, without their names."""

_UNRECORDED = "0.3 or earlier"


def check_format(path: Path, version: object) -> None:
    if not isinstance(version, int):
        raise Damaged(f"{path} has no format version, so snvrg did not write it.")
    if version > FORMAT_VERSION:
        raise UserError(
            f"{path} has format version {version}, and this snvrg reads up to {FORMAT_VERSION}. "
            "Upgrade snvrg."
        )


def with_format(config: Config) -> Config:
    """Settings to store, which `migrated` will know for today's."""
    return config | {"format_version": FORMAT_VERSION}


def migrated(config: Config) -> Config:
    """Stored settings as they are spelled now."""
    version = config.get("format_version")
    if version is None:  # settings have had one since format 4
        version = 3 if "loss" in config else 1
    return migrated_checkpoint({"format_version": version, "config": config}, dict)["config"]


def migrated_checkpoint(content: Stored, read_record: Callable[[], Stored]) -> Any:
    """`read_record` gives the run's data.json."""
    run = content | {"config": copy.deepcopy(content["config"])}
    version = run["format_version"]
    if version <= 1:
        _from_format_1(run)
    if version <= 2:
        _from_format_2(run)
    if version <= 3:
        _from_format_3(run, read_record)
    if version <= 4:
        _from_format_4(run)
    run["config"].pop("format_version", None)
    return run


def _from_format_1(run: Stored) -> None:
    run.update(description=None, training_point=None, callback_states={}, stopped_by_callback=False)
    config = run["config"]
    config.setdefault("loss", dict(DEFAULT_LOSS))
    if config["dataset"].get("_target_") == _TABLE:
        config["dataset"]["first_release"] = True


def _from_format_2(run: Stored) -> None:
    run.update(step_sizes=None, optimizer_attributes={})
    if str(run["config"]["dataset"].get("_target_")).startswith(_GENERATED):
        run["data_fingerprint"] = None  # it had the last bits, which differ between processors


def _from_format_3(run: Stored, read_record: Callable[[], Stored]) -> None:
    """A resume kept a run's settings, so these may be as old as any format's."""
    config = run["config"]
    _add_new_keys(config)
    config["implied"] = dict(_IMPLIED_UP_TO_FORMAT_3)

    optimizer = config["optimizer"]
    target = str(optimizer.get("_target_"))
    if target == "snvrg.training.methods.mars.MARS" and "decoupled_decay" in optimizer:
        optimizer.setdefault("weight_decay", optimizer.pop("decoupled_decay"))
    has_no_lr = target in [f"snvrg.training.methods.solvers.{name}" for name in ("Auto", "LBFGS")]
    if has_no_lr and optimizer.get("lr") is None:
        optimizer.pop("lr", None)
    state: Any = run.get("optimizer_state")
    algorithm = state.get("algorithm") if isinstance(state, dict) else None
    if algorithm in ("Auto", "LBFGS", "SAGA"):
        solver = {name: _with_field_names(value) for name, value in state["solver"].items()}
        solver["log"] = {"kind": "PassLog", "fields": {}}  # the stopping rule's
        run["optimizer_state"] = state | {"solver": solver}
    _drop_checksums(run)

    dataset, description = config["dataset"], run.get("description")
    dataset.pop("second_release", None)
    if description and description["columns"] and not description.get("schema"):
        schema = _schema_of_format_2(description["columns"], dataset, read_record())
        description = run["description"] = description | {"schema": schema}
    guesses = _guesses(dataset, description)
    origin = {"data": None, "code": {}, "versions": {"snvrg": _UNRECORDED}, "other_settings": False}
    config["provenance"] = [origin | {"before_guesses": {key: dataset.get(key) for key in guesses}}]
    dataset.update(guesses)


def _from_format_4(run: Stored) -> None:
    for key, value in _NEW_IN_FORMAT_5.items():
        *parents, name = key.split(".")
        section = run["config"]
        for parent in parents:
            section = section.setdefault(parent, {})
        section.setdefault(name, copy.copy(value))
    optimizer = run["config"]["optimizer"]
    if str(optimizer.get("_target_")).startswith("torch.optim.Muon"):  # `compare` adds words to it
        optimizer.setdefault("only_hidden", False)
    description = run.get("description")
    if description and "skipped" in (description.get("own_loss") or {}):
        own_loss = dict(description["own_loss"])
        skipped = own_loss.pop("skipped")
        run["description"] = description | {"own_loss": own_loss, "skipped": skipped}


def _drop_checksums(run: Stored) -> None:
    """Of an optimizer's tensors outside its `state_dict`, format 3 kept nothing else."""
    attributes = run.get("optimizer_attributes", {})
    lost = [path for path, value in attributes.items() if isinstance(value, str)]
    if lost:
        run["optimizer_attributes"] = {k: v for k, v in attributes.items() if k not in lost}
        run["warning"] = (
            f"optimizer={run['config']['optimizer']['name']} keeps {', '.join(lost)} outside its "
            "state_dict, which an earlier release did not save. This resume may not be exact."
        )


def _with_field_names(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_field_names(each) for each in value]
    if isinstance(value, dict):
        names, fields = _SOLVER_FIELDS[value["kind"]].split(), _with_field_names(value["fields"])
        return {"kind": value["kind"], "fields": dict(zip(names, fields, strict=False))}
    return value


def _add_new_keys(config: Config) -> None:
    config.setdefault("seconds", None)
    config.setdefault("trainer", {}).setdefault("tf32", False)
    for section in (config["dataset"], config["model"]):
        for key, value in _NEW_KEYS.get(str(section.get("_target_")), {}).items():
            section.setdefault(key, copy.copy(value))


def _guesses(dataset: Config, description: Stored | None) -> Config:
    """What the release decided about the data by itself, as settings that give the same samples."""
    target = dataset.get("_target_")
    if target not in FILE_READERS:
        return {}
    if target == _IMAGES:
        return {"bits": 8}
    guesses: Config = {"equal_rows": "independent"}
    if description:
        guesses["task"] = "classification" if description["classes"] else "regression"
    if target == _LIBSVM:
        return guesses

    if str(dataset.get("path")).endswith(".xlsx"):
        guesses["sheet"] = dataset["sheet"] or "1"
    if dataset.get("first_release"):
        guesses.update(task="classification", numeric_columns="all", sparse=False)
    if not description:
        return guesses
    if not description.get("sparse"):
        guesses["sparse"] = False
    if not description["columns"]:  # NPZ or LIBSVM, where these had no effect
        return guesses | {"label": None, "ignore": [], "categorical_columns": []}

    schema, categories = description["schema"], list(description.get("categories", ()))
    if schema["label"]:
        guesses["label"] = str(schema["label"])
        if description["classes"]:
            categories.append(guesses["label"])
    guesses["header"] = schema.get("header", True)
    return guesses | {"categorical_columns": categories, "numeric_columns": "all"}


def _schema_of_format_2(columns: list[str], dataset: Config, record: Stored) -> Stored:
    """It kept only the names of a table's features, which are positions if there was no header."""
    label = record.get("label", dataset.get("label") or "")
    names = [name for name in (*columns, str(label)) if name]
    guessed = any("was taken for the header" in note for note in record.get("warnings", ()))
    are_positions = all(map(str.isdecimal, names)) and "0" not in names
    if dataset.get("header") or guessed or not are_positions:
        return {"titles": columns, "label": label}
    count = max(*map(int, names), len(columns) + 1 + len(dataset.get("ignore") or ()))
    titles = [str(number + 1) for number in range(count)]
    return {"titles": titles, "label": label, "header": False}


def as_asked_for(config: Config) -> Config:
    """A run's settings without the guesses, so that they equal those of its command today."""
    config = copy.deepcopy(config)
    _add_new_keys(config)
    for origin in config.get("provenance", ()):
        config["dataset"].update(origin.get("before_guesses", {}))
    return config


def for_a_report(config: Config, summary: Stored) -> tuple[Config, Stored]:
    """A run's settings as it was asked for, and its summary with what a report reads today."""
    config, summary = as_asked_for(config), dict(summary)
    if summary:  # in the first release, every weight decay was a term of the loss
        summary.setdefault("weight_decay_in_loss", config["optimizer"].get("weight_decay"))
    if (config.get("sweep") or {}).get("any_weight_decay") and summary.get("weight_decay_in_loss"):
        # Such a sweep judged on validation data, so runs with different terms are rivals.
        config["optimizer"]["report_weight_decay"] = False
        note = "The training loss of these runs includes each one's own term of weight decay."
        summary["warnings"] = [*summary.get("warnings", ()), note]
    return config, summary


def overrides_to_continue(configs: Iterable[Config]) -> list[str]:
    """What gives a sweep's jobs the defaults that these stored jobs of it had."""
    for config in configs:
        if "implied" in config:
            implied = [f"++implied.{key}={value}" for key, value in config["implied"].items()]
            return [*implied, f"++measured_samples={config['measured_samples']}"]
    return []


def advice_on_other_samples(config: Config) -> str | None:
    """For a run whose file may be unchanged, and yet gives other samples."""
    if "implied" not in config or config["dataset"].get("_target_") not in FILE_READERS:
        return None
    return (
        f"If the data is unchanged, snvrg {_UNRECORDED} misread it, and load_run still opens this "
        "run. Point dataset.path to the original data"
    )
