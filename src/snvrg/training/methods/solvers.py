"""The methods that need no step size, and stop by themselves: auto, L-BFGS and SAGA."""

from typing import Annotated, Any, ClassVar

from pydantic import Field

from snvrg.errors import UserError
from snvrg.options import Count, NonNegative, Positive
from snvrg.solvers.constants import AutoConstants
from snvrg.training.methods.base import BaseMethod, Setup

SAGA_STEP = 2048


class Solving(BaseMethod):
    """A method that draws its own batches, and stops by itself.

    Attributes:
        tolerance: it has converged when the full gradient's norm is at most this. By
            default it has the test of `minimize`, which follows the loss's units.
    """

    is_a_solver: ClassVar[bool] = True
    tolerance: NonNegative | None = None

    def examine(self, setup: Setup, decays: bool) -> str:
        self.build(setup)
        return "No decay applies to it." if decays else ""

    def plan(self, size: int | None) -> str:
        if size is None:
            raise UserError("This optimizer needs full gradients, which a stream lacks.")
        epoch = self._epoch(size)[1]
        if self.tolerance is None:
            return f"It stops when the gradient and the next step are tiny; an epoch is {epoch}."
        return f"It stops at a gradient norm of {self.tolerance:g}; an epoch is {epoch}."

    def sampler(self, size: int | None, seed: int) -> None:
        return None

    def steps_per_epoch(self, size: int | None) -> int:
        return self._epoch(size or 1)[0]

    def smallest_batch(self, size: int | None) -> int:
        return size or 1

    def _epoch(self, size: int) -> tuple[int, str]:
        """Its steps, and what that is in words."""
        raise NotImplementedError

    def _arguments(self, setup: Setup) -> tuple[Any, ...]:
        from snvrg.solvers.stopping import StoppingRule, Tolerances

        assert setup.objective is not None
        objective = setup.objective()
        decay = self.minimised_decay().for_a_solver(setup.model, objective.per_sample.layout)
        return objective, decay, StoppingRule(Tolerances(gradient=self.tolerance)), setup.seed


class Auto(Solving):
    """The variance reduction of `minimize`.

    Attributes:
        levels: K, the number of levels below the snapshot.
    """

    levels: Annotated[Count, Field(le=4)] = 1

    def build(self, setup: Setup) -> Any:
        from snvrg.solvers import auto

        return auto.Auto(*self._arguments(setup), constants=AutoConstants(levels=self.levels))

    def _epoch(self, size: int) -> tuple[int, str]:
        steps = AutoConstants(levels=self.levels).schedule(size, 0).steps_per_loop
        return steps, f"{steps} steps, its shortest loop on all samples"


class LBFGS(Solving):
    """L-BFGS on all samples.

    Attributes:
        memory: the pairs of steps and gradients that it keeps.
        precondition: start its updates from the preconditioner of `auto`.
    """

    memory: Annotated[Count, Field(le=1000)] = 20
    precondition: bool = False

    def build(self, setup: Setup) -> Any:
        from snvrg.solvers import lbfgs

        return lbfgs.LBFGS(
            *self._arguments(setup), memory=self.memory, precondition=self.precondition
        )

    def _epoch(self, size: int) -> tuple[int, str]:
        return 1, "one iteration"


class SAGA(Solving):
    """SAGA, one sample at a time.

    Attributes:
        lr: the step size. By default scikit-learn's, from the largest sample.
    """

    lr: Positive | None = None

    def build(self, setup: Setup) -> Any:
        from snvrg.objectives.linear_samples import compiled_evaluator
        from snvrg.solvers import saga

        objective, *others = self._arguments(setup)
        if compiled_evaluator(objective) is None:
            raise UserError(
                "optimizer=saga needs model=linear, logistic or binary, one of our losses, data "
                "that our readers load, and not parallel=operators. optimizer=auto takes any."
            )
        return saga.SAGA(objective, *others, lr=self.lr, batch_size=SAGA_STEP)

    def _epoch(self, size: int) -> tuple[int, str]:
        return -(-size // SAGA_STEP), "one pass"
