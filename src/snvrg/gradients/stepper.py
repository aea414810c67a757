"""One step of any torch optimizer on an objective, with each gradient evaluation counted."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from snvrg.compat import without_profiling
from snvrg.optim.base import VarianceReducedOptimizer
from snvrg.optim.closures import Descent
from snvrg.optim.conventions import needs_closure, takes_closure
from snvrg.optim.isolation import rewinding_randomness
from snvrg.optim.neon import SNVRGNeon
from snvrg.optim.objective import Indices, Objective
from snvrg.optim.solvers.solver import Solver
from snvrg.optim.vectors import Vector

Step = Callable[..., Any]


class Stepper:
    """`max_grad_norm` is for an ordinary optimizer; ours clip their estimate themselves.

    With `announce`, the closure that a host such as Lightning passes is called once ours have put
    their estimate into `.grad`, so that the host's hooks see what the step will follow.
    """

    def __init__(
        self,
        optimizer: Any,
        objective: Objective,
        max_grad_norm: float | None = None,
        announce: bool = False,
    ) -> None:
        self.optimizer, self.objective = optimizer, objective
        self._max_grad_norm, self._announce = max_grad_norm, announce
        self._takes_closure = takes_closure(optimizer)
        known = type(optimizer).__module__.startswith(("torch.optim.", "snvrg."))
        self._two_point = isinstance(optimizer, VarianceReducedOptimizer)
        self._solves = isinstance(optimizer, Solver)
        self._draws_batches = isinstance(optimizer, SNVRGNeon)
        self.evaluates_once = self._two_point or (known and not needs_closure(optimizer))

    def step(self, indices: Indices, step: Step | None = None) -> Tensor:
        """Take a step, through a wrapper's `step` if one is given, and return the loss."""
        if self._solves:
            before = self.optimizer.gradient_evaluations
            loss = (step or self._own_step())()
            self.objective.gradient_evaluations += self.optimizer.gradient_evaluations - before
            return loss
        if self._two_point:
            ours = self.objective if self._draws_batches else self.objective.closure(indices)
            return self._through_wrapper(ours, step) if step else self._own_step()(ours)
        step = step or self._own_step()
        closure = self.objective.closure(indices)
        if closure.descend and (descent := self._plain_sgd()):
            return step(
                closure=partial(closure.descend, descent)
            )  # SGD finds no gradient to follow

        def evaluate() -> Tensor:
            torch.clear_autocast_cache()  # the weights have changed since the last evaluation
            loss = closure()
            if self._max_grad_norm is not None:
                torch.nn.utils.clip_grad_norm_(self.objective.parameters, self._max_grad_norm)
            return loss

        return step(closure=evaluate) if self.evaluates_once else self._any_step(evaluate, step)

    def _plain_sgd(self) -> Descent | None:
        (group, *others), parameters = self.optimizer.param_groups, self.objective.parameters
        if type(self.optimizer) is not torch.optim.SGD or self._announce or self._max_grad_norm:
            return None
        if (
            others
            or group["momentum"]
            or group["maximize"]
            or len(group["params"]) != len(parameters)
        ):
            return None
        for parameter in parameters:
            parameter.grad = None
        return Descent(group["lr"], group["weight_decay"])

    def _own_step(self) -> Step:
        return without_profiling(self.optimizer) if self.evaluates_once else self.optimizer.step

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

        handle = optimizer.register_step_pre_hook(replace)
        optimizer.observer = announce if self._announce else observer
        try:
            return step(closure=lambda: None)
        finally:
            handle.remove()
            optimizer.observer = observer

    def _any_step(self, evaluate: Callable[[], Tensor], step: Step) -> Tensor:
        """An optimizer may call the closure first, later, often or never. Each way is served.

        The gradient is there before the step, and a first call at that same point is free. Any
        other call sees the same random numbers, and leaves the buffers alone.
        """
        parameters = self.objective.parameters
        with rewinding_randomness(parameters):
            loss = evaluate()
        start = [(p, p.detach().clone(), p.grad is not None and p.grad.clone()) for p in parameters]

        def closure() -> Tensor:
            kept = [start.pop() for _ in range(len(start))]
            if kept and all(torch.equal(p, value) for p, value, _ in kept):
                for p, _, gradient in kept:
                    p.grad = gradient if isinstance(gradient, Tensor) else None
                return loss
            with rewinding_randomness(parameters), self.objective.restoring_buffers():
                return evaluate()

        def without_closure(_: Any, arguments: Any, keywords: Any) -> Any:
            if "closure" in keywords:  # torch calls this again for a `super().step()`
                keywords["closure"]()
            return arguments[:1], {}

        handle = (
            None if self._takes_closure else self.optimizer.register_step_pre_hook(without_closure)
        )
        try:
            step(closure=closure)
        finally:
            if handle:
                handle.remove()
        return loss
