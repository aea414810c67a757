"""MARS."""

from typing import Any

from snvrg.optim.sampler import NestedBatchSampler
from snvrg.optim.schedule import CoinFlipSchedule
from snvrg.options import NonNegative, Positive, Proportion
from snvrg.training.methods.base import Sampler, Setup
from snvrg.training.methods.baselines import Minibatch
from snvrg.training.methods.tunable import OWN_DECAYS, Candidates, usual_candidates


class MARS(Minibatch):
    """AdamW on a corrected gradient.

    Attributes:
        betas, eps: as in torch's Adam.
        gamma: the weight of the correction.
        exact: take the last point's gradient on the present batch, at twice the cost.
    """

    betas: tuple[Proportion, Proportion] = (0.95, 0.99)
    eps: Positive = 1e-8
    gamma: NonNegative = 0.025
    exact: bool = False

    @property
    def weight_decay_in_loss(self) -> float:
        """It is decoupled, as AdamW's is."""
        return 0.0

    def candidates(self) -> Candidates:
        return usual_candidates(dict(self), OWN_DECAYS)

    def batches(self, cost: int, size: int | None) -> dict[str, Any]:
        return super().batches(max(1, cost // (2 if self.exact and self.gamma else 1)), size)

    def sampler(self, size: int | None, seed: int) -> Sampler:
        schedule = CoinFlipSchedule((self.only_batch(size), self.only_batch(size)), probability=0)
        return NestedBatchSampler(size, schedule, seed, reshuffle=self.reshuffle and bool(size))

    def smallest_batch(self, size: int | None) -> int:
        return self.only_batch(size)

    def build(self, setup: Setup) -> Any:
        from snvrg.optim import mars

        adamw = self.model_dump(include={"lr", "betas", "eps", "weight_decay"})
        own = self.only_batch(setup.size), self.gamma, self.exact, setup.max_grad_norm
        return mars.MARS(setup.model, *own, **adamw)
