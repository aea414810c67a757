"""The callback of a `NestedModule`. With it, a subclass can define any hook without `super`."""

import copy
from typing import TYPE_CHECKING, Any

from lightning_utilities import is_overridden
from torch import Tensor

from snvrg.compat import saves_by_time

if TYPE_CHECKING:
    from pytorch_lightning import Callback as Base
else:
    Base = object


NEVER_CALLED = ("on_before_backward", "on_after_backward", "on_before_zero_grad")


def why_in_vain(part: Any, package: Any) -> str | None:
    """What a module or a callback, of that Lightning, would wait for in vain, if anything."""
    base = package.Callback if isinstance(part, package.Callback) else package.LightningModule
    for hook in NEVER_CALLED:
        if is_overridden(hook, part, base):
            return (
                f"its {hook} would never be called, because a step takes its gradients without "
                "Lightning. Use on_before_optimizer_step, where .grad is what the step will follow"
            )
    if base is package.Callback and saves_by_time(part):
        return "train_time_interval saves nothing under manual optimization. Leave it out"
    return None


class Hooks(Base):
    def __init__(self) -> None:
        self.training_point: list[Tensor] | None = None
        self._training = False

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        for part in (module, *trainer.callbacks):
            reason = why_in_vain(part, module._nested_package())
            if reason:
                raise ValueError(f"{type(part).__name__} cannot work in a NestedModule: {reason}.")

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
                training_point = module._nested_modes.training_point
                if training_point is not None:
                    checkpoint["state_dict"] = copy.deepcopy(module.state_dict())
        checkpoint["snvrg"] = {
            "gradient_evaluations": module.gradient_evaluations,
            "training_point": training_point,
            "weighted": module._nested_is_weighted(),
        }
        if loop := checkpoint.get("loops", {}).get("fit_loop"):
            _reopen_epoch(loop, trainer.num_training_batches)

    def on_load_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        if ours := checkpoint.get("snvrg"):
            module.gradient_evaluations = ours["gradient_evaluations"]
            self.training_point = ours["training_point"]
            module._nested_was_weighted = ours.get("weighted", False)


def _reopen_epoch(loop: dict[str, Any], batches: float) -> None:
    """Lightning counts an epoch that a stop cut short as done, and a resume would end one early."""
    done = loop["epoch_loop.batch_progress"]["current"]["processed"]
    if 0 < done < batches:
        for counters in (loop["epoch_progress"][key] for key in ("total", "current")):
            counters["processed"] = counters["completed"] = counters["started"] - 1
