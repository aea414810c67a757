"""A model on a dataset, and the objective that they make."""

from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from snvrg.batches.pipeline import Batch, Load, Pipeline
from snvrg.batches.readers import Readers
from snvrg.data.dataset import Dataset
from snvrg.objectives.backend import Backend
from snvrg.objectives.objective import Objective


@dataclass(frozen=True)
class Parts:
    """What the back ends of a run's objective are made from."""

    model: nn.Module
    pipeline: Pipeline
    data: Dataset
    readers: Readers

    def batch(self, indices: Tensor, step: int = 0) -> Batch:
        return self.pipeline.prepare(self.readers.training.read(indices, step))

    def losses(self, indices: Tensor) -> Tensor:
        model, pipeline = self.model, self.pipeline
        batch, each = self.batch(indices), None
        if own := pipeline.own_loss:
            each = own(model, pipeline.whole(batch))[0]
        else:
            # A loss that differentiates the outputs cannot do so with a slice of them.
            with suppress(RuntimeError) if pipeline.description.needs_grad else nullcontext():
                each = pipeline.each_loss(pipeline.outputs(model, batch[0]), batch[1], len(indices))
        if each is None or each.shape != indices.shape:
            alone = map(self.batch, indices[:, None])
            each = torch.stack([pipeline.evaluate(model, one)[0] for one in alone])
        return each + pipeline.penalty(model)

    def objective(self, chunk_size: int | None = None, load: Load | None = None) -> Objective:
        """With the general back end."""
        loss, usual = partial(self.pipeline.training_loss, self.model), self.pipeline.chunk_size()
        objective = Objective(self.model, loss, self.data.size, chunk_size=chunk_size or usual)
        objective.backend = Backend(load or self.batch, self.pipeline.may_write)
        return objective
