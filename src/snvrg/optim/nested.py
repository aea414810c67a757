"""The SNVRG optimizer."""

from typing import Any

import torch
from torch import Tensor

from snvrg.compat import copy_into
from snvrg.optim.base import VarianceReducedOptimizer, corrected_in_place
from snvrg.optim.closures import Descent, Gradients
from snvrg.optim.vectors import Vector, entries


class SNVRG(VarianceReducedOptimizer):
    """Stochastic Nested Variance-Reduced Gradient descent.

    A step of level r takes one batch I, and does::

        r = 0:   v = ∇f_I(x)
        r > 0:   v = v[r-1] + ∇f_I(x) − ∇f_I(ref[r-1])
        for l ≥ r:   ref[l], v[l] = x, v
        x ← x − lr · v

    SCSG is the schedule with K = 1, SVRG has K = 1 and B_0 = n, and gradient descent has K = 0
    and B_0 = n. Both evaluations of a step see the same random numbers.

    Args:
        params: a module, parameters, or parameter groups.
        lr: the step size, 1/(10M) in the paper.
        schedule: the batch sizes and loop lengths.
        weight_decay: λ of a penalty λ/2·‖x‖², whose exact gradient is added to v.
        max_grad_norm: if given, the step follows v clipped to this norm. The stored v[l] are
            not clipped.
        module: the model, if `params` is not it and it runs inside a compiled function. Buffers
            (BatchNorm's statistics) change once a step, at the current point, in this module and
            in those that the closure is seen to call.
        check_batches: refuse batches that do not follow the schedule. Pass `False` if you make
            them by hand.

    Attributes:
        steps: the steps taken.
        gradient_evaluations: their cost: B_0 at level 0, and 2·B_r at level r.

    Examples:
        >>> from snvrg import NestedBatchSampler, NestedSchedule
        >>> x, targets = torch.zeros(1, requires_grad=True), torch.arange(16.0)
        >>> schedule = NestedSchedule.geometric(16, ratio=4, levels=2)
        >>> optimizer = SNVRG([x], lr=0.25, schedule=schedule)
        >>> for batch in NestedBatchSampler(16, schedule, seed=0):
        ...     def closure():
        ...         loss = (x - targets[batch]).square().mean()
        ...         loss.backward()
        ...         return loss
        ...     loss = optimizer.step(closure)
        >>> round(x.item(), 3), optimizer.gradient_evaluations
        (7.5, 64)

    Reference:
        Zhou, Xu and Gu, "Stochastic Nested Variance Reduction for Nonconvex Optimization",
        JMLR 21, 2020, Algorithms 1 and 6.
    """

    def _initial_state(self, parameter: Tensor) -> dict[str, Any]:
        # Until now the parameter has not moved, and its gradient has been zero or unknown.
        levels = range(self.schedule.levels)
        return {
            "reference_points": [parameter.detach().clone() for _ in levels],
            "estimates": [torch.zeros_like(parameter) for _ in levels],
        }

    def _reference(self, level: int) -> Vector | None:
        if level == 0:
            return None
        return {p: state["reference_points"][level - 1] for p, state in self.state.items() if state}

    def _plain_descent(self, level: int, reference: Vector) -> Descent | None:
        (group, *others), parameters = self.param_groups, self._parameters()
        ordinary = all(
            self._usable_from.get(p, level + 1) <= level and p.requires_grad for p in parameters
        )
        if type(self) is not SNVRG or level < self.schedule.levels or others or not ordinary:
            return None
        estimate = {p: self.state[p]["estimates"][level - 1] for p in parameters}
        return Descent(group["lr"], group["weight_decay"], reference, estimate)

    def _stored_estimates(self, state: dict[str, Any]) -> list[Tensor]:
        return list(state["estimates"])

    def _next_reader(self, level: int) -> int:
        return level + 1

    def _estimate(self, level: int, parameters: list[Tensor], gradients: Gradients) -> list[Tensor]:
        estimate = self._combine(level, parameters, gradients)
        if deeper := range(level, self.schedule.levels):
            states = [self.state[p] for p in parameters]
            kinds = ("reference_points", "estimates")
            stored = [state[kind][each] for each in deeper for kind in kinds for state in states]
            copy_into(stored, [*parameters, *estimate] * len(deeper))
        return estimate

    def _combine(self, level: int, parameters: list[Tensor], gradients: Gradients) -> list[Tensor]:
        current = entries(gradients.current, parameters)
        if level == 0:
            return [gradient.clone() for gradient in current]
        outer = [self.state[p]["estimates"][level - 1] for p in parameters]
        return corrected_in_place(outer, current, entries(gradients.reference, parameters))
