"""train.py's `NestedModule` and `NestedDataModule`: a budget, a decay, and rows of metrics."""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from snvrg import compat
from snvrg.batches.pipeline import Batch
from snvrg.batches.readers import Workers
from snvrg.errors import UserError, told
from snvrg.lightning.loader import InOrder, NestedLoader
from snvrg.lightning.standalone import NestedDataModule
from snvrg.models.linear import linear_layer
from snvrg.objectives.backend import chunks_of
from snvrg.objectives.graphed import Graphed
from snvrg.objectives.sharded import share_of
from snvrg.objectives.threaded import Threaded, has_hooks
from snvrg.optim.conventions import Modes, innermost
from snvrg.optim.isolation import seed_generators
from snvrg.optim.stepping import Stepper, stepper_for
from snvrg.runs.run_module import RunModule
from snvrg.training.budget import Budget, Progress
from snvrg.training.build import CheckedParts, for_a_solver, spare_parts
from snvrg.training.checks.rehearsal import Rehearsal, is_the_optimizers
from snvrg.training.launch import cluster
from snvrg.training.measurer import Measurer
from snvrg.training.methods.base import BaseMethod, Setup
from snvrg.training.settings import Settings
from snvrg.training.upcoming import Lookahead

SPAN_STEPS, SPAN_GRAD_EVALS = 64, 4096
"""Bounds on a span: the steps of one Lightning batch, while nothing observes single batches.
Lightning's hooks cost several small steps, so a linear model's spans are longer still."""


class TrainingModule(RunModule):
    """Its validation measures a row of metrics.csv, whenever the `Driver` asks for one.

    The batch, the step size and the model's random numbers are all functions of `progress`, so
    the weights, the optimizer's state and the counters are all that a resume needs.
    """

    def __init__(
        self,
        settings: Settings,
        method: BaseMethod,
        parts: CheckedParts,
        workers: Workers | None,
        spans: bool,
        side_by_side: bool,
    ) -> None:
        built = parts.model, parts.pipeline
        super().__init__(settings.config, parts.pipeline.description.plain(), built)
        self.settings, self.method, self.parts = settings, method, parts
        # Ranks agree on the time only between spans, and the step size may follow from it.
        spans = spans and not (settings.unit == "seconds" and cluster.world_size() > 1)
        self.workers, self._spans, self._side_by_side = workers, spans, side_by_side
        self.stop_requested: Callable[[], bool] = lambda: False
        size, solves = parts.data.size, method.is_a_solver
        self.objective = parts.objective(settings.chunk_size, self._load)
        self.objective.create_graph = method.differentiates_gradients
        self.sampler = method.sampler(size, settings.seed)
        self.needs_loader = self.sampler is not None and not spans
        # Only a user's optimizer can draw from the global generators when the model does not.
        needs_seeds = not solves and not (side_by_side and method.is_ours)
        reads_ahead = spans and not solves and self.sampler and cluster.world_size() == 1
        self._ahead = Lookahead(
            parts,
            self.sampler,
            settings.seed if needs_seeds else None,
            (self.objective.chunk_size or 0) if reads_ahead else 0,
        )
        self.measurer = Measurer(settings, parts, method.reported_decay(), workers or Workers(1))
        self.row: dict[str, Any] = {}
        self._span_factor = 16 if (workers or solves) and linear_layer(self.model) else 1
        self.progress = Progress(self.objective, method.steps_per_epoch(size))
        distances = {"grad_evals": size or settings.amount / 100, "seconds": settings.amount / 10}
        limits = settings.trainer.max_steps, method.total_steps(size)
        self.budget = Budget(
            self.progress,
            settings.unit,
            settings.amount,
            settings.log_every or distances.get(settings.unit) or 1,
            min((n for n in limits if n is not None and n >= 0), default=None),
            settings.is_a_races_final,
        )

    @property
    def outcome(self) -> str | None:
        """The status with which the run has ended of its own accord, if it has."""
        return self.stepper.status or ("finished" if self.budget.exhausted else None)

    @property
    def modes(self) -> Modes:
        return self._nested_modes

    def optimizer_setup(self) -> Setup:
        settings, clip = self.settings, self.settings.trainer.gradient_clip_val or None
        whole = partial(for_a_solver, settings, self.parts, self.objective)
        return Setup(self.model, self.objective.size, settings.seed, clip, whole)

    def rehearse(self) -> None:
        title = f"optimizer={self.settings.name_of('optimizer')}"
        self.method.rehearse(
            Rehearsal(
                title, partial(spare_parts, self.settings, self.parts), self.optimizer_setup()
            )
        )

    def configure_optimizers(self) -> Any:
        self.model.to(self.device)  # a module of Lightning's other package has to be told
        self.parts.readers.move_to(self.device)
        self.optimizer = self.method.optimizer(setup := self.optimizer_setup())
        self._stepper = self.stepper = stepper_for(
            self.optimizer, self.objective, setup.max_grad_norm, self._is_watched()
        )
        if self.device.type == "cpu":
            for optimizer in innermost(self.optimizer):
                compat.skip_capture_check(optimizer)
        self.step_sizes = self.settings.decay.step_sizes(self.optimizer)
        return self.optimizer

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        """Take the batch's step, and in a span go on until a row is due or the run should stop."""
        budget, progress = self.budget, self.progress
        intervals, first = budget.intervals, progress.step
        last = first + SPAN_STEPS * self._span_factor if self._spans else first
        enough = progress.grad_evals + SPAN_GRAD_EVALS * self._span_factor
        alone = self.trainer.world_size == 1  # ranks can only stop together, between spans
        stepper, wrapper = self._nested_ready(), self.optimizers()
        indices, supply = self._nested_supply(stepper, batch) if self.needs_loader else (None, None)
        with supply or nullcontext():
            loss = self.take_step(indices, wrapper)
        while progress.step < last and progress.step % progress.steps_per_epoch:
            due = self.outcome or budget.intervals > intervals or progress.grad_evals >= enough
            if due or (alone and self.stop_requested()):
                break
            loss = self.take_step()
        compat.count_steps(self.trainer, progress.step - first - 1)
        return loss

    def take_step(self, indices: Tensor | None = None, wrapper: Any = None) -> Tensor:
        """By default on the sampler's batch. Lightning sees only a step through its `wrapper`."""
        self.decay()
        self.method.adjust(self.optimizer, self.budget.fraction)
        drawn, seed = self._ahead.take(self.progress.step)
        if seed is not None:
            seed_generators(seed, self.device)
        try:
            loss = self.stepper.step(
                drawn if indices is None else indices, wrapper and wrapper.step
            )
        except torch.cuda.OutOfMemoryError as error:
            raise self._out_of_memory(drawn) from error
        except Exception as error:
            if self.method.is_ours or not is_the_optimizers(error):
                raise
            loss = self._failed_step(error)
        self.progress.step += 1
        if self.budget.is_timed:
            self.progress.charge_time()
        return loss

    def validation_step(self, batch: Any, batch_idx: int = 0) -> dict[str, Any]:
        self.row = self.measure()
        if not (self.settings.trainer.callbacks or self.settings.trainer.logger):
            return self.row  # nothing would read what is logged, which takes as long as measuring
        values = {name: value for name, value in self.row.items() if value is not None}
        shown = values.keys() & {"train_loss", "val_loss", "val_error"}
        self._log_exactly({k: v for k, v in values.items() if k in shown}, prog_bar=True)
        self._log_exactly({k: v for k, v in values.items() if k not in shown})
        return self.row

    def measure(self) -> dict[str, Any]:
        """A row of metrics.csv."""
        progress, lr = self.progress, self.optimizer.param_groups[0].get("lr")
        with self.modes.evaluating():
            row = {
                "epoch": progress.amount("epochs"),
                "step": progress.step,
                "grad_evals": progress.grad_evals,
                "passes": progress.amount("passes") if progress.size else None,
                "train_seconds": progress.train_seconds,
                "lr": None if lr is None else float(lr),
                **self.measurer.row(self.stepper.columns(), first=not progress.step),
            }
        return row | self.method.columns(self.model)

    def decay(self) -> None:
        """Set the next step's size."""
        self.step_sizes.set(self.progress, self.budget)

    def _failed_step(self, error: Exception) -> Tensor:
        """Numbers that are not finite make many a factorisation raise. The run has diverged."""
        tensors = (each for p in self.objective.parameters for each in (p, p.grad))
        if not all(each is None or each.isfinite().all() for each in tensors):
            return torch.tensor(math.nan)
        if not self.progress.step:
            self.rehearse()  # which may know the cause
        title = f"optimizer={self.settings.name_of('optimizer')}"
        raise UserError(
            f"{title} failed in step {self.progress.step + 1:,}: {told(error)}."
        ) from error

    def _out_of_memory(self, indices: Tensor | None) -> UserError:
        at_once = self.objective.chunk_size or 1
        if indices is not None:
            at_once = len(chunks_of(share_of(indices), at_once)[0])
        advice = "Use a smaller model, or trainer.precision=bf16-mixed."
        if at_once > 1:
            advice = f"Set chunk_size={at_once // 2} or less, to take a batch in parts."
        return UserError(
            f"The GPU ran out of memory in step {self.progress.step + 1:,}, on {at_once:,} "
            f"samples at once. {advice}"
        )

    def _load(self, indices: Tensor) -> Batch:
        return self._ahead.load(indices, self.progress.step)

    def _nested_stepper(self, optimizer: Any) -> Stepper:
        if not self._side_by_side or has_hooks(self.model):  # an optimizer may have added some
            return self.stepper
        if self.workers:
            threaded = Threaded(self.parts, self.settings.chunk_size, self.workers)
            self.objective.backend = threaded
            self.measurer.forward = threaded.evaluator.forward
        elif Graphed.suits(self.parts):
            self.objective.backend = Graphed(self.parts)
        return self.stepper

    def _nested_position(self) -> int:
        return self.progress.step

    def _log_cost(self) -> None:
        """The rows have it."""


@dataclass(frozen=True)
class StepNumbers:
    """What Lightning iterates over where the steps fetch their own samples."""

    progress: Progress

    def __len__(self) -> int:
        return self.progress.steps_per_epoch

    def __iter__(self) -> Iterator[Tensor]:
        step = self.progress.step
        end = step - step % len(self) + len(self)
        while step < end:
            yield torch.tensor([step])
            step = max(step + 1, self.progress.step)


class TrainingData(NestedDataModule):
    def __init__(self, module: TrainingModule) -> None:
        readers = module.parts.readers
        workers: dict[str, Any] = {"num_workers": readers.num_workers, "persistent_workers": True}
        super().__init__(
            readers.training,
            module.sampler,  # type: ignore[arg-type]
            module.settings.seed,
            val=readers.splits.get("val", readers.splits["train"]),
            chunk_size=module.objective.chunk_size or 1,
            **(workers if readers.num_workers else {}),
        )
        self._module = module

    def transfer_batch_to_device(self, batch: Any, *_: Any, **__: Any) -> Any:
        is_a_number = isinstance(batch, Tensor) and not self._module.needs_loader
        return batch if is_a_number else self._module.pipeline.prepare(batch)

    def train_dataloader(self) -> Any:
        module = self._module
        return super().train_dataloader() if module.needs_loader else StepNumbers(module.progress)

    def val_dataloader(self) -> NestedLoader:
        """A row is measured in one `validation_step`, whose batch is just a few samples."""
        count = min(len(self._val), 16)
        return NestedLoader(self._val, InOrder(count, count), None, 0, count)
