"""Algorithms 4 and 5: SNVRG that steps off saddle points, until a search finds no way down."""

from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from snvrg.compat import tensor_float_32
from snvrg.optim.base import ANOTHER_MODEL, Parameters
from snvrg.optim.checks import positive, whole
from snvrg.optim.curvature import CurvatureSearch
from snvrg.optim.loops.saving import only_asks_for_state
from snvrg.optim.nested import SNVRG
from snvrg.optim.randomness import Purpose, generator
from snvrg.optim.sampler import check_fits, draw, draw_batch
from snvrg.optim.schedule import NestedSchedule, RandomLengthSchedule
from snvrg.optim.tracing import uncompiled
from snvrg.optim.vectors import entries, norm

if TYPE_CHECKING:
    from snvrg.objectives.objective import Objective


class SNVRGNeon(SNVRG):
    """SNVRG with a search for negative curvature. With K = 1 it is SCSG-Neon.

    It repeats::

        if ‖∇F(x)‖ ≥ tolerance:     run Algorithm 1 with Option II
        elif the search finds v:    x ← x ± escape_step · v, with a random sign
        else:                       stop

    It chooses its own batches, so `step` takes an `Objective` and there is no sampler. Put any
    weight decay into that objective, where the test and the search can see it.

    Args:
        params: a module, parameters, or parameter groups.
        lr: the step size of SNVRG.
        schedule: its batch sizes and loop lengths. The lengths of its runs become random.
        search: an `Oja` or a `Neon2`.
        tolerance: ε.
        escape_step: η.
        online: Algorithm 5, which tests the gradient of B_0 samples against ε/2. Algorithm 4
            tests that of all n. A stream needs the online form.
        first_tolerance: not in the paper. If given, it stands in for ε until a search finds
            nothing, so that saddles are left early. Descent into a saddle can be very slow, and
            a sampled gradient does not vanish there at all.
        seed: of the batches, the lengths, the search and the signs.
        max_grad_norm, module: as for `SNVRG`.

    Attributes:
        converged: whether it has stopped.
        escapes: for each, the `grad_evals` spent by then and the `curvature` found.
        gradient_evaluations: the whole cost, with the tests and the searches.

    Examples:
        >>> from snvrg import Objective, Oja
        >>> x = torch.zeros(1, dtype=torch.float64, requires_grad=True)  # between the wells
        >>> wells = Objective([x], lambda _: (x.square() - 1).square().sum(), size=8)
        >>> optimizer = SNVRGNeon(
        ...     [x], 0.05, NestedSchedule((8, 2), (4,)),
        ...     search=Oja(tolerance=1.0, step_size=0.05, batch_size=2),
        ...     tolerance=1e-6, escape_step=0.1,
        ... )
        >>> while not optimizer.converged:
        ...     loss = optimizer.step(wells)
        >>> round(abs(x.item()), 5), len(optimizer.escapes)
        (1.0, 1)
    """

    schedule: RandomLengthSchedule
    _saved = (*SNVRG._saved, "converged", "escapes", "first_tolerance", "_tests")

    def __init__(
        self,
        params: Parameters,
        lr: float,
        schedule: NestedSchedule,
        *,
        search: CurvatureSearch,
        tolerance: float,
        escape_step: float,
        online: bool = False,
        first_tolerance: float | None = None,
        seed: int = 0,
        max_grad_norm: float | None = None,
        module: torch.nn.Module | None = None,
    ) -> None:
        positive(tolerance=tolerance, first_tolerance=first_tolerance, escape_step=escape_step)
        seed = whole("seed", seed, least=0)
        random_lengths = RandomLengthSchedule(schedule.batch_sizes, schedule.loop_lengths, seed)
        super().__init__(params, lr, random_lengths, max_grad_norm=max_grad_norm, module=module)
        self.search, self.tolerance, self.escape_step = search, tolerance, escape_step
        self.online, self.first_tolerance = online, first_tolerance
        self.converged = False
        self.escapes: list[dict[str, float]] = []
        self._tests = 0

    @uncompiled
    def step(self, closure: Any = None) -> Any:
        """Take a step of SNVRG, or search, on this `Objective`. Returns a batch's loss."""
        if closure is None and only_asks_for_state(self.param_groups):
            return self._make_state()
        objective = closure
        if not hasattr(objective, "hessian_product"):
            raise TypeError(
                "SNVRGNeon draws its own batches: give step an snvrg.Objective, not a closure."
            )
        if objective.size is None and not self.online:
            raise ValueError("A stream has no full gradient to test. Pass online=True.")
        if any(group["weight_decay"] for group in self.param_groups):
            raise ValueError(
                "A parameter group has a weight_decay, which SNVRGNeon's test and search would "
                "not see. Add weight_decay/2·‖x‖² to the Objective's loss instead."
            )
        own, before = self.gradient_evaluations, objective.gradient_evaluations
        loss = self._test_and_step(objective)
        self.gradient_evaluations = own + objective.gradient_evaluations - before
        if self.escapes and "grad_evals" not in self.escapes[-1]:
            self.escapes[-1]["grad_evals"] = self.gradient_evaluations
        return loss

    def _test_and_step(self, objective: "Objective") -> Tensor:
        check_fits(self.schedule, objective.size)
        batch = draw_batch(objective.size, self.schedule, self.schedule.seed, self.steps)
        if self.schedule.position(self.steps) == 0:
            random = generator(self.schedule.seed, Purpose.CURVATURE, self._tests)
            self._tests += 1
            count = len(batch) if self.online else objective.size or 0
            # On all n samples, the test's gradient is the one that level 0 would compute.
            shared = count == len(batch) == objective.size
            with nullcontext() if shared else objective.restoring_buffers(), tensor_float_32(False):
                test = objective.gradients(draw(random, objective.size, count))
            if test.current.keys().isdisjoint(self._parameters()):  # it would pass for a minimum
                raise ValueError(ANOTHER_MODEL)
            threshold = (self.first_tolerance or self.tolerance) / (2 if self.online else 1)
            if self.converged or norm(entries(test.current, objective.parameters)) < threshold:
                self._escape_or_stop(objective, random)
                return test.loss
            if shared:
                with torch.no_grad():
                    self._update(0, test)
                return test.loss
        return self._take_step(objective.closure(batch))

    def _escape_or_stop(self, objective: "Objective", random: np.random.Generator) -> None:
        found = None if self.converged else self.search.find(objective, random)
        if found:
            length = self.escape_step * float(random.choice((-1, 1)))
            with torch.no_grad():
                for parameter, direction in found.direction.items():
                    parameter.add_(direction, alpha=length)
            self.escapes.append({"curvature": found.curvature})
        elif self.first_tolerance:
            self.first_tolerance = None
        else:
            self.converged = True
