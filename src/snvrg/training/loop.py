"""train.py's `NestedModule`: a budget, a decay, and rows of metrics."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from snvrg import compat
from snvrg.batches.pipeline import Batch
from snvrg.batches.readers import Workers
from snvrg.errors import UserError, describe_error
from snvrg.lightning.loader import Packing, Step
from snvrg.models.linear import linear_layer
from snvrg.objectives.backend import chunks_of
from snvrg.objectives.sharded import share_of
from snvrg.objectives.threaded import Threaded, has_hooks
from snvrg.optim.conventions import Modes, innermost
from snvrg.optim.isolation import seed_generators
from snvrg.optim.randomness import Purpose, derived_seed
from snvrg.optim.ranks import own_rank
from snvrg.optim.stepping import Stepper, stepper_for
from snvrg.runs.run_module import RunModule
from snvrg.training.budget import Budget, Progress
from snvrg.training.build import CheckedParts, for_a_solver, spare_parts
from snvrg.training.checks.rehearsal import Rehearsal, is_the_optimizers
from snvrg.training.measurer import Measurer
from snvrg.training.methods.base import BaseMethod, Setup
from snvrg.training.outer_matrices import outer_matrices
from snvrg.training.settings import Settings

PACKING, LINEAR_PACKING = Packing(64, 4096), Packing(1024, 65_536)
"""The bounds of one Lightning batch. A linear model's compiled steps are far quicker."""


class TrainingModule(RunModule):
    """Its validation measures a row of metrics.csv, whenever the `Driver` asks for one.

    The batch, the step size and the model's random numbers are all functions of `progress`, so
    the weights, the optimizer's state and the counters are all that a resume needs.

    Args:
        workers: the threads of the fast path, which gathers each batch from memory by its indices.
    """

    def __init__(
        self,
        settings: Settings,
        method: BaseMethod,
        parts: CheckedParts,
        workers: Workers | None,
    ) -> None:
        built = parts.model, parts.pipeline
        super().__init__(settings.config, parts.pipeline.description.plain(), built)
        self.settings, self.method, self.parts = settings, method, parts
        self.workers = workers
        self.stop_requested: Callable[[], bool] = lambda: False
        size, solves = parts.data.size, method.is_a_solver
        self.objective = parts.objective(settings.chunk_size, self._load)
        self.objective.create_graph = method.differentiates_gradients
        self.sampler = method.sampler(size, settings.seed)
        # Only a user's optimizer can draw from the global generators when the model does not.
        self._needs_seeds = not solves and not (workers and method.is_ours)
        # Lightning's logging and its count of the steps take time. Only a user's parts read them.
        self._has_readers = bool(settings.trainer.callbacks or settings.trainer.logger)
        self._has_loaded = False
        self.measurer = Measurer(settings, parts, method.reported_decay(), workers or Workers(1))
        self.row: dict[str, Any] = {}
        is_linear = (workers or solves) and linear_layer(self.model)
        self.packing = LINEAR_PACKING if is_linear else PACKING
        # The mean is a ratio of whole numbers, which keeps a budget of whole passes exact.
        tokens = Fraction(parts.pipeline.targets_per_sample).limit_denominator(10**7)
        self.progress = Progress(self.objective, method.steps_per_epoch(size), tokens)
        self.counts_tokens = (
            settings.unit == "tokens" or parts.pipeline.description.is_language_model
        )
        usual = self.progress.usual_distance(settings.unit, settings.amount)
        limits = settings.trainer.max_steps, method.total_steps(size)
        self.budget = Budget(
            self.progress,
            settings.unit,
            settings.amount,
            settings.row_distance(usual, parts.data),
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
        size = self.objective.size
        return Setup(self.model, size, settings.seed, clip, whole, lambda: self._outer_matrices)

    @cached_property
    def _outer_matrices(self) -> frozenset[str]:
        return outer_matrices(self.parts)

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
        setup = self.optimizer_setup()
        self.optimizer = self.method.optimizer(setup)
        self.stepper = stepper_for(
            self.optimizer, self.objective, setup.max_grad_norm, self._is_watched()
        )
        self._stepper = self.stepper
        if self.device.type == "cpu":
            for optimizer in innermost(self.optimizer):
                compat.skip_capture_check(optimizer)
        self.step_sizes = self.settings.decay.step_sizes(self.optimizer)
        return self.optimizer

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        """Take the batch's steps, until a row is due or the run should stop."""
        self._nested_ready()
        budget, progress = self.budget, self.progress
        is_packed = self._nested_loader and self._nested_loader.packing
        steps = batch if is_packed else [self._nested_step(batch)]
        seeds = [self._seed_of(step.number) for step in steps]  # in a row, they take half as long
        intervals, enough = budget.intervals, progress.grad_evals + 2 * self.packing.samples
        alone = self.trainer.world_size == 1  # ranks can only stop together, between batches
        wrapper = self.optimizers()
        loss = self.take_step(steps[0], seeds[0], wrapper)
        for step, seed in zip(steps[1:], seeds[1:], strict=True):
            due = self.outcome or budget.intervals > intervals or progress.grad_evals >= enough
            if due or (alone and self.stop_requested()):
                break
            loss = self.take_step(step, seed, wrapper if self._has_readers else None)
        return loss

    def take_next_step(self) -> Tensor:
        """Without the loader, for a look ahead."""
        number = self.progress.step
        indices = self.sampler.batch(number) if self.sampler else [number]
        return self.take_step(Step(number, torch.as_tensor(indices)), self._seed_of(number))

    def take_step(self, step: Step, seed: int | None, wrapper: Any = None) -> Tensor:
        """Lightning sees only a step through its `wrapper`."""
        self.decay()
        self.method.adjust(self.optimizer, self.budget.fraction)
        if seed is not None:
            seed_generators(seed, self.device)
        try:
            with self._supplying(step):
                loss = self.stepper.step(step.indices, wrapper and wrapper.step)
        except torch.cuda.OutOfMemoryError as error:
            raise self._out_of_memory(step.indices) from error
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
        if not self._has_readers:
            return self.row  # nothing would read what is logged, which takes as long as measuring
        values = {name: value for name, value in self.row.items() if value is not None}
        shown = values.keys() & self.parts.measured.keys()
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
                **({"tokens": progress.tokens} if self.counts_tokens else {}),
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
            f"{title} failed in step {self.progress.step + 1:,}: {describe_error(error)}."
        ) from error

    def _out_of_memory(self, indices: Tensor) -> UserError:
        at_once = self.objective.chunk_size or 1
        if self.sampler is not None:
            at_once = len(chunks_of(share_of(indices), at_once)[0])
        advice = "Use a smaller model, or trainer.precision=bf16-mixed."
        if at_once > 1:
            advice = f"Set chunk_size={at_once // 2} or less, to take a batch in parts."
        return UserError(
            f"The GPU ran out of memory in step {self.progress.step + 1:,}, on {at_once:,} "
            f"samples at once. {advice}"
        )

    def _seed_of(self, step: int) -> int | None:
        """For the model's random numbers, such as dropout's."""
        if not self._needs_seeds:
            return None
        return derived_seed(self.settings.seed, Purpose.MODEL, step, own_rank())

    def _supplying(self, step: Step) -> Any:
        """A spare copy of the batch takes time, so it waits until a step has had to load again."""
        if not isinstance(step.batch, tuple):  # but just its indices
            return nullcontext()
        again = self._has_readers or self._has_loaded  # a callback may have changed the batch
        return self._nested_supply(self.stepper, step, again and not self.stepper.evaluates_once)

    def _load(self, indices: Tensor) -> Batch:
        self._has_loaded = True
        return self.parts.batch(indices, self.progress.step)

    def _nested_stepper(self, optimizer: Any) -> Stepper:
        if self.workers and not has_hooks(self.model):  # an optimizer may have added some
            threaded = Threaded(self.parts, self.settings.chunk_size, self.workers)
            self.objective.backend = threaded
            self.measurer.forward = threaded.evaluator.forward
        return self.stepper

    def _nested_position(self) -> int:
        return self.progress.step

    def _log_cost(self) -> None:
        """The rows have it."""
