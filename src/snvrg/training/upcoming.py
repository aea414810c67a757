"""Each step's indices, seed and batch, prepared for many steps at once."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from snvrg.batches.collated import bytes_in, copied
from snvrg.batches.pipeline import Batch
from snvrg.batches.readers import LazyReader
from snvrg.objectives.parts import Parts
from snvrg.optim.randomness import Purpose, derived_seed
from snvrg.optim.ranks import own_rank
from snvrg.optim.sampler import Sampler

STEPS, SAMPLES, BYTES = 64, 2**14, 2**21
"""Bounds on how far it looks ahead. The last is for a user's samples."""


class Upcoming(NamedTuple):
    indices: Tensor | None
    seed: int | None
    batch: Batch | None


class Lookahead:
    """Code that runs many times in a row stays in the processor's cache, and takes half as long.

    Args:
        seed: the run's, if the steps need one each.
        reads_up_to: the largest batch of a user's samples to read ahead.
    """

    def __init__(
        self, parts: Parts, sampler: Sampler | None, seed: int | None, reads_up_to: int
    ) -> None:
        self._parts, self._sampler, self._seed = parts, sampler, seed
        self._steps: dict[int, Upcoming] = {}
        self._room = 0
        if reads_up_to and isinstance(parts.readers.training, LazyReader):
            pair = bytes_in(parts.batch(torch.arange(2) % len(parts.data.train)))
            self._room = 2 * BYTES // pair if pair else 0
        self._largest, self._was_read, self._evaluates_again = reads_up_to, False, False
        self._batch: Batch | None = None

    def take(self, step: int) -> tuple[Tensor | None, int | None]:
        """The step's indices and its seed."""
        if step not in self._steps:
            self._steps = self._from(step)
        indices, seed, self._batch = self._steps.pop(step)
        self._was_read = self._batch is not None
        return indices, seed

    def load(self, indices: Tensor, step: int) -> Batch:
        """A chunk of its batch. A model may work in place, so each evaluation needs its own."""
        if (batch := self._batch) is None:
            self._evaluates_again |= self._was_read
            return self._parts.batch(indices, step)
        self._batch = batch if self._evaluates_again else None
        return copied(batch) if self._evaluates_again else batch

    def _from(self, first: int) -> dict[int, Upcoming]:
        drawn: dict[int, Any] = {}
        step, samples, sampler = first, 0, self._sampler
        while step == first or (sampler and step % len(sampler) and len(drawn) < STEPS):
            drawn[step] = sampler and torch.as_tensor(sampler.batch(step))
            step, samples = step + 1, samples + (len(drawn[step]) if sampler else 0)
            if samples >= (self._room or SAMPLES):
                break
        seeds = dict.fromkeys(drawn)
        if self._seed is not None:
            seeds = {n: derived_seed(self._seed, Purpose.MODEL, n, own_rank()) for n in drawn}
        wanted = {n: each for n, each in drawn.items() if self._room and len(each) <= self._largest}
        read = zip(wanted, self._parts.readers.training.read_many(wanted), strict=True)
        batches = {n: self._parts.pipeline.prepare(batch) for n, batch in read}
        return {n: Upcoming(drawn[n], seeds[n], batches.get(n)) for n in drawn}
