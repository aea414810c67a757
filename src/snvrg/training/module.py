"""The LightningModules that step an optimizer through its batches."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor
from tqdm import tqdm

from snvrg.compat import set_global_step
from snvrg.optim.base import VarianceReducedOptimizer
from snvrg.optim.objective import Objective
from snvrg.optim.randomness import Purpose, generator
from snvrg.training import parallel
from snvrg.training.assembly import Assembly, seed_generators
from snvrg.training.budget import Budget, Progress
from snvrg.training.evaluation import evaluate
from snvrg.training.methods.base import Method, Setup
from snvrg.training.methods.local_minima import Neon
from snvrg.training.settings import Settings
from snvrg.training.sharding import ShardedObjective

CHUNK_SIZE = 2048
"""Outside the parallel path. It keeps each of the paper's batches whole, for BatchNorm's sake."""

SPAN_STEPS, SPAN_GRAD_EVALS = 64, 4096
"""Bounds on one `training_step`. Lightning's hooks cost half as much as a step of 8 samples."""


class OptimizationModule(pl.LightningModule):
    """Manual optimization in one endless Lightning epoch, which the `Driver` ends.

    The batch, the step size and the model's random numbers are all functions of `progress`, so
    the weights, the optimizer's state and the counters are all that a resume needs.
    """

    def __init__(
        self,
        settings: Settings,
        method: Method,
        assembly: Assembly,
        workers: parallel.Workers | None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.settings, self.method = settings, method
        self.model, self.problem = assembly.model, assembly.problem
        self.workers = workers
        self.stop_requested: Callable[[], bool] = lambda: False

        size = self.problem.data.size
        self.sampler = method.sampler(size, settings.seed)
        self.progress = Progress(size, steps_per_epoch=len(self.sampler))
        by_default = (size or settings.amount / 100 or 1) if settings.unit == "grad_evals" else 1
        limits = [
            n
            for n in (settings.trainer.max_steps, method.total_steps(size))
            if n is not None and n >= 0
        ]
        self.budget = Budget(
            self.progress,
            settings.unit,
            settings.amount,
            settings.log_every or by_default,
            min(limits, default=None),
        )
        self._forward: Callable[[Tensor], Tensor] = assembly.model.__call__
        self._max_grad_norm = settings.trainer.gradient_clip_val or None

    def train_dataloader(self) -> Iterator[int]:
        """Batches are gathered in `training_step`, so the loader only keeps the loop going."""
        return itertools.count()

    def configure_optimizers(self) -> Any:
        self.problem.move_to(self.device)
        self.objective = self._objective()
        setup = Setup(self.model, self.problem.data.size, self.settings.seed, self._max_grad_norm)
        self.optimizer = self.method.build(setup)
        self._initial_lrs = [group["lr"] for group in self.optimizer.param_groups]
        return self.optimizer

    def training_step(self, _: int) -> Tensor:
        """Take steps until a row is due or the run should stop, but not for long."""
        budget, progress = self.budget, self.progress
        intervals, enough = budget.intervals, progress.grad_evals + SPAN_GRAD_EVALS
        alone = self.trainer.world_size == 1  # ranks can only stop together, between spans
        for _ in range(SPAN_STEPS):
            loss = self.take_step()
            due = self.outcome or budget.intervals > intervals or progress.grad_evals >= enough
            if due or (alone and self.stop_requested()):
                break
        set_global_step(self.trainer, progress.step)
        return loss

    @property
    def outcome(self) -> str | None:
        """The status with which the run has ended of its own accord, if it has."""
        return "finished" if self.budget.exhausted else None

    @property
    def measuring_chunk_size(self) -> int:
        return self.settings.chunk_size or (256 if self.device.type == "cpu" else CHUNK_SIZE)

    def measure(self) -> dict[str, Any]:
        """A row of metrics.csv."""
        progress = self.progress
        chunk_size = self.measuring_chunk_size
        workers, weight_decay = (
            self.workers or parallel.Workers(1),
            self.method.weight_decay,
        )
        return {
            "epoch": progress.amount("epochs"),
            "step": progress.step,
            "grad_evals": progress.grad_evals,
            "passes": progress.amount("passes") if progress.size else None,
            "train_seconds": progress.train_seconds,
            "lr": self.optimizer.param_groups[0]["lr"],
            **evaluate(self.model, self._forward, self.problem, workers, chunk_size, weight_decay),
        }

    def _objective(self) -> Objective:
        model, problem, chunk_size = self.model, self.problem, self.settings.chunk_size
        objective: Objective
        if self.workers:
            chunk_size = chunk_size or parallel.CHUNK_SIZE
            objective = parallel.ParallelObjective(model, problem, chunk_size, self.workers)
            self._forward = objective.evaluator.forward
        else:
            objective = Objective(
                model,
                lambda indices: problem.training_loss(model, problem.gather(indices)),
                problem.data.size,
                chunk_size=chunk_size or CHUNK_SIZE,
            )
        return ShardedObjective(objective) if self.trainer.world_size > 1 else objective

    def take_step(self) -> Tensor:
        progress = self.progress
        factor = self.settings.decay.factor(progress, self.budget)
        for group, lr in zip(self.optimizer.param_groups, self._initial_lrs, strict=True):
            group["lr"] = lr * factor
        self.method.adjust(self.optimizer, self.budget.fraction)
        if not self.workers:
            random = generator(self.settings.seed, Purpose.MODEL, progress.step, self.global_rank)
            seed_generators(int(random.integers(2**63)), self.device)
        before = self.objective.gradient_evaluations
        loss = self._optimizer_step()
        progress.step += 1
        progress.grad_evals += self.objective.gradient_evaluations - before
        return loss

    def _optimizer_step(self) -> Tensor:
        # The optimizer itself, not Lightning's wrapper, which would hide the closure's fast path.
        closure = self.objective.closure(self.sampler.batch(self.progress.step))
        max_norm = self._max_grad_norm
        if max_norm is None or isinstance(self.optimizer, VarianceReducedOptimizer):
            return self.optimizer.step(closure)

        def clipped() -> Tensor:
            loss = closure()
            torch.nn.utils.clip_grad_norm_(self.objective.parameters, max_norm)
            return loss

        return self.optimizer.step(clipped)


class LocalMinimumModule(OptimizationModule):
    """For `SNVRGNeon`, which draws its own batches and knows when it is done."""

    @property
    def outcome(self) -> str | None:
        return "converged" if self.optimizer.converged else super().outcome

    def measure(self) -> dict[str, Any]:
        return {**super().measure(), "escapes": len(self.optimizer.escapes)}

    def _optimizer_step(self) -> Tensor:
        known = len(self.optimizer.escapes)
        loss = self.optimizer.step(self.objective)
        for escape in self.optimizer.escapes[known:] if self.global_rank == 0 else ():
            tqdm.write(
                f"Escaped along curvature {escape['curvature']:.4g} at loss {loss.item():.4g}, "
                f"after {escape['grad_evals']:,} gradient evaluations."
            )
        return loss


def module_for(method: Method) -> type[OptimizationModule]:
    return LocalMinimumModule if isinstance(method, Neon) else OptimizationModule
