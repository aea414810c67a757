"""All that a training loop asks of an optimizer, with the answers of each kind."""

from collections.abc import Callable
from functools import cached_property, partial, singledispatch
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from snvrg.compat import without_profiling
from snvrg.optim.any_step import AnyStep
from snvrg.optim.base import VarianceReducedOptimizer
from snvrg.optim.closures import Descent
from snvrg.optim.conventions import Adapter, needs_closure, takes_closure
from snvrg.optim.neon import SNVRGNeon
from snvrg.optim.random_output import SNVRGPL, SNVRGRandomOutput
from snvrg.optim.vectors import Vector

if TYPE_CHECKING:
    from snvrg.objectives.objective import Objective

Step = Callable[..., Any]
LONGEST_LOOP, ENDLESS_LOOP = 4096, 64
"""How far `next_loop` looks for a loop's end, and how many steps it gives if there is none."""


class Stepper:
    """Steps any torch optimizer on an objective. `stepper_for` gives the right subclass.

    `max_grad_norm` is for an ordinary optimizer; ours clip their estimate themselves. With
    `announce`, the closure that a host such as Lightning passes is called once ours have put their
    estimate into `.grad`, so that the host's hooks see what the step will follow.

    Attributes:
        draws_batches: whether it ignores the indices that `step` gets.
        follows_schedule: whether the optimizer's `schedule` and `steps` decide each batch.
        has_estimate: whether the optimizer's `observer` sees an estimate along `next_loop`.
        recovers: whether it finds its way back from a loss that is not finite.
    """

    draws_batches = False
    follows_schedule = False
    has_estimate = False
    recovers = False

    def __init__(
        self,
        optimizer: Any,
        objective: "Objective",
        max_grad_norm: float | None = None,
        announce: bool = False,
    ) -> None:
        self.optimizer, self.objective = optimizer, objective
        self._max_grad_norm, self._announce = max_grad_norm, announce
        self._takes_closure, self._any = takes_closure(optimizer), AnyStep(objective)

    @cached_property
    def evaluates_once(self) -> bool:
        known = type(self.optimizer).__module__.startswith(("torch.optim.", "snvrg."))
        known &= not isinstance(self.optimizer, Adapter)
        return self.follows_schedule or (known and not needs_closure(self.optimizer))

    @property
    def status(self) -> str | None:
        """Once it has stopped by itself: converged, finished or diverged."""
        return None

    def next_loop(self, step: Callable[[], object]) -> dict[int, tuple[int, int]]:
        """The level and the cost of each step of the next outer loop. It may `step` to find out."""
        return {}

    def columns(self) -> dict[str, Any]:
        """What it adds to a row of metrics."""
        return {}

    def events(self) -> list[str]:
        """What the user should have been told so far."""
        return []

    def summary(self, diverged: bool, out_of_budget: bool) -> dict[str, Any]:
        """What it adds to the summary of a run."""
        return {}

    def adopt_result(self, loss: float, start_loss: float) -> dict[str, Any]:
        """If its result is not the last iterate, move there, and say so for the summary."""
        return {}

    def step(self, indices: Any, step: Step | None = None) -> Tensor:
        """Take a step, through a wrapper's `step` if one is given, and return the loss."""
        wrapped = step is not None
        step = step or without_profiling(self.optimizer)
        closure = self.objective.closure(indices)
        descent = self._plain_sgd() if closure.can_descend else None
        if descent:
            # The closure takes the step, and SGD finds no gradient to follow.
            return step(closure=partial(closure.descend, descent))

        def evaluate() -> Tensor:
            torch.clear_autocast_cache()  # the weights have changed since the last evaluation
            loss = closure()
            if self._max_grad_norm is not None:
                torch.nn.utils.clip_grad_norm_(self.objective.parameters, self._max_grad_norm)
            return loss

        if not (wrapped or self._takes_closure):
            loss = evaluate()
            step()
            return loss
        return step(closure=evaluate) if self.evaluates_once else self._any_step(evaluate, step)

    def _plain_sgd(self) -> Descent | None:
        (group, *others), parameters = self.optimizer.param_groups, self.objective.parameters
        if type(self.optimizer) is not torch.optim.SGD or self._announce or self._max_grad_norm:
            return None
        whole = not others and len(group["params"]) == len(parameters)
        if not whole or group["momentum"] or group["maximize"]:
            return None
        for parameter in parameters:
            parameter.grad = None
        return Descent(group["lr"], group["weight_decay"])

    def _any_step(self, evaluate: Callable[[], Tensor], step: Step) -> Tensor:
        def without_closure(_: Any, arguments: Any, keywords: Any) -> Any:
            if "closure" in keywords:  # torch calls this again for a `super().step()`
                keywords["closure"]()
            return arguments[:1], {}

        if self._takes_closure:
            return self._any.take(step, evaluate)
        with self.optimizer.register_step_pre_hook(without_closure):
            return self._any.take(step, evaluate)


@singledispatch
def stepper_for(optimizer: Any, *arguments: Any) -> Stepper:
    """The arguments are those of `Stepper`."""
    return Stepper(optimizer, *arguments)


@stepper_for.register(VarianceReducedOptimizer)
@stepper_for.register(SNVRGPL)  # its random outputs are on its way, and not its result
class TwoPointStepper(Stepper):
    follows_schedule, has_estimate = True, True

    def step(self, indices: Any, step: Step | None = None) -> Tensor:
        ours = self.objective if self.draws_batches else self.objective.closure(indices)
        if step:
            return self._through_wrapper(ours, step)
        return without_profiling(self.optimizer)(ours)

    def next_loop(self, step: Callable[[], object]) -> dict[int, tuple[int, int]]:
        schedule = self.optimizer.schedule

        def next_restart(first: int) -> int | None:
            steps = range(first, first + LONGEST_LOOP)
            return next((each for each in steps if schedule.level(each) == 0), None)

        start = next_restart(self.optimizer.steps) or self.optimizer.steps
        loop = {}
        for each in range(start, next_restart(start + 1) or start + ENDLESS_LOOP):
            level = schedule.level(each)
            loop[each] = level, schedule.batch_size(each) * (2 if level else 1)
        return loop

    def _through_wrapper(self, ours: Any, step: Step) -> Tensor:
        """A wrapper hides the closure in one of its own, so a hook hands ours to the optimizer."""
        optimizer, observer = self.optimizer, self.optimizer.observer
        theirs: list[Callable[[], Any]] = []

        def replace(_: Any, arguments: Any, keywords: Any) -> Any:
            theirs.append(keywords.get("closure"))
            return arguments[:1], {"closure": ours}

        def announce(estimate: Vector) -> None:
            if observer:
                observer(estimate)
            for parameter, value in estimate.items():
                parameter.grad = value
            theirs[0]()
            for parameter in list(estimate):  # a hook may also replace a gradient, or drop it
                if parameter.grad is None:
                    del estimate[parameter]
                else:
                    estimate[parameter] = parameter.grad

        handle = optimizer.register_step_pre_hook(replace)
        optimizer.observer = announce if self._announce else observer
        try:
            return step(closure=lambda: None)
        finally:
            handle.remove()
            optimizer.observer = observer


@stepper_for.register(SNVRGRandomOutput)
class RandomOutputStepper(TwoPointStepper):
    def adopt_result(self, loss: float, start_loss: float) -> dict[str, Any]:
        self.optimizer.adopt_output()
        return {"output_step": self.optimizer.output_step}


@stepper_for.register(SNVRGNeon)
class NeonStepper(TwoPointStepper):
    draws_batches, follows_schedule, has_estimate = True, False, False

    @property
    def status(self) -> str | None:
        return "converged" if self.optimizer.converged else None

    def columns(self) -> dict[str, Any]:
        return {"escapes": len(self.optimizer.escapes)}

    def events(self) -> list[str]:
        text = "Escaped along curvature {curvature:.4g}, after {grad_evals:,} gradient evaluations."
        return [text.format(**escape) for escape in self.optimizer.escapes]

    def summary(self, diverged: bool, out_of_budget: bool) -> dict[str, Any]:
        return {"escape_log": self.optimizer.escapes}
