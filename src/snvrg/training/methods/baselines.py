"""SGD, momentum and Adam: torch's own optimizers, on shuffled sweeps over the data."""

from typing import Any

from snvrg.optim.sampler import NestedBatchSampler, SweepSampler
from snvrg.optim.schedule import NestedSchedule
from snvrg.options import Positive, Proportion
from snvrg.training.methods.base import BatchSize, Method, Sampler, Setup, resolve_batch


class Minibatch(Method):
    """A method that takes one gradient a step.

    Attributes:
        batch_size: the samples of each step. `full` means all.
        reshuffle: walk through shuffles of the data, instead of drawing each batch afresh.
    """

    batch_size: BatchSize
    reshuffle: bool = True

    def plan(self, size: int | None) -> str:
        batches = f"Batches of {self.only_batch(size):,}"
        return f"{batches}; an epoch is one pass." if size else f"{batches}."

    def sampler(self, size: int | None, seed: int) -> Sampler:
        if size is None or not self.reshuffle:
            return NestedBatchSampler(size, NestedSchedule([self.only_batch(size)]), seed)
        return SweepSampler(size, self.only_batch(size), seed)

    def smallest_batch(self, size: int | None) -> int:
        batch = self.only_batch(size)
        if size is not None and self.reshuffle:
            return size % batch or batch  # a sweep's last
        return batch

    def only_batch(self, size: int | None) -> int:
        return resolve_batch("batch_size", self.batch_size, size)


class SGD(Minibatch):
    """torch's SGD.

    Attributes:
        momentum: as in torch's SGD.
    """

    momentum: Proportion = 0.0

    def build(self, setup: Setup) -> Any:
        import torch

        settings = self.model_dump(include={"lr", "momentum", "weight_decay"})
        return torch.optim.SGD(setup.model.parameters(), **settings, foreach=True)


class Adam(Minibatch):
    """torch's Adam.

    Attributes:
        betas, eps: as in torch's Adam.
    """

    betas: tuple[Proportion, Proportion] = (0.9, 0.999)
    eps: Positive = 1e-8

    def build(self, setup: Setup) -> Any:
        import torch

        from snvrg.compat import fastest

        parameters = list(setup.model.parameters())
        settings = self.model_dump(include={"lr", "betas", "eps", "weight_decay"})
        return torch.optim.Adam(parameters, **settings, **fastest(parameters))
