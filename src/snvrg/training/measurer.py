"""The objective over the whole training set, and the held-out metrics, at the current point."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from snvrg.batches.pipeline import Batch
from snvrg.batches.readers import Workers
from snvrg.compat import tensor_float_32
from snvrg.errors import first_line
from snvrg.models.losses import SKIPPED
from snvrg.models.penalty import NO_DECAY, WeightDecay
from snvrg.objectives.backend import AtOnePoint
from snvrg.objectives.objective import Objective
from snvrg.optim.isolation import evaluation_mode
from snvrg.optim.ranks import own_rank, ranks
from snvrg.optim.stationarity import check_stationarity
from snvrg.optim.vectors import entries, flatten
from snvrg.runs.checkpoint import weights_sha256
from snvrg.training.build import CheckedParts, measures_errors
from snvrg.training.settings import Settings

SMALL_PARAMETERS, SMALL_WORK = 20_000, 2 * 10**7
"""`check=auto` checks up to so many parameters, and so many parameters times samples."""


class Measurer:
    """It measures in evaluation mode and full precision, and without `augment`."""

    def __init__(
        self, settings: Settings, parts: CheckedParts, weight_decay: WeightDecay, workers: Workers
    ) -> None:
        self._settings, self._parts, self._workers = settings, parts, workers
        self._model, self._pipeline = parts.model, parts.pipeline
        self.weight_decay = weight_decay
        self.forward: Callable[..., Any] = parts.model

    def row(self, of_the_optimizer: dict[str, Any], first: bool = False) -> dict[str, Any]:
        """The measured columns. Their order is that in which releases added them."""
        model = self._model
        if ranks() > 1:
            for buffer in model.buffers():  # measure the model that rank 0 saves
                dist.broadcast(buffer, src=0)
        with evaluation_mode(model), torch.no_grad():
            found = self._at_the_start() if first else self._of_splits()
            row: dict[str, Any] = {
                "train_loss": found["train"][0]
                + float(self._pipeline.penalty(model, self.weight_decay))
            }
        held_out = [split for split in ("test", "val") if split in found]
        if measures_errors(self._pipeline.description):
            row |= dict.fromkeys(("test_error", "val_error"))
            row |= {f"{split}_error": found[split][1] for split in held_out}
        if self._parts.knows_solution:
            row |= self._parts.known_metrics()
        if self._parts.minimum:
            row["suboptimality"] = self._parts.minimum.gap()
        row |= of_the_optimizer
        if self._settings.logs_gradient:
            row["grad_norm"] = float(self.gradient(None, self.weight_decay).norm())
        return row | {f"{split}_loss": found[split][0] for split in held_out}

    def check(self, tolerances: tuple[float, float] | None) -> dict[str, Any]:
        """What the summary says about the objective that `train_loss` measures."""
        objective, wanted = self.objective(self.weight_decay), self._settings.check
        dimension, size = sum(p.numel() for p in objective.parameters), objective.size or 0
        small = dimension <= SMALL_PARAMETERS and dimension * size <= SMALL_WORK
        if not (small if wanted == "auto" else wanted):
            return {}
        if small and size <= (self._settings.chunk_size or self._pipeline.chunk_size()):
            objective.chunk_size, objective.backend = None, AtOnePoint()
        try:
            with evaluation_mode(self._model):
                found = check_stationarity(objective)
        except RuntimeError as error:  # an operator without a second derivative, or no convergence
            return {"check_error": first_line(error)}
        verdict = {"local_minimum": found.is_local_minimum(*tolerances)} if tolerances else {}
        return {**found._asdict(), **verdict}

    def objective(self, weight_decay: WeightDecay) -> Objective:
        """The training set's loss. For a stream, that of the fixed samples that measure it."""
        model, pipeline, reader = self._model, self._pipeline, self._parts.readers.splits["train"]

        def loss(indices: Tensor) -> Tensor:
            batch = pipeline.prepare(reader.read(indices))
            means = pipeline.means("train", len(indices))
            return pipeline.evaluate(model, batch, means)[0] + pipeline.penalty(model, weight_decay)

        chunk_size = self._settings.chunk_size
        size = self._parts.measured_parts("train", chunk_size)[-1].stop
        return Objective(model, loss, size, chunk_size=self._parts.measured_at_once(chunk_size))

    def gradient(self, batch: np.ndarray | None, weight_decay: WeightDecay = NO_DECAY) -> Tensor:
        """That objective's gradient on a batch, or on all samples."""
        objective = self.objective(weight_decay)
        with evaluation_mode(self._model), tensor_float_32(False):
            found = objective.gradients(np.arange(objective.size or 0) if batch is None else batch)
        return flatten(entries(found.current, objective.parameters))

    def _of_splits(self) -> dict[str, tuple[float, float]]:
        return {split: self._loss_and_error(split) for split in self._parts.data.splits}

    def _at_the_start(self) -> dict[str, tuple[float, float]]:
        """A tuning's trials of one seed begin at the same point, and share their data."""
        settings, known = self._settings, self._parts.data.first_rows
        if not settings.quiet or self._pipeline.device.type != "cpu" or ranks() > 1:
            return self._of_splits()
        problem = [settings.config[key] for key in ("model", "loss", "seed", "chunk_size")]
        problem.append(self._pipeline.fixed_batch)
        arithmetic = self._pipeline.dtype, torch.get_num_threads(), self.forward is self._model
        key = repr(
            [problem, self._pipeline.own_loss, arithmetic, weights_sha256(self._model.state_dict())]
        )
        if key not in known:
            known[key] = self._of_splits()
        return known[key]

    def _loss_and_error(self, split: str) -> tuple[float, float]:
        """Ranks divide the chunks, so no sample counts twice."""
        pipeline, description = self._pipeline, self._pipeline.description
        counts_errors = measures_errors(description) and split != "train"

        def measure(batch: Any, size: int) -> Tensor:
            ready = pipeline.prepare(batch)
            with pipeline.measuring():
                loss, outputs = pipeline.evaluate(self.forward, ready, pipeline.means(split, size))
                errors = self._errors(batch, ready, outputs) if counts_errors else [0, 0]
            return torch.tensor([loss.item() * size, *errors], dtype=torch.float64)

        def measure_errors(batch: Any, size: int) -> Tensor:
            ready = pipeline.prepare(batch)
            with pipeline.measuring():
                outputs = None if description.call else pipeline.evaluate(self.forward, ready)[1]
                return torch.tensor([0, *self._errors(batch, ready, outputs)], dtype=torch.float64)

        parts = self._parts.measured_parts(split, self._settings.chunk_size)
        found = self._parts.over(split, parts[own_rank() :: ranks()], measure, self._workers)
        remainder = range(parts[-1].stop, len(self._parts.readers.splits[split]))
        if remainder and counts_errors:
            found += self._parts.over(split, [remainder], measure_errors, self._workers)
        totals = sum((values for _, values in found), torch.zeros(3, dtype=torch.float64))
        if ranks() > 1:
            totals = totals.to(pipeline.device)
            dist.all_reduce(totals)
        loss, errors, counted = totals.tolist()
        error = errors / max(1, counted) if counts_errors else math.nan
        if not description.classes:
            error = math.sqrt(error) * description.target_deviation
        return loss / parts[-1].stop, error

    def _errors(self, batch: Any, ready: Batch, outputs: Any) -> list[float]:
        """The wrong classes or the sum of squared residuals, and the number of targets."""
        description = self._pipeline.description
        outputs, targets = self._pipeline.predictions(self.forward, ready, outputs)
        if not description.classes:
            residuals = outputs.cpu().double().flatten() - batch[1].cpu().flatten()
            return [residuals.square().sum().item(), len(residuals)]
        counted = targets != SKIPPED
        wrong = outputs.argmax(description.class_axis) != targets
        return [(wrong & counted).sum().item(), counted.sum().item()]
