"""train.py's `NestedModule` and `NestedDataModule`: a budget, a decay, and rows of metrics."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from snvrg import compat
from snvrg.gradients import parallel
from snvrg.gradients.loaded import LoadedObjective
from snvrg.gradients.problem import Batch
from snvrg.gradients.workers import Workers
from snvrg.lightning.data_module import CHUNK_SIZE
from snvrg.lightning.loader import InOrder, NestedLoader
from snvrg.lightning.standalone import NestedDataModule
from snvrg.models.linear import linear_layer
from snvrg.optim.conventions import Modes
from snvrg.optim.neon import SNVRGNeon
from snvrg.optim.objective import Indices
from snvrg.optim.sampler import OneSample
from snvrg.optim.solvers.solver import Solver
from snvrg.runs.module import RunModule
from snvrg.training.assembly import Assembly
from snvrg.training.budget import Budget, Progress
from snvrg.training.methods.base import Method, Setup
from snvrg.training.methods.solvers import Solving
from snvrg.training.metrics import Measurer
from snvrg.training.processes import cluster
from snvrg.training.samples import solver_samples
from snvrg.training.settings import Settings

SPAN_STEPS, SPAN_GRAD_EVALS = 64, 4096
"""Bounds on a span: the steps of one Lightning batch, while nothing observes single batches.
Lightning's hooks cost several small steps, so a linear model's spans are longer still."""


class OptimizationModule(RunModule):
    """Its validation measures a row of metrics.csv, whenever the `Driver` asks for one.

    The batch, the step size and the model's random numbers are all functions of `progress`, so
    the weights, the optimizer's state and the counters are all that a resume needs.
    """

    def prepare(
        self,
        settings: Settings,
        method: Method,
        assembly: Assembly,
        workers: Workers | None,
        spans: bool,
    ) -> None:
        """Add what training needs to what a checkpoint has."""
        self.settings, self.method, self.assembly = settings, method, assembly
        # Ranks agree on the time only between spans, and the step size may follow from it.
        spans = spans and not (settings.unit == "seconds" and cluster.world_size() > 1)
        self.workers, self._spans = workers, spans
        self.stop_requested: Callable[[], bool] = lambda: False
        self.chunk_size = settings.chunk_size or self.problem.chunk_size(CHUNK_SIZE)
        solves = isinstance(method, Solving)
        self.loads_itself = solves or (spans and workers is not None)
        # Only a user's optimizer can draw from the global generators when the model does not.
        self._needs_seeds = not solves and (workers is None or not _is_ours(method))
        self.measurer = Measurer(settings, assembly, method.weight_decay, workers or Workers(1))
        self.row: dict[str, Any] = {}
        self._span_factor = 16 if (workers or solves) and linear_layer(self.model) else 1
        self._drawn: dict[int, Tensor] = {}

        size = assembly.data.size
        self.sampler = method.sampler(size, settings.seed)
        self.progress = Progress(size, steps_per_epoch=len(self.sampler))
        distances = {"grad_evals": size or settings.amount / 100, "seconds": settings.amount / 10}
        limits = [
            n
            for n in (settings.trainer.max_steps, method.total_steps(size))
            if n is not None and n >= 0
        ]
        self.budget = Budget(
            self.progress,
            settings.unit,
            settings.amount,
            settings.log_every or distances.get(settings.unit) or 1,
            min(limits, default=None),
            settings.is_a_races_final,
        )

    @property
    def outcome(self) -> str | None:
        """The status with which the run has ended of its own accord, if it has."""
        if isinstance(self.optimizer, SNVRGNeon) and self.optimizer.converged:
            return "converged"
        if isinstance(self.optimizer, Solver) and (status := self.optimizer.status):
            return {"converged": "converged", "non_finite": "diverged"}.get(status, "finished")
        return "finished" if self.budget.exhausted else None

    @property
    def modes(self) -> Modes:
        return self._nested_modes

    def configure_optimizers(self) -> Any:
        self.problem.move_to(self.device)
        self.assembly.readers.move_to(self.device)
        size, clip = self.assembly.data.size, self._max_grad_norm()
        samples = partial(solver_samples, self.settings, self.assembly)
        self.optimizer = self.method.build(
            Setup(self.model, size, self.settings.seed, clip, samples)
        )
        self._step_sizes = self.settings.decay.step_sizes(self.optimizer)
        return self.optimizer

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        """Take the batch's step, and in a span go on until a row is due or the run should stop."""
        budget, progress = self.budget, self.progress
        intervals, first = budget.intervals, progress.step
        last = first + SPAN_STEPS * self._span_factor if self._spans else first
        enough = progress.grad_evals + SPAN_GRAD_EVALS * self._span_factor
        alone = self.trainer.world_size == 1  # ranks can only stop together, between spans
        loss = self._nested_step(self._next_batch()) if self.loads_itself else self._step_on(batch)
        while progress.step < last and progress.step % progress.steps_per_epoch:
            due = self.outcome or budget.intervals > intervals or progress.grad_evals >= enough
            if due or (alone and self.stop_requested()):
                break
            loss = self._nested_step(self._next_batch(), wrapped=False)
        compat.count_steps(self.trainer, progress.step - first - 1)
        return loss

    def validation_step(self, batch: Any, batch_idx: int = 0) -> dict[str, Any]:
        self.row = self.measure()
        values = {name: value for name, value in self.row.items() if value is not None}
        shown = values.keys() & {"train_loss", "val_loss", "val_error"}
        self._log_exactly({k: v for k, v in values.items() if k in shown}, prog_bar=True)
        self._log_exactly({k: v for k, v in values.items() if k not in shown})
        return self.row

    def measure(self) -> dict[str, Any]:
        """A row of metrics.csv."""
        progress, lr = self.progress, self.optimizer.param_groups[0].get("lr")
        with self.modes.evaluating():
            return {
                "epoch": progress.amount("epochs"),
                "step": progress.step,
                "grad_evals": progress.grad_evals,
                "passes": progress.amount("passes") if progress.size else None,
                "train_seconds": progress.train_seconds,
                "lr": None if lr is None else float(lr),
                **self.measurer.row(self.optimizer),
            }

    def decay(self) -> None:
        """Set the next step's size."""
        self._step_sizes.set(self.progress, self.budget)

    def step_unseen(self) -> None:
        """A step that Lightning does not count, for a look ahead that will be undone."""
        self._nested_step(self.sampler.batch(self.progress.step), wrapped=False)

    def _next_batch(self) -> Tensor:
        """Drawn many at a time, because the generator's code is then in the processor's cache."""
        if (step := self.progress.step) not in self._drawn:
            self._drawn.clear()
            samples = 0
            while samples < 2**14 and (ahead := len(self._drawn)) < SPAN_STEPS:
                samples += len(indices := self.sampler.batch(step + ahead))
                self._drawn[step + ahead] = torch.as_tensor(indices)
        return self._drawn[step]

    def _nested_objective(self) -> LoadedObjective:
        def load(indices: Tensor) -> Batch:
            return self.assembly.batch(indices, self.progress.step)

        data, chunk_size = self.assembly.data, self.chunk_size
        if self.workers and not parallel.has_hooks(self.model):  # an optimizer may have added some
            threaded = parallel.ParallelObjective(
                self.model, self.problem, load, data, self.settings.chunk_size, self.workers
            )
            self.measurer.forward = threaded.evaluator.forward
            return threaded
        may_write = self.problem.may_write or not self.assembly.readers.in_memory
        return LoadedObjective(self.model, self.loss, load, data.size, chunk_size, may_write)

    def _nested_step(self, indices: Indices, wrapped: bool = True) -> Tensor:
        self.decay()
        self.method.adjust(self.optimizer, self.budget.fraction)
        return super()._nested_step(indices, wrapped)

    def _nested_spend(self, gradient_evaluations: int) -> None:
        self.progress.step += 1
        self.progress.grad_evals += gradient_evaluations
        if self.budget.is_timed:
            self.progress.charge_time()
        vars(self)["gradient_evaluations"] = self.progress.grad_evals  # setattr is slow on a module

    def _nested_position(self) -> int:
        return self.progress.step

    def _max_grad_norm(self) -> float | None:
        return self.settings.trainer.gradient_clip_val or None

    def _seed_step(self) -> None:
        if self._needs_seeds:
            super()._seed_step()

    def _check_schedule(self, optimizer: Any) -> None:
        """The method has built both."""

    def _log_cost(self) -> None:
        """The rows have it."""


def _is_ours(method: Method) -> bool:
    return type(method).__module__.startswith("snvrg.") and not hasattr(method, "target")


class OptimizationData(NestedDataModule):
    def __init__(self, module: OptimizationModule) -> None:
        readers = module.assembly.readers
        workers: dict[str, Any] = {"num_workers": readers.num_workers, "persistent_workers": True}
        super().__init__(
            readers.training,
            OneSample(len(module.sampler)) if module.loads_itself else module.sampler,
            module.settings.seed,
            val=readers.splits.get("val", readers.splits["train"]),
            chunk_size=module.chunk_size,
            **(workers if readers.num_workers else {}),
        )
        self._prepare = module.problem.prepare

    def transfer_batch_to_device(self, batch: Any, *_: Any, **__: Any) -> Batch:
        return self._prepare(batch)

    def val_dataloader(self) -> NestedLoader:
        """A row is measured in one `validation_step`, whose batch is just a few samples."""
        count = min(len(self._val), 16)
        return NestedLoader(self._val, InOrder(count, count), None, 0, count)
