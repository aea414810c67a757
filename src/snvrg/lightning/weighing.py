"""Gives the loss of a user's `NestedModule` the value that it has on the whole split."""

from typing import Any

import torch
from torch import Tensor

from snvrg import compat
from snvrg.batches.collated import copied
from snvrg.batches.means import Counting, Rescaling, Site, Watching, Weights
from snvrg.batches.pipeline import AS_WRITTEN, Means
from snvrg.errors import UserError
from snvrg.lightning.loader import InOrder, NestedLoader
from snvrg.objectives.additivity import FEWEST
from snvrg.objectives.backend import chunks_of
from snvrg.objectives.parts import pieces_of
from snvrg.objectives.sharded import share_of
from snvrg.objectives.survey import HOW_TO_MAKE_A_MEAN, NoMean, Pass, Survey, steady_layers
from snvrg.optim.buffers import restoring_buffers, saved_buffers
from snvrg.optim.closures import as_reference
from snvrg.optim.isolation import rewinding_randomness, seed_generators
from snvrg.optim.ranks import ranks
from snvrg.optim.sampler import NestedBatchSampler

WATCHED_CALLS = 16


class Weigher:
    """Calls the module's `loss` on a loader's batches.

    The loop is the user's, so an unweighted loss gets no call that a step does not need. Only if
    its first calls show unequal weights is the whole split read, to find their mean.

    Attributes:
        is_weighted: whether they have.
    """

    def __init__(self, module: Any, loader: NestedLoader, is_weighted: bool) -> None:
        self.loader, self.is_weighted = loader, is_weighted
        self._module, self._watched = module, 0
        self._weights: Weights | None = None
        self._earlier: dict[Site, tuple[float, int]] = {}
        # Held-out data comes in order, and may be sorted.
        self._is_held_out = isinstance(loader.batch_sampler.sampler, InOrder)
        self._to_watch = len(loader) if self._is_held_out else WATCHED_CALLS

    def __call__(self, batch: Any, size: int) -> Tensor:
        if not self.is_weighted and self._watched < self._to_watch:
            self._watched += 1
            spare, restore_buffers = copied(batch), saved_buffers(self._module)
            generators = rewinding_randomness(self._module.parameters())
            generators.note()
            watching = Watching(size, self._earlier)
            loss = self._loss(batch, watching)
            if not watching.is_weighted:
                return loss
            generators.rewind()
            restore_buffers()
            batch, self.is_weighted = spare, True
        if self.is_weighted and self._weights is None:
            with rewinding_randomness(self._module.parameters()):
                self._weights = self._survey()
            torch.clear_autocast_cache()
        return self._loss(batch, Rescaling(self._weights, size) if self._weights else AS_WRITTEN)

    def _loss(self, batch: Any, means: Means) -> Tensor:
        with means:
            return self._module.loss(batch)

    def _survey(self) -> Weights:
        reader, batches = self.loader.dataset, self.loader.batch_sampler
        first = share_of(torch.as_tensor(batches.sampler.batch(0)))
        at_once = max(FEWEST, len(chunks_of(first, batches.chunk_size)[0]))
        seed_generators(0, self._module.device)
        # Held-out data is not trained on, and a low precision's rounding could pass for no mean.
        is_exact = self._module.trainer.precision in ("32-true", "64-true")
        is_trusted = self._is_held_out or not is_exact
        survey = Survey(self._module, self._evaluate, {"whole": reader}, at_once, is_trusted)

        def make_pass(split: str) -> Pass:
            counted = []
            for part in pieces_of(range(len(reader)), at_once):
                counting = Counting(len(part))
                survey.loss_on(split, part, counting)
                counted.append((part, counting))
            return counted

        try:
            with steady_layers(self._module), compat.tensor_float_32(False):
                return survey.weights(make_pass)["whole"]
        except NoMean as error:
            if self._mixes_batch_sizes():
                raise UserError(
                    f"The loss of {type(self._module).__name__} is no mean over samples, so each "
                    "batch size has an objective of its own. Use one batch size, within chunk_size "
                    f"and on one device. Or make it a mean: {HOW_TO_MAKE_A_MEAN}."
                ) from error.__cause__
            return {}

    def _mixes_batch_sizes(self) -> bool:
        """Whether training takes batches of several sizes, or divides them."""
        batches = self.loader.batch_sampler
        sampler, chunk_size = batches.sampler, batches.chunk_size
        if isinstance(sampler, NestedBatchSampler) and len(set(sampler.schedule.batch_sizes)) > 1:
            return True
        return ranks() > 1 or len(chunks_of(torch.as_tensor(sampler.batch(0)), chunk_size)) > 1

    def _evaluate(self, batch: Any, means: Means) -> float:
        """As at a reference point, where a loss neither logs nor updates metrics."""

        def evaluate() -> tuple[Tensor, dict[Tensor, Tensor]]:
            return self._loss(compat.transfer(self._module, batch), means), {}

        with restoring_buffers(self._module):
            return as_reference(evaluate)[0].item()
