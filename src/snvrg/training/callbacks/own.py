"""A user's callbacks and loggers: built, given a place in the run's folder, or refused."""

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_utilities import is_overridden
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint, ModelSummary

from snvrg.components import Target
from snvrg.errors import UserError, first_line
from snvrg.runs.folder import RunFolder

_OWN_WEIGHTS = "it replaces the weights, which the optimizer's state and a resume rely on"
_REFUSED = {
    "StochasticWeightAveraging": _OWN_WEIGHTS,
    "WeightAveraging": _OWN_WEIGHTS,
    "ModelPruning": _OWN_WEIGHTS,
    "BaseFinetuning": "it adds parameter groups, which a resume cannot rebuild",
    "GradientAccumulationScheduler": "a batch is a step here. Raise optimizer.batch_size",
    "BatchSizeFinder": "the optimizer decides the batches. chunk_size= bounds the memory",
    "LearningRateFinder": "its trial steps would go uncounted. Tune with sweep=fair",
    "BasePredictionWriter": "a run does not predict. Use snvrg.load_run afterwards",
}
_NEVER_CALLED = ("on_before_backward", "on_after_backward", "on_before_zero_grad")
_COUNTERS = ("epoch", "step", "grad_evals", "passes", "train_seconds", "lr")


class Briefing(pl.Callback):
    """Goes before a user's callbacks, so that what they read between two rows is up to date."""

    def on_train_epoch_start(self, _: Any, module: Any) -> None:
        module.decay()

    def on_train_batch_start(self, _: Any, module: Any, *__: Any) -> None:
        module.decay()

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:
        progress = module.progress
        counters = {
            "step": progress.step,
            "grad_evals": progress.grad_evals,
            "epoch": progress.amount("epochs"),
        }
        trainer.callback_metrics.update({k: torch.tensor(v) for k, v in counters.items()})


def callbacks(given: Any, folder: Path, measured: Collection[str]) -> list[Any]:
    built = []
    for target in _targets("trainer.callbacks", given):
        # Lightning's default place would be that of the run's own last.ckpt.
        kept = {"dirpath": str(folder / "checkpoints" / "kept")}
        callback = _built(target, pl.Callback, kept if target.is_a(ModelCheckpoint) else {})
        if reason := _objection(callback, folder):
            raise UserError(
                f"trainer.callbacks: {type(callback).__name__} cannot work here: {reason}."
            )
        built.append(callback)
    if all(type(each).__module__.startswith("pytorch_lightning.") for each in built):
        for callback in built:  # none of them logs a metric worth monitoring
            monitor = getattr(callback, "monitor", None)
            if monitor is not None and monitor not in {*measured, *_COUNTERS}:
                raise UserError(
                    f"trainer.callbacks: {type(callback).__name__} monitors {monitor}, which is "
                    f"not measured. There are: {', '.join(sorted(measured))}. Validation metrics "
                    "need dataset.val_fraction."
                )
    return [Briefing(), *built] if built else []


def loggers(given: Any, folder: Path) -> list[Any]:
    place = {"save_dir": str(folder)}
    return [_built(each, pl.loggers.Logger, place) for each in _targets("trainer.logger", given)]


def observes_batches(callback: Any) -> bool:
    """Only Lightning's own callbacks are known to look at nothing but the rows."""
    if type(callback) is ModelCheckpoint:
        return bool(callback._every_n_train_steps)
    return type(callback) not in (Briefing, EarlyStopping, ModelSummary)


def _targets(setting: str, given: Any) -> Iterator[Target]:
    """One `_target_`, a list of them, or a dict of them by names of the user's choice."""
    if isinstance(given, Mapping):
        given = [given] if "_target_" in given else list(given.values())
    for section in filter(None, given or ()):
        target = Target(setting, section)
        if str(target.path).startswith("lightning.pytorch."):  # the same classes, packaged twice
            target.path = target.path.replace("lightning.pytorch", "pytorch_lightning", 1)
        yield target


def _built(target: Target, base: type, offered: Mapping[str, Any]) -> Any:
    try:
        built = target(**offered)
    except UserError:
        raise
    except Exception as error:
        reason = first_line(error.__cause__ or error)
        raise UserError(f"{target.group}: {target.path} failed: {reason}.") from error
    if not isinstance(built, base):
        raise UserError(
            f"{target.group}: {target.path} must be a {base.__name__} of the package "
            "pytorch_lightning, which runs use."
        )
    return built


def _objection(callback: Any, folder: Path) -> str | None:
    for kind in type(callback).__mro__:
        if kind.__module__.startswith("pytorch_lightning.") and kind.__name__ in _REFUSED:
            return _REFUSED[kind.__name__]
    for hook in _NEVER_CALLED:
        if is_overridden(hook, callback, pl.Callback):
            return (
                f"a step takes its gradients without Lightning, so {hook} is never called. Use "
                "on_before_optimizer_step, where .grad is what the step will follow"
            )
    if isinstance(callback, ModelCheckpoint):
        if callback._train_time_interval:
            return "train_time_interval saves nothing under manual optimization. Leave it out"
        if callback.dirpath == str(RunFolder(folder).checkpoint.parent.resolve()):
            return "its dirpath is that of the run's own last.ckpt. Choose another, or leave it out"
    return None
