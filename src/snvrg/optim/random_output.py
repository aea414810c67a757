"""Algorithms 2 and 3: SNVRG whose result is a uniformly random iterate, and restarts from it."""

from typing import Any

import torch
from torch import Tensor

from snvrg.compat import copy_into
from snvrg.optim.base import Parameters
from snvrg.optim.checks import whole
from snvrg.optim.closures import Gradients
from snvrg.optim.nested import SNVRG
from snvrg.optim.randomness import Purpose, generator
from snvrg.optim.schedule import NestedSchedule, RandomLengthSchedule
from snvrg.optim.tracing import uncompiled


class SNVRGRandomOutput(SNVRG):
    """SNVRG that also keeps one iterate, drawn uniformly from those at which it took a step.

    That iterate is the output of Algorithm 2, which the paper's guarantee is about. The k-th
    replaces the kept one with probability 1/k, so this takes one more copy of the parameters.
    Buffers are not kept with it. The arguments are those of `SNVRG`, and the draw's `seed`.

    Attributes:
        output_step: the number of steps that led to the kept iterate.

    Examples:
        >>> x = torch.zeros(1, requires_grad=True)
        >>> optimizer = SNVRGRandomOutput([x], lr=1.0, schedule=NestedSchedule([1]), seed=3)
        >>> for _ in range(100):
        ...     optimizer.step(lambda: (-x).sum().backward())  # x counts the steps
        >>> optimizer.adopt_output()
        >>> x.item() == optimizer.output_step < 100
        True
    """

    _saved = (*SNVRG._saved, "seed", "output_step", "_first_candidate")

    def __init__(
        self,
        params: Parameters,
        lr: float,
        schedule: NestedSchedule,
        *,
        seed: int = 0,
        **options: Any,
    ) -> None:
        super().__init__(params, lr, schedule, **options)
        self.seed = whole("seed", seed, least=0)
        self.output_step, self._first_candidate = 0, 0

    @uncompiled
    @torch.no_grad()
    def adopt_output(self) -> None:
        """Move the parameters to the kept iterate."""
        states = self._states()
        copy_into(list(states), [state["output"] for state in states.values()])

    def _initial_state(self, parameter: Tensor) -> dict[str, Any]:
        return {**super()._initial_state(parameter), "output": parameter.detach().clone()}

    def _estimate(self, level: int, parameters: list[Tensor], gradients: Gradients) -> list[Tensor]:
        candidates = self.steps - self._first_candidate + 1
        if generator(self.seed, Purpose.OUTPUT, self.steps).integers(candidates) == 0:
            copy_into([self.state[p]["output"] for p in parameters], parameters)
            self.output_step = self.steps
        return super()._estimate(level, parameters, gradients)


class SNVRGPL(SNVRGRandomOutput):
    """SNVRG-PL (Algorithm 3), for objectives with the Polyak-Łojasiewicz property.

    It runs in stages. A stage is Algorithm 2 with S outer loops, and the next one starts from its
    output, a uniformly random iterate. Theorem 14 has the gap to the minimum halve each stage.

    Args:
        loops_per_stage: S. The other arguments are those of `SNVRGRandomOutput`.

    Examples:
        >>> x = torch.ones(1, requires_grad=True)
        >>> optimizer = SNVRGPL([x], 0.1, NestedSchedule((1, 1), (5,)), loops_per_stage=2)
        >>> while optimizer.stages < 20:
        ...     optimizer.step(lambda: x.square().sum().backward())
        >>> optimizer.steps, x.item() < 1e-5
        (200, True)
    """

    def __init__(
        self,
        params: Parameters,
        lr: float,
        schedule: NestedSchedule,
        *,
        loops_per_stage: int,
        **options: Any,
    ) -> None:
        super().__init__(params, lr, schedule, **options)
        self.steps_per_stage = whole("loops_per_stage", loops_per_stage) * schedule.steps_per_loop
        if isinstance(schedule, RandomLengthSchedule):
            raise ValueError("SNVRG-PL needs outer loops of a fixed length: use a NestedSchedule.")
        if self.steps_per_stage == 1:
            raise ValueError("A stage of one step returns to its start. Raise loops_per_stage.")

    @property
    def stages(self) -> int:
        """The stages completed."""
        return self.steps // self.steps_per_stage

    def _algorithm(self) -> str:
        return f"{super()._algorithm()} in stages of {self.steps_per_stage} steps"

    def _update(self, level: int, gradients: Gradients) -> None:
        super()._update(level, gradients)
        if self.steps % self.steps_per_stage == 0:
            self.adopt_output()
            self._first_candidate = self.steps
