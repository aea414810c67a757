"""The objective over the whole training set, and the held-out metrics, at the current point."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from snvrg.compat import tensor_float_32
from snvrg.gradients.problem import penalty
from snvrg.gradients.workers import Workers
from snvrg.lightning.data_module import CHUNK_SIZE
from snvrg.models.losses import SKIPPED
from snvrg.optim.isolation import evaluation_mode
from snvrg.optim.neon import SNVRGNeon
from snvrg.optim.objective import Objective
from snvrg.optim.ranks import ranks
from snvrg.optim.vectors import entries, flatten
from snvrg.training.assembly import Assembly, measures_errors
from snvrg.training.settings import Settings


class Measurer:
    """It measures in evaluation mode and full precision, and without `augment`."""

    def __init__(
        self, settings: Settings, assembly: Assembly, weight_decay: float, workers: Workers
    ) -> None:
        self._settings, self._assembly, self._workers = settings, assembly, workers
        self._model, self._problem = assembly.model, assembly.problem
        self.weight_decay = weight_decay
        self.forward: Callable[..., Any] = assembly.model.__call__

    def row(self, optimizer: Any) -> dict[str, Any]:
        """The measured columns. Their order is that in which releases added them."""
        model, data = self._model, self._assembly.data
        if ranks() > 1:
            for buffer in model.buffers():  # measure the model that rank 0 saves
                dist.broadcast(buffer, src=0)
        with evaluation_mode(model), torch.no_grad():
            found = {split: self._loss_and_error(split) for split in data.splits}
            row: dict[str, Any] = {
                "train_loss": found["train"][0] + float(penalty(model, self.weight_decay))
            }
        held_out = [split for split in ("test", "val") if split in found]
        if measures_errors(self._problem.description):
            row |= dict.fromkeys(("test_error", "val_error"))
            row |= {f"{split}_error": found[split][1] for split in held_out}
        if self._assembly.knows_solution:
            weights = {name: p.detach().cpu().numpy() for name, p in model.named_parameters()}
            row |= data.known_metrics(weights)
        if self._assembly.minimum:
            row["suboptimality"] = self._assembly.minimum.gap()
        if isinstance(optimizer, SNVRGNeon):
            row["escapes"] = len(optimizer.escapes)
        if self._settings.logs_gradient:
            row["grad_norm"] = float(self.gradient(None, self.weight_decay).norm())
        return row | {f"{split}_loss": found[split][0] for split in held_out}

    def objective(self, weight_decay: float) -> Objective:
        """The training set's loss. For a stream, that of the fixed samples that measure it."""
        model, problem, reader = self._model, self._problem, self._assembly.readers.splits["train"]

        def loss(indices: Tensor) -> Tensor:
            inputs, targets = problem.prepare(reader.read(indices))
            outputs = problem.outputs(model, inputs)
            return problem.loss(outputs, targets) + penalty(model, weight_decay)

        return Objective(model, loss, len(reader), chunk_size=self._chunk_size)

    def gradient(self, batch: np.ndarray | None, weight_decay: float = 0) -> Tensor:
        """That objective's gradient on a batch, or on all samples."""
        objective = self.objective(weight_decay)
        with evaluation_mode(self._model), tensor_float_32(False):
            found = objective.gradients(np.arange(objective.size or 0) if batch is None else batch)
        return flatten(entries(found.current, objective.parameters))

    @property
    def _chunk_size(self) -> int:
        return self._settings.chunk_size or self._problem.chunk_size(
            256 if self._problem.device.type == "cpu" else CHUNK_SIZE
        )

    def _loss_and_error(self, split: str) -> tuple[float, float]:
        """Ranks divide the chunks, so no sample counts twice."""
        problem, reader = self._problem, self._assembly.readers.splits[split]
        description = problem.description
        counts_errors = measures_errors(description) and split != "train"

        @torch.no_grad()
        def measure(batch: Any) -> Tensor:
            inputs, targets = problem.prepare(batch)
            outputs = problem.outputs(self.forward, inputs)
            values = [problem.loss(outputs, targets)]
            if counts_errors and not description.classes:
                residuals = outputs.cpu().double().flatten() - batch[1].cpu().flatten()
                values += [residuals.square().sum(), torch.tensor(len(residuals))]
            elif counts_errors:
                counted = targets != SKIPPED
                wrong = outputs.argmax(description.class_axis) != targets
                values += [(wrong & counted).sum(), counted.sum()]
            return torch.stack([value.cpu().double() for value in values])

        size, step = len(reader), self._chunk_size
        starts = range(0, size, step)[dist.get_rank() if ranks() > 1 else 0 :: ranks()]
        parts = [range(start, min(size, start + step)) for start in starts]
        totals = torch.zeros(3 if counts_errors else 1, dtype=torch.float64)
        for part, values in zip(parts, reader.map(measure, parts, self._workers), strict=True):
            values[0] *= len(part)
            totals += values
        if ranks() > 1:
            totals = totals.to(problem.device)
            dist.all_reduce(totals)
        loss, *errors = totals.tolist()
        error = errors[0] / max(1, errors[1]) if errors else math.nan
        if not description.classes:
            error = math.sqrt(error) * description.target_deviation
        return loss / size, error
