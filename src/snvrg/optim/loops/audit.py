"""The checks, put around an ordinary closure."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor

from snvrg.optim.closures import Closure, at_reference_point, call
from snvrg.optim.loops.batch_check import BatchCheck
from snvrg.optim.loops.gradient_check import GradientCheck
from snvrg.optim.loops.hosts import refuse_lightning_accumulation
from snvrg.optim.schedule import Schedule
from snvrg.optim.vectors import Vector


class Audit:
    """One optimizer's checks. Most steps are not watched, and cost nothing more."""

    def __init__(self) -> None:
        self.batches, self.gradients = BatchCheck(), GradientCheck()

    def evaluation(
        self,
        closure: Closure,
        parameters: Sequence[Tensor],
        two_points: bool,
        schedule: Schedule | None,
        step: int,
    ) -> Callable[[], tuple[Any, Vector]]:
        """What evaluates the closure in this step. Without a schedule, batches are not checked."""
        refuse_lightning_accumulation(closure)
        watched = self.gradients.wants(two_points)
        if watched:
            self.gradients.before_step(parameters)

        def evaluate() -> tuple[Any, Vector]:
            batches: AbstractContextManager[None] = nullcontext()
            if schedule is not None and not at_reference_point():
                batches = self.batches.watching(schedule, step)
            with batches:
                if not watched:
                    return self._call(closure, parameters)
                with self.gradients.watching(parameters, two_points):
                    result = self._call(closure, parameters)
                self.gradients.watched(*result)
                return result

        return evaluate

    def _call(self, closure: Closure, parameters: Sequence[Tensor]) -> tuple[Any, Vector]:
        loss, gradient = call(closure, parameters)
        if not gradient:
            self.gradients.no_gradient(loss, parameters)
        return loss, gradient
