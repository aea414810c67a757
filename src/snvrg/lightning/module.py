"""What `NestedModule` does, for either of Lightning's packages."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from lightning_utilities import is_overridden
from torch import Tensor

from snvrg import compat
from snvrg.gradients.loaded import LoadedObjective
from snvrg.gradients.sharding import ShardedObjective
from snvrg.gradients.stepper import Stepper
from snvrg.lightning.loader import NestedLoader
from snvrg.optim.base import VarianceReducedOptimizer
from snvrg.optim.conventions import Modes
from snvrg.optim.isolation import seed_generators
from snvrg.optim.neon import SNVRGNeon
from snvrg.optim.objective import Indices
from snvrg.optim.randomness import Purpose, derived_seed

if TYPE_CHECKING:
    from pytorch_lightning import LightningModule as Base
else:
    Base = object


class Stepping(Base):
    """A LightningModule with manual optimization. Define `loss` and `configure_optimizers`.

    Each batch of a `NestedDataModule` is one optimizer step, of SNVRG or of any other optimizer.
    It logs `grad_evals`, `epoch` and `batch_loss`, and `val_loss` and `test_loss`. It steps any
    scheduler at its `interval` through `lr_scheduler_step`, except one that needs a metric.

    Attributes:
        gradient_evaluations: the cost so far, over all ranks.
    """

    # Private names are unusual on purpose: a subclass may well have a `_step` or a `_loader`.
    _nested_hooks: ClassVar[Callable[[], Any]]

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.gradient_evaluations = 0
        self._stepper: Stepper | None = None

    def loss(self, batch: Any) -> Tensor:
        """The batch's mean loss. A step calls it for each chunk, at one or at two points."""
        raise NotImplementedError(f"{type(self).__name__} needs a method loss(self, batch).")

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        loss = self._step_on(batch)
        if compat.logs_now(self.trainer):
            self.log("batch_loss", loss, prog_bar=True)
            self._log_cost()
        return loss

    def validation_step(self, batch: Any, batch_idx: int = 0) -> Any:
        return self._nested_log_loss("val_loss", batch, self.trainer.val_dataloaders)

    def test_step(self, batch: Any, batch_idx: int = 0) -> Any:
        return self._nested_log_loss("test_loss", batch, self.trainer.test_dataloaders)

    def configure_callbacks(self) -> Any:
        return [type(self)._nested_hooks()]

    def __getstate__(self) -> dict[str, Any]:
        of_a_fit = ("_stepper", "_nested_local", "_nested_loader", "_nested_modes")
        return super().__getstate__() | dict.fromkeys(of_a_fit)

    def _nested_begin(self, training_point: list[Tensor] | None) -> None:
        """Tie the optimizer, the loader and the loss together, once Lightning has restored them."""
        trainer = self.trainer
        if len(trainer.optimizers) != 1:
            raise ValueError("configure_optimizers of a NestedModule must give one optimizer.")
        if getattr(trainer.precision_plugin, "scaler", None) is not None:
            raise ValueError(
                "precision='16-mixed' has a loss scaler, which skips steps and takes no closure. "
                "Use 'bf16-mixed'."
            )
        optimizer, loader = trainer.optimizers[0], trainer.train_dataloader
        self._nested_loader = loader if isinstance(loader, NestedLoader) else None
        if self._nested_loader is not None:
            self._nested_loader.batch_sampler.position = self._nested_position
        elif trainer.world_size > 1 or isinstance(optimizer, SNVRGNeon):
            raise ValueError("DDP and SNVRGNeon need the loader of a NestedDataModule.")
        self._check_schedule(optimizer)
        self._nested_local = self._nested_objective()
        objective = (
            ShardedObjective(self._nested_local) if trainer.world_size > 1 else self._nested_local
        )
        self._stepper = Stepper(optimizer, objective, self._max_grad_norm(), self._is_watched())
        self._nested_modes = Modes(optimizer, training_point)
        self._nested_modes.train()

    def _check_schedule(self, optimizer: Any) -> None:
        batches = getattr(self.trainer.train_dataloader, "batch_sampler", None)
        sampler = batches.sampler if self._nested_loader is not None and batches else batches
        drawn = getattr(sampler, "schedule", None)
        if drawn and _counts_steps(optimizer) and drawn != optimizer.schedule:
            raise ValueError(f"The batches follow {drawn}, and the optimizer {optimizer.schedule}.")

    def _nested_objective(self) -> LoadedObjective:
        if (loader := self._nested_loader) is None:
            return LoadedObjective(self, self.loss, _cannot_load, None, None)

        def load(indices: Tensor) -> Any:
            return compat.transfer(self, loader.dataset.read(indices, self._nested_position()))

        return LoadedObjective(self, self.loss, load, loader.size, loader.batch_sampler.chunk_size)

    def _max_grad_norm(self) -> float | None:
        return None

    def _is_watched(self) -> bool:
        hook, package = "on_before_optimizer_step", self._nested_package()
        return is_overridden(hook, self, package.LightningModule) or any(
            is_overridden(hook, each, package.Callback)
            for each in self.trainer.callbacks  # type: ignore[attr-defined]
        )

    def _nested_package(self) -> Any:
        unified = type(self.trainer.strategy).__module__.startswith("lightning.")
        return import_module("lightning.pytorch" if unified else "pytorch_lightning")

    def _nested_position(self) -> int:
        """The number of the next step."""
        optimizer: Any = self.trainer.optimizers[0]
        return optimizer.steps if _counts_steps(optimizer) else self.trainer.global_step

    def _step_on(self, batch: Any) -> Tensor:
        if (stepper := self._stepper) is None:
            raise RuntimeError("configure_callbacks must include super().configure_callbacks().")
        # A callback may freeze or unfreeze parameters between steps.
        for parameter in self._nested_local.parameters:
            parameter.grad = None
        trained: list[Tensor] = [p for p in self.parameters() if p.requires_grad]
        self._nested_local.parameters = stepper.objective.parameters = trained
        rest: Iterator[Any] = iter(())
        if (loader := self._nested_loader) is None:
            count = self._nested_package().utilities.data.extract_batch_size(batch)
            indices = torch.arange(count)
        else:
            indices, rest = loader.draw.indices, map(partial(compat.transfer, self), loader.rest)
        supply = self._nested_local.supplied(batch, rest, again=not stepper.evaluates_once)
        with nullcontext() if isinstance(stepper.optimizer, SNVRGNeon) else supply:
            loss = self._nested_step(indices)
        self._step_schedulers()
        return loss

    def _nested_step(self, indices: Indices, wrapped: bool = True) -> Tensor:
        """One step, by default through Lightning's wrapper of the optimizer, which counts it."""
        stepper = self._stepper
        assert stepper is not None
        self._seed_step()
        before = stepper.objective.gradient_evaluations
        wrapper: Any = self.optimizers() if wrapped else None
        loss = stepper.step(indices, wrapper and wrapper.step)
        self._nested_spend(stepper.objective.gradient_evaluations - before)
        return loss

    def _nested_spend(self, gradient_evaluations: int) -> None:
        self.gradient_evaluations += gradient_evaluations

    def _seed_step(self) -> None:
        """Dropout and the like follow from the step, so a resume needs no generator's state."""
        if self._nested_loader is not None:
            place = (self._nested_position(), self.global_rank)
            seed_generators(
                derived_seed(self._nested_loader.seed, Purpose.MODEL, *place), self.device
            )

    def _step_schedulers(self) -> None:
        """Within the step, so that no checkpoint can fall between the two."""
        trainer = self.trainer
        for each in trainer.lr_scheduler_configs:
            if not isinstance(each.scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
                steps = 1 if each.interval == "step" else trainer.num_training_batches
                if trainer.global_step % (steps * each.frequency) == 0:
                    self.lr_scheduler_step(each.scheduler, None)

    def _log_cost(self) -> None:
        epochs = self.trainer.global_step / self.trainer.num_training_batches
        self._log_exactly(
            {"grad_evals": self.gradient_evaluations, "epoch": epochs}, sync_dist=True
        )

    def _log_exactly(self, values: dict[str, Any], **options: Any) -> None:
        """Lightning would make each a float32, which counts only up to 2²⁴."""
        for name, value in values.items():
            self.log(name, self._as_double(value), batch_size=1, **options)

    def _as_double(self, value: Any) -> Tensor:
        return torch.as_tensor(value, dtype=compat.widest_float(self.device), device=self.device)

    def _nested_log_loss(self, name: str, batch: Any, loader: Any) -> Tensor:
        loss, size = self.loss(batch), None
        mean = self._as_double(loss)
        if isinstance(loader, NestedLoader):
            # The whole batch's: Lightning would round the mean of the ranks' uneven counts down.
            size = len(loader.draw.indices)
            mean = self.trainer.strategy.reduce(
                mean * (loader.draw.samples / size), reduce_op="sum"
            )
        self.log(name, mean, batch_size=size, sync_dist=True, prog_bar=True)
        return loss


def _counts_steps(optimizer: Any) -> bool:
    """Whether its own count of steps decides the batch. SNVRGNeon draws its batches itself."""
    return isinstance(optimizer, VarianceReducedOptimizer) and not isinstance(optimizer, SNVRGNeon)


def _cannot_load(_: Tensor) -> Any:
    raise RuntimeError("Only the loader of a NestedDataModule can load a batch by its indices.")
