"""The nested estimator under any torch optimizer."""

import copy
from typing import Any, Literal

import torch
from torch import Tensor, nn

from snvrg.optim.base import corrected
from snvrg.optim.closures import Gradients
from snvrg.optim.loops import saving
from snvrg.optim.nested import SNVRG
from snvrg.optim.schedule import Schedule
from snvrg.optim.vectors import Vector, dot, entries

MEMORY = 0.9
"""The weight of the past in the averages behind an estimated coefficient."""


class NestedOptimizer(SNVRG):
    """Hands SNVRG's estimate to `base` as its gradient, with a coefficient α on the correction::

        r = 0:   v = ∇f_I(x)
        r > 0:   v = ∇f_I(x) + α·(v[r-1] − ∇f_I(ref[r-1]))

    At α = 1 over plain SGD this is SNVRG. At α = 0 it is `base` on the schedule's batches, and the
    reference point is neither evaluated nor counted. The coefficient follows α-SVRG (Yin et al.).

    Args:
        base: a torch optimizer that needs no closure. The two share their parameter groups, so a
            scheduler may be attached to either.
        schedule: the batch sizes and loop lengths.
        coefficient: α, which may be set again before any step. With "estimated", each level uses
            the α that would have minimised the variance in its earlier steps, −⟨g, c⟩/‖c‖² for the
            gradient g and the correction c, averaged, and kept between 0 and 1.
        max_grad_norm, module, check_batches: as for `SNVRG`.

    Examples:
        >>> from snvrg import NestedSchedule
        >>> x = torch.ones(1, requires_grad=True)
        >>> adam = torch.optim.Adam([x], lr=0.1)
        >>> optimizer = NestedOptimizer(adam, NestedSchedule((1, 1), (4,)), coefficient=0.5)
        >>> for _ in range(200):
        ...     optimizer.step(lambda: (x - 3).square().sum().backward())
        >>> round(x.item(), 2)
        3.0
    """

    _saved = (*SNVRG._saved, "coefficient", "_moments")

    def __init__(
        self,
        base: torch.optim.Optimizer,
        schedule: Schedule,
        *,
        coefficient: float | Literal["estimated"] = 1.0,
        max_grad_norm: float | None = None,
        module: nn.Module | None = None,
        check_batches: bool = True,
    ) -> None:
        if coefficient != "estimated" and (
            isinstance(coefficient, str) or not 0 <= coefficient <= 1
        ):
            raise ValueError(
                f'coefficient must be from 0 to 1, or "estimated", not {coefficient!r}.'
            )
        groups = [dict(group) for group in base.param_groups]
        super().__init__(
            groups,
            0.0,
            schedule,
            max_grad_norm=max_grad_norm,
            module=module,
            check_batches=check_batches,
        )
        self.base, self.param_groups, self.defaults = base, base.param_groups, base.defaults
        self.param_groups[0][saving.EXTRAS] = None
        self.coefficient = coefficient
        self._moments: dict[int, Tensor] = {}

    def state_dict(self) -> dict[str, Any]:
        ours, base = super().state_dict(), self.base.state_dict()
        for index, state in base.get("state", {}).items():
            if isinstance(index, int) and state:
                ours["state"].setdefault(index, {})["base"] = state
        for group, saved in zip(ours["param_groups"], base.get("param_groups", ()), strict=False):
            for key in group.keys() - saved.keys() - {saving.EXTRAS}:  # what `base` leaves out
                del group[key]
        return {**ours, "base": base}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state = {key: dict(each) for key, each in state_dict.get("state", {}).items()}
        of_base = {key: each.pop("base") for key, each in state.items() if "base" in each}
        super().load_state_dict({**state_dict, "state": state})
        base = state_dict.get("base") or {
            "state": of_base,
            "param_groups": state_dict["param_groups"],
        }
        self.base.load_state_dict(copy.deepcopy(base))
        self.param_groups = self.base.param_groups
        self.param_groups[0][saving.EXTRAS] = None
        self._show_base_state()

    def _make_state(self) -> None:
        super()._make_state()
        self.base.step()
        self._show_base_state()

    def _show_base_state(self) -> None:
        for p, state in self._states().items():
            if of_base := self.base.state.get(p):
                state["base"] = of_base

    def _reference(self, level: int) -> Vector | None:
        return None if self.coefficient == 0 else super()._reference(level)

    def _combine(self, level: int, parameters: list[Tensor], gradients: Gradients) -> list[Tensor]:
        if level == 0 or self.coefficient == 0:
            return super()._combine(0, parameters, gradients)
        outer = [self.state[p]["estimates"][level - 1] for p in parameters]
        current, reference = (entries(each, parameters) for each in gradients[1:])
        if self.coefficient != "estimated":
            return corrected(outer, current, reference, self.coefficient)

        corrections = list(torch._foreach_sub(outer, reference))
        latest = torch.stack([-dot(current, corrections), dot(corrections, corrections)])
        # From earlier steps only: a coefficient that depended on this batch would bias v.
        earlier = self._moments.get(level, torch.zeros_like(latest)).to(latest)
        self._moments[level] = MEMORY * earlier + (1 - MEMORY) * latest
        alpha = (earlier[0] / earlier[1]).nan_to_num(1.0).clamp(0, 1)
        return [g.addcmul(c, alpha) for g, c in zip(current, corrections, strict=True)]

    def _descend(self, direction: Vector) -> None:
        for p in self._parameters():
            v = direction.get(p)
            # Fused optimizers need the parameter's own memory layout.
            p.grad = v if v is None or v.stride() == p.stride() else torch.empty_like(p).copy_(v)
        self.base.step()
        self._show_base_state()
