"""An algorithm of the paper, with the parameters that one of its theorems prescribes."""

import inspect
import math
from typing import Any, Literal

from pydantic import model_validator

from snvrg import theory
from snvrg.errors import UserError
from snvrg.options import Positive
from snvrg.training.methods.base import BaseMethod, OptimizerConfig
from snvrg.training.methods.local_minima import Neon
from snvrg.training.methods.nested import Nested, Restarted

MAX_BATCH = 10**8
"""Beyond it, even the indices of a batch are a burden."""


class Theorem(OptimizerConfig):
    """The constants are the arguments of `snvrg.theory`. Each theorem needs some of them.

    Attributes:
        theorem: its number in the JMLR paper.
        smoothness, hessian_lipschitz, third_order: L, L_2 and L_3, the Lipschitz constants of the
            first three derivatives.
        variance: σ², of one sample's gradient.
        gap: the loss at the start, less the least loss.
        dominance: τ, for which F(x) − min F ≤ τ·‖∇F(x)‖².
        tolerance, curvature_tolerance: ε and ε_H, the accuracy to reach.
        search: the method of the search for negative curvature.
    """

    theorem: Literal[12, 14, 18, 21, 23, 26]
    smoothness: Positive | None = None
    hessian_lipschitz: Positive | None = None
    third_order: Positive | None = None
    variance: Positive | None = None
    gap: Positive | None = None
    dominance: Positive | None = None
    tolerance: Positive | None = None
    curvature_tolerance: Positive | None = None
    search: Literal["neon2", "oja"] = "oja"

    @model_validator(mode="after")
    def _check_constants(self) -> "Theorem":
        missing = [f"optimizer.{key}" for key, value in self._constants().items() if value is None]
        if missing:
            raise UserError(f"Theorem {self.theorem} needs values for {', '.join(missing)}.")
        return self

    def gentler(self) -> str:
        return "a larger optimizer.smoothness"

    def _constants(self) -> dict[str, Any]:
        parameters = inspect.signature(getattr(theory, f"theorem_{self.theorem}")).parameters
        return {key: getattr(self, key) for key in parameters if key != "size"}

    def method(self, size: int | None) -> tuple[BaseMethod, str]:
        online = self.theorem in (21, 26)
        if size is None and not online:
            raise UserError(f"optimizer.theorem={self.theorem} is for finite sums. Use 21 or 26.")
        try:
            found = getattr(theory, f"theorem_{self.theorem}")(size=size, **self._constants())
        except (ValueError, OverflowError, ZeroDivisionError) as error:
            raise UserError(f"optimizer.theorem={self.theorem}: {error}") from error
        schedule = found.schedule
        if max(schedule.batch_sizes) > MAX_BATCH:
            raise UserError(
                f"optimizer.theorem={self.theorem} prescribes batches of "
                f"{max(schedule.batch_sizes):,}, "
                f"and an outer loop of {schedule.cost_per_loop:,} gradient evaluations. The limit "
                f"is {MAX_BATCH:,} a batch: raise optimizer.tolerance."
            )
        common = {
            "lr": found.lr,
            "batch_sizes": list(schedule.batch_sizes),
            "loop_lengths": list(schedule.loop_lengths),
        }
        loops = (found.loops or 1) * (found.stages or 1)
        note = (
            f"Theorem {self.theorem} prescribes lr={found.lr:.3g} and up to {loops:,} outer loops, "
            f"about {loops * schedule.cost_per_loop:.2g} gradient evaluations."
        )
        if found.capped:
            note += f" Larger batches are capped at n = {size:,}."
        if self.theorem == 12:
            return Nested(**common, output="random", loops=found.loops), note
        if self.theorem == 14:
            return Restarted(**common, loops_per_stage=found.loops, stages=found.stages), note
        neon = Neon(
            **common,
            **self.model_dump(include={"tolerance", "curvature_tolerance", "search"}),
            escape_step=found.escape_step,
            online=online,
            search_attempts=max(1, math.ceil(-math.log2(found.failure_probability))),
        )
        return neon, note
