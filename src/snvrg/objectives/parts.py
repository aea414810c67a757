"""A model on a dataset, and the objective that they make."""

import math
from collections.abc import Callable, Generator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from snvrg.batches.pipeline import CHUNK_SIZE, Batch, Load, Pipeline
from snvrg.batches.readers import Readers, SplitReader, Value, Workers
from snvrg.data.dataset import Dataset
from snvrg.objectives.backend import Backend
from snvrg.objectives.objective import Objective
from snvrg.optim.isolation import rewinding_randomness, seed_generators

MOST_SCORES = 2**26
"""Of the model's outputs that are measured at once, unless `chunk_size` says otherwise."""


def spread(size: int, count: int) -> list[int]:
    """So many evenly spaced samples, since the data may be sorted by class."""
    return np.linspace(0, size - 1, count).round().astype(int).tolist()


def pieces_of(part: range, most: int | None) -> list[range]:
    """Nearly equal ones, so that none is tiny."""
    count = -(-len(part) // (most or len(part)))
    ends = [len(part) * number // count for number in range(count + 1)]
    return [part[start:stop] for start, stop in pairwise(ends)]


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
        batch, own, each = self.batch(indices), pipeline.own_loss, None
        if own:
            if not pipeline.weights.get("training"):
                each = own(model, pipeline.whole(batch))[0]
        else:
            # A loss that differentiates the outputs cannot do so with a slice of them.
            with suppress(RuntimeError) if pipeline.description.needs_grad else nullcontext():
                each = pipeline.each_loss(pipeline.outputs(model, batch[0]), batch[1], len(indices))
        if each is None or each.shape != indices.shape:
            alone, means = map(self.batch, indices[:, None]), pipeline.means("training", 1)
            each = torch.stack([pipeline.evaluate(model, one, means)[0] for one in alone])
        return each + pipeline.penalty(model)

    def measured_at_once(self, chunk_size: int | None) -> int:
        """Given the run's setting."""
        pipeline = self.pipeline
        is_large = pipeline.device.type != "cpu" and pipeline.description.kind != "own"
        usual = pipeline.chunk_size(CHUNK_SIZE if is_large else 256)
        scores = pipeline.description.outputs * math.ceil(pipeline.description.targets_per_sample)
        usual = min(usual, max(2, MOST_SCORES // scores))
        return pipeline.fixed_batch or pipeline.fits or chunk_size or usual

    def measured_parts(self, split: str, chunk_size: int | None) -> list[range]:
        """The batches in which a split's loss is measured. A fixed batch leaves out a remainder."""
        return self.parts_of(len(self.readers.splits[split]), chunk_size)

    def parts_of(self, size: int, chunk_size: int | None) -> list[range]:
        step = self.measured_at_once(chunk_size)
        if self.pipeline.fixed_batch and size > step:
            size -= size % step
        if not self.pipeline.known_loss:  # whose metrics or masks may fail on a tiny remainder
            return pieces_of(range(size), step)
        return [range(size)[start : start + step] for start in range(0, size, step)]

    def over(
        self,
        split: str,
        parts: Sequence[range],
        function: Callable[[Any, int], Value],
        workers: Workers,
    ) -> list[tuple[range, Value]]:
        return list(self.each(self.readers.splits[split], parts, function, workers))

    def each(
        self,
        reader: SplitReader,
        parts: Sequence[range],
        function: Callable[[Any, int], Value],
        workers: Workers,
    ) -> Generator[tuple[range, Value], None, None]:
        """The function of each part's batch and size. Parts are halved until they fit a GPU.

        A random loss draws the same numbers each time, so the same weights have the same loss.
        """

        def seeded(batch: Any, part: range) -> Value:
            seed_generators(part.start, self.pipeline.device)
            return function(batch, len(part))

        while parts:
            parts = [piece for part in parts for piece in pieces_of(part, self.pipeline.fits)]
            done = 0
            try:
                with rewinding_randomness(self.model.parameters()):
                    for value in reader.map(seeded, parts, workers):
                        yield parts[done], value
                        done += 1
            except torch.cuda.OutOfMemoryError:
                self.pipeline.halve_fits(max(map(len, parts[done:])))
            parts = parts[done:]

    def known_metrics(self) -> dict[str, float]:
        """What the data knows of the model's weights, such as their distance from its solution."""
        return self.data.known_metrics(
            {name: p.detach().cpu().numpy() for name, p in self.model.named_parameters()}
        )

    def objective(self, chunk_size: int | None = None, load: Load | None = None) -> Objective:
        """With the general back end."""
        loss, usual = partial(self.pipeline.training_loss, self.model), self.pipeline.chunk_size()
        objective = Objective(self.model, loss, self.data.size, chunk_size=chunk_size or usual)
        objective.gives_size = True
        objective.backend = Backend(load or self.batch, self.pipeline.may_write)
        return objective
