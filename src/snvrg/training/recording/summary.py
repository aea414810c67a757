"""What summary.json says of a run that has ended."""

import platform
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import snvrg
from snvrg.data.description import record_of
from snvrg.masking import masked
from snvrg.optim.isolation import evaluation_mode
from snvrg.runs.checkpoint import weights_sha256
from snvrg.runs.migrations import FORMAT_VERSION
from snvrg.training.jackknife import jackknife
from snvrg.training.loop import TrainingModule
from snvrg.training.overruling import overrules_decay
from snvrg.training.recording.optimizer_state import state_bytes


def summary_of(
    module: TrainingModule,
    row: dict[str, Any],
    status: str,
    extras: dict[str, Any],
    for_a_verdict: bool,
) -> dict[str, Any]:
    """Only the first rank of a run that is no trial finds out what is `for_a_verdict`."""
    has_a_result = for_a_verdict and status in ("finished", "converged")
    return {
        **row,
        "status": status,
        **extras,
        **({"overrules_decay": True} if overrules_decay(module) else {}),
        **_about_the_sample(module),
        "weights_sha256": weights_sha256(module.model.state_dict()),
        "train_size": module.progress.size,
        "class_names": module.parts.data.class_names or None,
        "data": record_of_data(module),
        "minimum": module.parts.minimum and module.parts.minimum.value,
        **_about_the_loss(module),
        **(_about_the_result(module) if has_a_result else {}),
        "optimizer_state_bytes": state_bytes(module.optimizer),
        "device": module.device.type,
        "versions": _versions(),
        "format_version": FORMAT_VERSION,
    }


def record_of_data(module: TrainingModule) -> dict[str, Any]:
    parts = module.parts
    record = record_of(parts.data, module.pipeline.description)
    return record | {
        "warnings": list(map(masked, record["warnings"])),
        "metrics": [asdict(metric) for metric in parts.measured.values()],
        "default_metric": parts.default_metric,
        **_about_the_sample(module),
    }


def _about_the_sample(module: TrainingModule) -> dict[str, Any]:
    """How many samples are measured, and of how many, for each split that has more."""
    whole, sampled = module.parts.data.splits, {}
    for name, reader in module.parts.readers.splits.items():
        if len(reader) < len(whole[name]):
            sampled[name] = [len(reader), len(whole[name])]
    return {"measured_samples": sampled} if sampled else {}


def _about_the_loss(module: TrainingModule) -> dict[str, Any]:
    """What a report needs to know of `train_loss`, beyond the settings."""
    pipeline = module.pipeline
    found: dict[str, Any] = {"weight_decay_in_loss": module.method.reported_decay().strength}
    if pipeline.own_loss:
        found["own_loss"] = pipeline.own_loss.method
    if pipeline.description.weighted:
        found["weighted_loss"] = True
    if pipeline.description.batch_dependent:
        found["loss_batch_size"] = module.method.first_batch(module.progress.size)
    return found


def _about_the_result(module: TrainingModule) -> dict[str, Any]:
    """What a verdict says of a run, beyond its metrics."""
    splits, chunk_size = module.parts.readers.splits, module.settings.chunk_size
    tally = module.measurer.tally("val" if "val" in splits else "train")
    with evaluation_mode(module.model):
        found = tally.only_class(chunk_size)
        if "val" in splits:
            found["val_jackknife"] = jackknife(tally, chunk_size)
    return found


def _versions() -> dict[str, str]:
    packages = ("torch", "pytorch-lightning", "numpy", "hydra-core", "wandb")
    installed = {name: version(name) for name in packages}
    return {"snvrg": snvrg.__version__, "python": platform.python_version(), **installed}
