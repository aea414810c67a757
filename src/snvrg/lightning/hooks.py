"""The callback of a `NestedModule`. With it, a subclass can define any hook without `super`."""

import copy
import warnings
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from lightning_utilities import is_overridden
from torch import Tensor

from snvrg.compat import saves_by_time

if TYPE_CHECKING:
    from pytorch_lightning import Callback as Base
else:
    Base = object


_NEVER_CALLED = ("on_before_backward", "on_after_backward", "on_before_zero_grad")


class WithoutEffect(UserWarning):
    """A hook or a callback's setting does nothing under a `NestedModule`."""


def without_effect(parts: Iterable[Any], package: Any) -> Iterator[str]:
    """A warning for all that these modules and callbacks, of that Lightning, wait for in vain."""
    for part in parts:
        base = package.Callback if isinstance(part, package.Callback) else package.LightningModule
        for hook in _NEVER_CALLED:
            if is_overridden(hook, part, base):
                yield (
                    f"{type(part).__name__}.{hook} is never called, because a step takes its "
                    "gradients without Lightning. Use on_before_optimizer_step, where .grad is "
                    "what the step will follow."
                )
        if base is package.Callback and saves_by_time(part):
            yield (
                "Under manual optimization, ModelCheckpoint(train_time_interval=...) may save "
                "nothing. Use every_n_train_steps."
            )


class Hooks(Base):
    def __init__(self) -> None:
        self.training_point: list[Tensor] | None = None
        self._training = False

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        for message in without_effect([module, *trainer.callbacks], module._nested_package()):
            warnings.warn(message, WithoutEffect, stacklevel=1)

    def on_train_start(self, trainer: Any, module: Any) -> None:
        if trainer.global_step == 0:
            module.gradient_evaluations = 0
        module._nested_begin(self.training_point)
        self._training = True

    def on_validation_start(self, trainer: Any, module: Any) -> None:
        if self._training:
            module._nested_modes.eval()

    def on_validation_epoch_end(self, trainer: Any, module: Any) -> None:
        if self._training:
            module._log_cost()

    def on_train_batch_start(self, trainer: Any, module: Any, *_: Any) -> None:
        if module._nested_modes.training_point is not None:
            module._nested_modes.train()

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        module._log_cost()

    def on_train_end(self, trainer: Any, module: Any) -> None:
        module._nested_modes.eval()

    def on_save_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        training_point = self.training_point
        if self._training:
            with module._nested_modes.evaluating():
                if (training_point := module._nested_modes.training_point) is not None:
                    checkpoint["state_dict"] = copy.deepcopy(module.state_dict())
        checkpoint["snvrg"] = {
            "gradient_evaluations": module.gradient_evaluations,
            "training_point": training_point,
        }
        if loop := checkpoint.get("loops", {}).get("fit_loop"):
            _reopen_epoch(loop, trainer.num_training_batches)

    def on_load_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        if ours := checkpoint.get("snvrg"):
            module.gradient_evaluations = ours["gradient_evaluations"]
            self.training_point = ours["training_point"]


def _reopen_epoch(loop: dict[str, Any], batches: float) -> None:
    """Lightning counts an epoch that a stop cut short as done, and a resume would end one early."""
    done = loop["epoch_loop.batch_progress"]["current"]["processed"]
    if 0 < done < batches:
        for counters in (loop["epoch_progress"][key] for key in ("total", "current")):
            counters["processed"] = counters["completed"] = counters["started"] - 1
