"""The methods that need no step size, and stop by themselves: auto, L-BFGS and SAGA."""

from typing import Annotated, Any

from pydantic import Field

from snvrg.errors import UserError
from snvrg.optim.sampler import OneSample
from snvrg.optim.solvers.recipe import Recipe
from snvrg.options import Count, NonNegative, Positive
from snvrg.training.methods.base import Method, Sampler, Setup

SAGA_STEP = 2048


class Solving(Method):
    """It draws its own batches, until the full gradient's norm is at most `tolerance`."""

    lr: None = None  # type: ignore[assignment]
    tolerance: NonNegative = 1e-6

    def examine(self, setup: Setup, decays: bool) -> str:
        self.build(setup)
        return "No decay applies to it." if decays else ""

    def plan(self, size: int | None) -> str:
        if size is None:
            raise UserError("This optimizer needs full gradients, which a stream lacks.")
        epoch = self._epoch(size)[1]
        return f"It stops at a gradient norm of {self.tolerance:g}; an epoch is {epoch}."

    def sampler(self, size: int | None, seed: int) -> Sampler:
        return OneSample(self._epoch(size or 1)[0])

    def smallest_batch(self, size: int | None) -> int:
        return size or 1

    def _epoch(self, size: int) -> tuple[int, str]:
        """Its steps, and what that is in words."""
        raise NotImplementedError

    def _arguments(self, setup: Setup) -> tuple[Any, ...]:
        assert setup.samples is not None
        return setup.samples(), self.weight_decay, self.tolerance, setup.seed


class Auto(Solving):
    levels: Annotated[Count, Field(le=4)] = 1

    def build(self, setup: Setup) -> Any:
        from snvrg.optim.solvers import auto

        samples, decay, tolerance, seed = self._arguments(setup)
        return auto.Auto(samples, decay, tolerance, seed, Recipe(levels=self.levels))

    def _epoch(self, size: int) -> tuple[int, str]:
        steps = Recipe(levels=self.levels).schedule(size, 0).steps_per_loop
        return steps, f"{steps} steps, its shortest loop on all samples"


class LBFGS(Solving):
    memory: Annotated[Count, Field(le=1000)] = 20
    precondition: bool = False

    def build(self, setup: Setup) -> Any:
        from snvrg.optim.solvers import lbfgs

        samples, decay, tolerance, seed = self._arguments(setup)
        return lbfgs.LBFGS(samples, decay, tolerance, seed, self.memory, self.precondition)

    def _epoch(self, size: int) -> tuple[int, str]:
        return 1, "one iteration"


class SAGA(Solving):
    lr: Positive | None = None  # type: ignore[assignment]

    def build(self, setup: Setup) -> Any:
        from snvrg.gradients import saga, solving

        samples, decay, tolerance, seed = self._arguments(setup)
        if not isinstance(samples, solving.LinearSamples):
            raise UserError(
                "optimizer=saga needs model=linear, logistic or binary, one of our losses, data "
                "that our readers load, and not parallel=operators. optimizer=auto takes any."
            )
        return saga.SAGA(samples, decay, tolerance, seed, self.lr, SAGA_STEP)

    def _epoch(self, size: int) -> tuple[int, str]:
        return -(-size // SAGA_STEP), "one pass"
