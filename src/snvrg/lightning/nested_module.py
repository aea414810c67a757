"""What `NestedModule` does, for either of Lightning's packages."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from lightning_utilities import is_overridden
from torch import Tensor

from snvrg import compat
from snvrg.lightning.loader import NestedLoader, Step
from snvrg.lightning.weighing import Weigher
from snvrg.objectives.backend import Backend
from snvrg.objectives.objective import Objective
from snvrg.objectives.sharded import Sharded, share_of
from snvrg.optim.conventions import Modes
from snvrg.optim.isolation import seed_generators
from snvrg.optim.randomness import Purpose, derived_seed
from snvrg.optim.stepping import Stepper, stepper_for

if TYPE_CHECKING:
    from pytorch_lightning import LightningModule as Base
else:
    Base = object


class NestedModuleBase(Base):
    """A LightningModule with manual optimization. Define `loss` and `configure_optimizers`.

    Each batch of a `NestedDataModule` is one optimizer step, of SNVRG or of any other optimizer.
    It logs `grad_evals`, `epoch` and `batch_loss`, and `val_loss` and `test_loss`. It steps any
    scheduler at its `interval` through `lr_scheduler_step`, except one that needs a metric.

    Examples:
        >>> from snvrg import SNVRG, NestedSchedule
        >>> from snvrg.lightning.standalone import NestedDataModule, NestedModule, pl
        >>> schedule = NestedSchedule.geometric(16, ratio=4, levels=1)
        >>> class Mean(NestedModule):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.x = torch.nn.Parameter(torch.zeros(()))
        ...
        ...     def loss(self, batch):
        ...         return (self.x - batch).square().mean() / 2
        ...
        ...     def configure_optimizers(self):
        ...         return SNVRG(self, lr=0.5, schedule=schedule)
        >>> quiet = dict(logger=False, enable_progress_bar=False, enable_model_summary=False)
        >>> module, data = Mean(), NestedDataModule(torch.arange(16.0), schedule)
        >>> pl.Trainer(max_epochs=5, enable_checkpointing=False, **quiet).fit(module, data)
        >>> round(module.x.item(), 2)
        7.5
    """

    # Private names are unusual on purpose: a subclass may well have a `_step` or a `_loader`.
    _nested_hooks: ClassVar[Callable[[], Any]]

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        self._stepper: Stepper | None = None
        self._nested_weighers: dict[str, Weigher] = {}
        self._nested_was_weighted = False
        self.gradient_evaluations = 0

    @torch.jit.unused  # type: ignore[prop-decorator]
    @property
    def gradient_evaluations(self) -> int:
        """The cost so far, over all ranks. The objective of a fit counts it."""
        return vars(self._stepper.objective if self._stepper else self)["gradient_evaluations"]

    @gradient_evaluations.setter
    def gradient_evaluations(self, count: int) -> None:
        vars(self._stepper.objective if self._stepper else self)["gradient_evaluations"] = count

    def loss(self, batch: Any) -> Tensor:
        """The batch's mean loss. A step calls it for each chunk, at one or at two points.

        It may have class weights, or be a mean over tokens, if a `NestedDataModule` feeds it.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method loss(self, batch).")

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        stepper, step = self._nested_ready(), self._nested_step(batch)
        if self._nested_loader is not None:
            self._nested_seed(self._nested_loader.seed)
        wrapper: Any = self.optimizers()  # Lightning's, which counts the step
        with self._nested_supply(stepper, step, again=not stepper.evaluates_once):
            loss = stepper.step(step.indices, wrapper.step)
        self._step_schedulers()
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
        of_a_fit: dict[str, Any] = dict.fromkeys(("_stepper", "_nested_loader", "_nested_modes"))
        of_a_fit["_nested_weighers"] = {}
        return (
            super().__getstate__() | of_a_fit | {"gradient_evaluations": self.gradient_evaluations}
        )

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
        stepper = self._nested_stepper(optimizer)
        self._stepper = stepper
        if trainer.world_size > 1:
            stepper.objective.backend = Sharded(stepper.objective.backend)
        self._nested_modes = Modes(optimizer, self._nested_position, training_point)
        self._nested_modes.train()

    def _nested_stepper(self, optimizer: Any) -> Stepper:
        """On the objective of `loss` and the loader."""
        loader = self._nested_loader

        def load(indices: Tensor) -> Any:
            assert loader is not None  # any other supplies each batch whole
            return compat.transfer(self, loader.dataset.read(indices, self._nested_position()))

        batches = getattr(self.trainer.train_dataloader, "batch_sampler", None)
        if loader is None:
            objective, sampler = Objective(self, self.loss, None), batches
        else:
            sampler, chunk_size = loader.batch_sampler.sampler, loader.batch_sampler.chunk_size
            weigher = Weigher(self, loader, self._nested_was_weighted)
            self._nested_weighers["train_loss"] = weigher
            objective = Objective(self, weigher, loader.size, chunk_size=chunk_size)
            objective.gives_size = True
        objective.backend = Backend(load, may_write=True)
        objective.gradient_evaluations = self.gradient_evaluations
        stepper = stepper_for(optimizer, objective, None, self._is_watched())
        if loader is None and (self.trainer.world_size > 1 or stepper.draws_batches):
            raise ValueError("DDP and SNVRGNeon need the loader of a NestedDataModule.")
        drawn = getattr(sampler, "schedule", None)
        if drawn and stepper.follows_schedule and drawn != optimizer.schedule:
            raise ValueError(f"The batches follow {drawn}, and the optimizer {optimizer.schedule}.")
        return stepper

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
        if self._stepper and self._stepper.follows_schedule:
            return self._stepper.optimizer.steps
        return self.trainer.global_step

    def _nested_ready(self) -> Stepper:
        """A callback may freeze or unfreeze parameters between steps."""
        stepper = self._stepper
        if stepper is None:
            raise RuntimeError("configure_callbacks must include super().configure_callbacks().")
        for parameter in stepper.objective.parameters:
            parameter.grad = None
        stepper.objective.parameters = [p for p in self.parameters() if p.requires_grad]
        return stepper

    def _nested_step(self, batch: Any) -> Step:
        """The step that Lightning's batch belongs to."""
        if self._nested_loader and self._nested_loader.step:
            return self._nested_loader.step._replace(batch=batch)
        size = self._nested_package().utilities.data.extract_batch_size(batch)
        return Step(self._nested_position(), torch.arange(size), batch)

    def _nested_supply(self, stepper: Stepper, step: Step, again: bool) -> Any:
        """A context in which the objective takes its chunks from that step."""
        if stepper.draws_batches:
            return nullcontext()
        rest = map(partial(compat.transfer, self), step.rest)
        return stepper.objective.backend.supplied(step.batch, rest, again)

    def _nested_seed(self, seed: int) -> None:
        """Dropout and the like follow from the step, so a resume needs no generator's state."""
        place = self._nested_position(), self.global_rank
        seed_generators(derived_seed(seed, Purpose.MODEL, *place), self.device)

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

    def _nested_weigher(self, name: str, loader: NestedLoader) -> Weigher:
        weighers = self._nested_weighers
        if name not in weighers or weighers[name].loader.dataset is not loader.dataset:
            weighers[name] = Weigher(self, loader, self._nested_is_weighted())
        return weighers[name]

    def _nested_is_weighted(self) -> bool:
        weigher = self._nested_weighers.get("train_loss")
        return weigher.is_weighted if weigher else self._nested_was_weighted

    def _nested_log_loss(self, name: str, batch: Any, loader: Any) -> Tensor:
        if not (isinstance(loader, NestedLoader) and loader.step):
            loss, size = self.loss(batch), None
            mean = self._as_double(loss)
        else:
            # The whole batch's: Lightning would round the mean of the ranks' uneven counts down.
            size, own = len(loader.step.indices), len(share_of(loader.step.indices))
            loss = self._nested_weigher(name, loader)(batch, own or 1)
            share = self._as_double(loss) * (own / size)
            mean = self.trainer.strategy.reduce(share, reduce_op="sum")
        self.log(name, mean, batch_size=size, sync_dist=True, prog_bar=True)
        return loss
