"""A step of a user's optimizer on a copy of the model, to refuse it before the first trial."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch

from snvrg.errors import UserError, describe_error
from snvrg.failures import is_of_the_machine
from snvrg.objectives.objective import Objective
from snvrg.objectives.parts import Parts
from snvrg.optim.conventions import Modes
from snvrg.optim.isolation import rewinding_randomness
from snvrg.optim.stepping import stepper_for
from snvrg.training.methods.base import Setup

Build = Callable[[Setup], Any]
SAMPLES = 4


def is_the_optimizers(error: Exception) -> bool:
    """Whether an error in a step is neither of an evaluation of the model nor of the machine."""
    frames = traceback.walk_tb(error.__traceback__)
    in_model = any(frame.f_code is Objective.gradients.__code__ for frame, _ in frames)
    return not (in_model or isinstance(error, UserError) or is_of_the_machine(error))


@dataclass(frozen=True)
class Rehearsal:
    """It tells a failure's cause by the change that mends it. `spare` gives new parts."""

    title: str
    spare: Callable[[], Parts]
    setup: Setup

    def check(self, build: Build, create_graph: bool, nested: bool) -> None:
        cost = self._step(build, create_graph)
        if isinstance(cost, Exception):
            if not create_graph and not self._fails(build, create_graph=True):
                advice = "Add optimizer.create_graph=true, or in `compare` give it that in its grid"
                if nested:
                    advice += ", and leave optimizer.nested out"
                raise UserError(f"{self.title} differentiates the gradient again. {advice}.")
            if self._fails(build, create_graph, gently=True):
                raise UserError(
                    f"{self.title} fails in its first step: {describe_error(cost)}."
                ) from cost
        elif nested and (cost > SAMPLES or self._fails(build, closure=False)):
            raise UserError(
                f"{self.title} needs a closure, to evaluate the loss at points of its own, where "
                "there is no nested estimate. Leave optimizer.nested out."
            )

    def _fails(self, build: Build, create_graph: bool = False, **how: bool) -> bool:
        return isinstance(self._step(build, create_graph, **how), Exception)

    def _step(
        self, build: Build, create_graph: bool, closure: bool = True, gently: bool = False
    ) -> int | Exception:
        """Its cost in gradient evaluations, or its error."""
        with rewinding_randomness(self.setup.model.parameters()):
            parts = self.spare()
            setup = replace(self.setup, model=parts.model)
            optimizer = build(setup)
            for group in optimizer.param_groups:
                if gently and group.get("lr"):
                    group["lr"] = group["lr"] / 1000
            objective = parts.objective()
            objective.create_graph = create_graph
            indices = torch.arange(SAMPLES) % (setup.size or SAMPLES)
            modes = Modes(optimizer, lambda: 1)
            try:
                modes.train()
                if closure:
                    stepper_for(optimizer, objective, setup.max_grad_norm).step(indices)
                else:
                    objective.closure(indices)()
                    optimizer.step()
                modes.eval()
            except Exception as error:
                if is_the_optimizers(error):
                    return error
                what = "A first step" if is_of_the_machine(error) else "The model's gradient"
                raise UserError(f"{what} fails: {describe_error(error)}.") from error
        return objective.gradient_evaluations
