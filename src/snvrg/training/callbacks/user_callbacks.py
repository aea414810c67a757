"""A user's callbacks and loggers: built, given a place in the run's folder, or refused."""

import math
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from types import MethodType
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint, ModelSummary

from snvrg.compat import saves_between_rows
from snvrg.components import Target
from snvrg.errors import UserError, blamed_on
from snvrg.lightning.hooks import NEVER_CALLED, why_in_vain
from snvrg.runs.checkpoint import Checkpoint
from snvrg.runs.folder import RunFolder

_OWN_WEIGHTS = (
    "it replaces the weights, which the optimizer's state and a resume rely on. Leave it out"
)
_REFUSED = {
    "StochasticWeightAveraging": _OWN_WEIGHTS,
    "BackboneFinetuning": "it adds parameter groups, and a run's module has no backbone",
    "GradientAccumulationScheduler": "a batch is a step here. Raise optimizer.batch_size",
    "BatchSizeFinder": "the optimizer decides the batches. chunk_size= bounds the memory",
    "LearningRateFinder": "its trial steps would go uncounted. Tune with sweep=fair",
    "WeightAveraging": _OWN_WEIGHTS,
    "ModelPruning": _OWN_WEIGHTS,
    "BasePredictionWriter": "a run does not predict. Use snvrg.load_run afterwards",
}
_COUNTERS = ("epoch", "step", "grad_evals", "passes", "tokens", "train_seconds", "lr")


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


class Replay(pl.Callback):
    """Before a resume restores the run, repeats the fine-tuning of the epochs that it has begun.

    No checkpoint says which layers have been unfrozen.
    """

    def __init__(self, tuning: Any, step: int) -> None:
        self._tuning, self._step = tuning, step

    def on_fit_start(self, _: Any, module: Any) -> None:
        begun = math.ceil(self._step / module.progress.steps_per_epoch)
        finetune, groups = self._tuning.finetune_function, len(module.optimizer.param_groups)
        for epoch in range(begun):
            finetune(module, epoch, module.optimizer)
        if len(module.optimizer.param_groups) > groups:
            raise UserError(
                f"trainer.callbacks: {type(self._tuning).__name__} has added a parameter group, "
                "whose decay a resume cannot take up. Start a new run; load_run still opens this."
            )

        def in_later_epochs(module: Any, epoch: int, optimizer: Any) -> None:
            if epoch >= begun:
                finetune(module, epoch, optimizer)

        self._tuning.finetune_function = in_later_epochs


def callbacks(
    given: Any, folder: Path, measured: Collection[str], saved: Checkpoint | None
) -> list[Any]:
    """The callbacks that the Trainer gets.

    Earlier releases did without what is now refused. A run that began so goes on so.
    """
    began_so = saved is not None and saved["config"]["trainer"].get("callbacks") == given
    built = []
    for target in _targets("trainer.callbacks", given):
        # Lightning's default place would be that of the run's own last.ckpt.
        kept = {"dirpath": str(folder / "checkpoints" / "kept")}
        callback = _built(target, pl.Callback, kept if target.is_a(ModelCheckpoint) else {})
        if began_so:
            if _refusal(callback):
                continue
            for hook in NEVER_CALLED:
                setattr(callback, hook, MethodType(getattr(pl.Callback, hook), callback))
        reason = _objection(callback, folder)
        if reason:
            raise UserError(
                f"trainer.callbacks: {type(callback).__name__} cannot work here: {reason}."
            )
        built.append(callback)
    if all(type(each).__module__.startswith("pytorch_lightning.") for each in built):
        for callback in built:  # none of them logs a metric worth monitoring
            strict = getattr(callback, "strict", True)
            monitor = getattr(callback, "monitor", None) if strict else None
            if monitor is not None and monitor not in {*measured, *_COUNTERS}:
                raise UserError(
                    f"trainer.callbacks: {type(callback).__name__} monitors {monitor}, which is "
                    f"not measured. There are: {', '.join(sorted(measured))}. Validation metrics "
                    "need dataset.val_fraction."
                )
    if saved is not None and began_so:
        replays = [Replay(each, saved["global_step"]) for each in built if freezes_layers(each)]
        built = [*replays, *built]
    return [Briefing(), *built] if built else []


def loggers(given: Any, folder: Path) -> list[Any]:
    place = {"save_dir": str(folder)}
    return [_built(each, pl.loggers.Logger, place) for each in _targets("trainer.logger", given)]


def freezes_layers(callback: Any) -> bool:
    """The fast paths settle once which parameters they train, so they cannot follow it."""
    return isinstance(callback, pl.callbacks.BaseFinetuning)


def observes_batches(callback: Any) -> bool:
    """Only Lightning's own callbacks are known to look at nothing but the rows."""
    if type(callback) is ModelCheckpoint:
        return saves_between_rows(callback)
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
    with blamed_on(f"{target.group}: {target.path} failed"):
        built = target(**offered)
    if not isinstance(built, base):
        raise UserError(
            f"{target.group}: {target.path} must be a {base.__name__} of the package "
            "pytorch_lightning, which runs use."
        )
    return built


def _refusal(callback: Any) -> str | None:
    kinds = (k for k in type(callback).__mro__ if k.__module__.startswith("pytorch_lightning."))
    return next((_REFUSED[kind.__name__] for kind in kinds if kind.__name__ in _REFUSED), None)


def _objection(callback: Any, folder: Path) -> str | None:
    own_place = str(RunFolder(folder).checkpoint.parent.resolve())
    if isinstance(callback, ModelCheckpoint) and callback.dirpath == own_place:
        return "its dirpath is that of the run's own last.ckpt. Choose another, or leave it out"
    return _refusal(callback) or why_in_vain(callback, pl)
