"""The objective over the whole training set, and the held-out metrics, at the current point."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from snvrg.batches.readers import Workers
from snvrg.compat import tensor_float_32
from snvrg.errors import first_line
from snvrg.metrics import HELD_OUT
from snvrg.models.penalty import NO_DECAY, WeightDecay
from snvrg.objectives.backend import AtOnePoint
from snvrg.objectives.objective import Objective
from snvrg.optim.isolation import evaluation_mode
from snvrg.optim.ranks import own_rank, ranks
from snvrg.optim.stationarity import check_stationarity
from snvrg.optim.vectors import entries, flatten
from snvrg.runs.checkpoint import weights_sha256
from snvrg.training.build import CheckedParts
from snvrg.training.measures import added
from snvrg.training.settings import Settings
from snvrg.training.tally import Tally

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
        """The measured columns. A held-out split that is missing has empty ones, but no loss."""
        model = self._model
        if ranks() > 1:
            for buffer in model.buffers():  # measure the model that rank 0 saves
                dist.broadcast(buffer, src=0)
        with evaluation_mode(model), torch.no_grad():
            found = self._at_the_start() if first else self._of_splits()
            row: dict[str, Any] = {
                "train_loss": found["train"]["loss"]
                + float(self._pipeline.penalty(model, self.weight_decay))
            }
        for name in (measure.metric.name for measure in self._parts.measures):
            row |= {f"{split}_{name}": found.get(split, {}).get(name) for split in HELD_OUT}
        if self._parts.knows_solution:
            row |= self._parts.known_metrics()
        if self._parts.minimum:
            row["suboptimality"] = self._parts.minimum.gap()
        row |= of_the_optimizer
        if self._settings.logs_gradient:
            row["grad_norm"] = float(self.gradient(None, self.weight_decay).norm())
        return row | {f"{split}_loss": found[split]["loss"] for split in HELD_OUT if split in found}

    def tally(self, split: str) -> Tally:
        measures = [] if split == "train" else self._parts.measures
        return Tally(self._parts, self.forward, self._workers, split, measures)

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
        """The whole training set's loss. For a stream, that of its fixed samples."""
        model, pipeline, reader = self._model, self._pipeline, self._parts.readers.whole

        def loss(indices: Tensor) -> Tensor:
            batch = pipeline.prepare(reader.read(indices))
            means = pipeline.means("train", len(indices))
            return pipeline.evaluate(model, batch, means)[0] + pipeline.penalty(model, weight_decay)

        chunk_size = self._settings.chunk_size
        size = self._parts.parts_of(len(reader), chunk_size)[-1].stop
        return Objective(model, loss, size, chunk_size=self._parts.measured_at_once(chunk_size))

    def gradient(self, batch: np.ndarray | None, weight_decay: WeightDecay = NO_DECAY) -> Tensor:
        """That objective's gradient on a batch, or on all samples."""
        objective = self.objective(weight_decay)
        with evaluation_mode(self._model), tensor_float_32(False):
            found = objective.gradients(np.arange(objective.size or 0) if batch is None else batch)
        return flatten(entries(found.current, objective.parameters))

    def _of_splits(self) -> dict[str, dict[str, float]]:
        return {split: self._of_split(split) for split in self._parts.data.splits}

    def _at_the_start(self) -> dict[str, dict[str, float]]:
        """A tuning's trials of one seed begin at the same point, and share their data."""
        settings, known = self._settings, self._parts.data.first_rows
        if not settings.quiet or self._pipeline.device.type != "cpu" or ranks() > 1:
            return self._of_splits()
        problem = [settings.config[key] for key in ("model", "loss", "seed", "chunk_size")]
        problem += [settings.metrics, settings.config.get("digests"), self._pipeline.fixed_batch]
        problem.append(self._pipeline.description.measured_samples)
        arithmetic = self._pipeline.dtype, torch.get_num_threads(), self.forward is self._model
        key = repr(
            [problem, self._pipeline.own_loss, arithmetic, weights_sha256(self._model.state_dict())]
        )
        if key not in known:
            known[key] = self._of_splits()
        return known[key]

    def _of_split(self, split: str) -> dict[str, float]:
        """Ranks divide the chunks, so that each sample counts once, and in its place."""
        reader, tally = self._parts.readers.splits[split], self.tally(split)
        parts = self._parts.measured_parts(split, self._settings.chunk_size)
        start, stop = (len(parts) * rank // ranks() for rank in (own_rank(), own_rank() + 1))
        state = tally.total(reader, parts[start:stop])
        remainder = range(parts[-1].stop, len(reader))  # which a fixed batch leaves
        if remainder and tally.measures and own_rank() == ranks() - 1:
            state = added(state, tally.total(reader, [remainder], with_loss=False))
        if ranks() > 1:
            states: list[Any] = [None] * ranks()
            dist.all_gather_object(states, state)
            state = reduce(added, states)
        return tally.values(state)
