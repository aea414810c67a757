"""A model on a dataset, and the objective that they make."""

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
        if own := pipeline.own_loss:
            each = own(model, pipeline.whole(self.batch(indices)))[0]
            if each.shape != indices.shape:  # it gives a batch's mean, and so gets batches of one
                alone = map(self.batch, indices[:, None])
                each = torch.stack([pipeline.evaluate(model, one)[0] for one in alone])
        else:
            inputs, targets = self.batch(indices)
            each = pipeline.each_loss(pipeline.outputs(model, inputs), targets, len(indices))
        return each + pipeline.penalty(model)

    def objective(self, chunk_size: int | None = None, load: Load | None = None) -> Objective:
        """With the general back end."""
        loss, usual = partial(self.pipeline.training_loss, self.model), self.pipeline.chunk_size()
        objective = Objective(self.model, loss, self.data.size, chunk_size=chunk_size or usual)
        objective.backend = Backend(load or self.batch, self.pipeline.may_write)
        return objective
