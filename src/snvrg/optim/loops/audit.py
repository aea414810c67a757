"""The checks, put around an ordinary closure."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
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
        self._batches, self.gradients = BatchCheck(), GradientCheck()
        self._watched: tuple[Sequence[Tensor], bool] | None = None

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
        if schedule is not None and not self._batches.wants(schedule.batch_size(step)):
            schedule = None
        self._watched = (parameters, two_points) if self.gradients.wants(two_points) else None
        if self._watched:
            self.gradients.before_step(parameters)
        elif schedule is None:
            return partial(self._call, closure, parameters)

        def evaluate() -> tuple[Any, Vector]:
            with ExitStack() as watches:
                if schedule is not None and not at_reference_point():
                    watches.enter_context(self._batches.watching(schedule, step))
                if self._watched:
                    watches.enter_context(self.gradients.watching(parameters, two_points))
                result = self._call(closure, parameters)
            if self._watched:
                self.gradients.watched(*result)
            return result

        return evaluate

    def after_step(self) -> None:
        if self._watched:
            self.gradients.after_step(*self._watched)
            self._watched = None

    def _call(self, closure: Closure, parameters: Sequence[Tensor]) -> tuple[Any, Vector]:
        loss, gradient = call(closure, parameters)
        if not gradient:
            self.gradients.no_gradient(loss, parameters)
        return loss, gradient
