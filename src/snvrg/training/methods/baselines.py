"""SGD, momentum and Adam: torch's own optimizers, on shuffled sweeps over the data."""

from typing import Any

from snvrg.optim.sampler import NestedBatchSampler, SweepSampler
from snvrg.optim.schedule import NestedSchedule
from snvrg.options import Count, Positive, Proportion
from snvrg.training.methods.base import Method, Sampler, Setup, check_batch


class Minibatch(Method):
    """A method that takes one gradient of `batch_size` samples a step."""

    batch_size: Count
    reshuffle: bool = True

    def plan(self, size: int | None) -> str:
        check_batch("batch_size", self.batch_size, size)
        return f"Batches of {self.batch_size:,}" + ("; an epoch is one pass." if size else ".")

    def sampler(self, size: int | None, seed: int) -> Sampler:
        if size is None or not self.reshuffle:
            return NestedBatchSampler(size, NestedSchedule([self.batch_size]), seed)
        return SweepSampler(size, self.batch_size, seed)

    def smallest_batch(self, size: int | None) -> int:
        return (size or 0) % self.batch_size * self.reshuffle or self.batch_size


class SGD(Minibatch):
    momentum: Proportion = 0.0

    def build(self, setup: Setup) -> Any:
        import torch

        return torch.optim.SGD(
            setup.model.parameters(),
            self.lr,
            self.momentum,
            weight_decay=self.weight_decay,
            foreach=True,
        )


class Adam(Minibatch):
    betas: tuple[Proportion, Proportion] = (0.9, 0.999)
    eps: Positive = 1e-8

    def build(self, setup: Setup) -> Any:
        import torch

        from snvrg.compat import fastest

        parameters = list(setup.model.parameters())
        return torch.optim.Adam(
            parameters, self.lr, self.betas, self.eps, self.weight_decay, **fastest(parameters)
        )
