"""The objective over the whole training set, and the held-out metrics, at the current point."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from snvrg.batches.pipeline import CHUNK_SIZE
from snvrg.batches.readers import Workers
from snvrg.compat import tensor_float_32
from snvrg.errors import first_line
from snvrg.models.losses import SKIPPED
from snvrg.objectives.backend import AtOnePoint
from snvrg.objectives.objective import Objective
from snvrg.optim.isolation import evaluation_mode, rewinding_randomness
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
        self, settings: Settings, parts: CheckedParts, weight_decay: float, workers: Workers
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

    def objective(self, weight_decay: float) -> Objective:
        """The training set's loss. For a stream, that of the fixed samples that measure it."""
        model, pipeline, reader = self._model, self._pipeline, self._parts.readers.splits["train"]

        def loss(indices: Tensor) -> Tensor:
            batch = pipeline.prepare(reader.read(indices))
            return pipeline.evaluate(model, batch)[0] + pipeline.penalty(model, weight_decay)

        return Objective(model, loss, len(reader), chunk_size=self._chunk_size)

    def gradient(self, batch: np.ndarray | None, weight_decay: float = 0) -> Tensor:
        """That objective's gradient on a batch, or on all samples."""
        objective = self.objective(weight_decay)
        with evaluation_mode(self._model), tensor_float_32(False):
            found = objective.gradients(np.arange(objective.size or 0) if batch is None else batch)
        return flatten(entries(found.current, objective.parameters))

    @property
    def _chunk_size(self) -> int:
        pipeline = self._pipeline
        is_large = pipeline.device.type != "cpu" and pipeline.description.kind != "own"
        usual = pipeline.chunk_size(CHUNK_SIZE if is_large else 256)
        return pipeline.fits or self._settings.chunk_size or usual

    def _of_splits(self) -> dict[str, tuple[float, float]]:
        return {split: self._loss_and_error(split) for split in self._parts.data.splits}

    def _at_the_start(self) -> dict[str, tuple[float, float]]:
        """A tuning's trials of one seed begin at the same point, and share their data."""
        settings, known = self._settings, self._parts.data.first_rows
        if not settings.quiet or self._pipeline.device.type != "cpu" or ranks() > 1:
            return self._of_splits()
        problem = [settings.config[key] for key in ("model", "loss", "seed", "chunk_size")]
        arithmetic = self._pipeline.dtype, torch.get_num_threads(), self.forward is self._model
        key = repr(
            [problem, self._pipeline.own_loss, arithmetic, weights_sha256(self._model.state_dict())]
        )
        with rewinding_randomness(()) as generators:
            found = known.get(key) or self._of_splits()
            known.update({} if generators.was_drawn_from() else {key: found})
        return found

    def _loss_and_error(self, split: str) -> tuple[float, float]:
        """Ranks divide the chunks, so no sample counts twice."""
        pipeline, reader = self._pipeline, self._parts.readers.splits[split]
        description = pipeline.description
        counts_errors = measures_errors(description) and split != "train"

        def measure(batch: Any, count: int) -> Tensor:
            with pipeline.measuring():
                loss, outputs = pipeline.evaluate(self.forward, ready := pipeline.prepare(batch))
                values = [loss]
                if counts_errors:
                    outputs, targets = pipeline.predictions(self.forward, ready, outputs)
            if counts_errors and not description.classes:
                residuals = outputs.cpu().double().flatten() - batch[1].cpu().flatten()
                values += [residuals.square().sum(), torch.tensor(len(residuals))]
            elif counts_errors:
                counted = targets != SKIPPED
                wrong = outputs.argmax(description.class_axis) != targets
                values += [(wrong & counted).sum(), counted.sum()]
            return torch.stack([value.detach().cpu().double() for value in values])

        size, step = len(reader), self._chunk_size
        ends = [*range(step, size, step), size]
        if pipeline.own_loss:  # whose metrics or masks may fail on a tiny remainder
            ends = [size * (n + 1) // len(ends) for n in range(len(ends))]
        parts = list(map(range, [0, *ends], ends))[own_rank() :: ranks()]
        totals = torch.zeros(3 if counts_errors else 1, dtype=torch.float64)
        for part, values in self._parts.over(split, parts, measure, self._workers):
            values[0] *= len(part)
            totals += values
        if ranks() > 1:
            totals = totals.to(pipeline.device)
            dist.all_reduce(totals)
        loss, *errors = totals.tolist()
        error = errors[0] / max(1, errors[1]) if errors else math.nan
        if not description.classes:
            error = math.sqrt(error) * description.target_deviation
        return loss / size, error
