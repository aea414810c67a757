"""The methods that escape saddle points: SNVRG-Neon, SCSG-Neon and noisy SGD."""

from typing import Any, Literal

import snvrg
from snvrg.errors import UserError
from snvrg.options import Count, NonNegative, Positive
from snvrg.training.methods.base import Setup, check_batch
from snvrg.training.methods.baselines import Minibatch
from snvrg.training.methods.nested import Scheduled
from snvrg.training.methods.tunable import Candidates


class Neon(Scheduled):
    """SNVRG that searches for negative curvature.

    Attributes:
        weight_decay: it must be 0, because the search would not see it.
        reshuffle: it always draws its batches afresh.
        tolerance: ε. A search starts when the gradient's norm is below this.
        curvature_tolerance: ε_H. A search looks for curvature below −ε_H.
        escape_step: the length of the step along a direction that was found.
        online: test a sampled gradient, as Algorithm 5 does. By default only on a stream.
        first_tolerance: stands in for ε until a search finds nothing. It is not in the paper.
        search: the method of the search. Neon2 is for a smooth loss without a second derivative.
        search_lr, search_batch_size: by default `lr`, and the smallest batch size.
        search_attempts, search_steps, verify_batch_size: `attempts`, `steps` and
            `verify_batch_size` of `snvrg.Oja`.
    """

    reshuffle: Literal[False] = False  # it draws its own batches
    tolerance: Positive
    curvature_tolerance: Positive
    escape_step: Positive
    online: bool | None = None  # by default, only on a stream
    first_tolerance: Positive | None = None
    search: Literal["neon2", "oja"] = "oja"
    search_lr: Positive | None = None
    search_batch_size: Count | None = None
    search_attempts: Count = 2
    search_steps: Count | None = None
    verify_batch_size: Count | None = None

    def plan(self, size: int | None) -> str:
        if size is None and self.online is False:
            raise UserError("optimizer.online=false tests the full gradient, which a stream lacks.")
        if self.weight_decay:
            raise UserError(
                "optimizer.weight_decay would be hidden from the search. Leave it at 0."
            )
        for setting in ("search_batch_size", "verify_batch_size"):
            check_batch(setting, getattr(self, setting) or 0, size)
        return f"{super().plan(size)} Loops have random lengths; tests and searches cost extra."

    @property
    def uses_neon2(self) -> bool:
        return self.search == "neon2"

    def sampler(self, size: int | None, seed: int) -> None:
        return None

    def steps_per_epoch(self, size: int | None) -> int:
        return len(super().sampler(size, 0) or ())

    def candidates(self) -> Candidates:
        return {}  # it refuses a weight decay

    def could_reshuffle(self, size: int | None) -> bool:
        return False

    def tolerances(self) -> tuple[float, float]:
        return self.tolerance, self.curvature_tolerance

    def build(self, setup: Setup) -> Any:
        schedule, online = self.schedule(setup.size), bool(self.online) or setup.size is None
        search = (snvrg.Neon2 if self.search == "neon2" else snvrg.Oja)(
            self.curvature_tolerance,
            self.search_lr or self.lr,
            self.search_batch_size or schedule.batch_sizes[-1],
            self.search_attempts,
            self.search_steps,
            self.verify_batch_size or (schedule.batch_sizes[0] if online else None),
        )
        options = self.model_dump(include={"tolerance", "escape_step", "first_tolerance"})
        options |= {"online": online, "seed": setup.seed, "max_grad_norm": setup.max_grad_norm}
        return snvrg.SNVRGNeon(setup.model, self.lr, schedule, search=search, **options)


class NoisySGD(Minibatch):
    """SGD with noise, which leaves saddles.

    Attributes:
        noise: the norm of the noise that is added to each gradient.
    """

    noise: NonNegative

    def build(self, setup: Setup) -> Any:
        parameters = setup.model.parameters()
        return snvrg.NoisySGD(
            parameters, self.lr, self.noise, weight_decay=self.weight_decay, seed=setup.seed
        )
