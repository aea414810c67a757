"""MARS-AdamW: AdamW on a gradient with a scaled correction."""

from typing import Any

import torch
from torch import Tensor, nn

from snvrg.compat import copy_into, fastest
from snvrg.optim.closures import Gradients
from snvrg.optim.schedule import CoinFlipSchedule
from snvrg.optim.vectors import Vector, entries
from snvrg.optim.wrapper import NestedOptimizer


class MARS(NestedOptimizer):
    """The method of Yuan, Liu, Wu, Zhou and Gu (2024). AdamW gets c, clipped to norm 1::

        c = g + γ·β₁/(1 − β₁)·(g − g_prev)

    g_prev is the previous step's gradient, or if `exact`, this batch's at the previous point. The
    first step has no correction. All parameters are clipped together, as in the paper.
    """

    def __init__(
        self,
        model: nn.Module,
        batch_size: int,
        gamma: float,
        exact: bool,
        max_grad_norm: float | None = None,
        **adamw: Any,
    ) -> None:
        parameters = list(model.parameters())
        super().__init__(
            torch.optim.AdamW(parameters, **adamw, **fastest(parameters)),
            CoinFlipSchedule((batch_size, batch_size), probability=0),
            max_grad_norm=min(1.0, max_grad_norm or 1.0),
            module=model,
        )
        self.gamma, self.exact = gamma, exact

    def _reference(self, level: int) -> Vector | None:
        return super()._reference(level) if self.exact and self.gamma else None

    def _estimate(self, level: int, parameters: list[Tensor], gradients: Gradients) -> list[Tensor]:
        current = entries(gradients.current, parameters)
        states = [self.state[p] for p in parameters]
        kept = [state["reference_points" if self.exact else "estimates"][0] for state in states]
        if level and self.gamma:
            earlier = entries(gradients.reference, parameters) if self.exact else kept
            beta = self.param_groups[0]["betas"][0]
            change = torch._foreach_sub(current, earlier)
            estimate = torch._foreach_add(current, change, alpha=self.gamma * beta / (1 - beta))
        else:
            estimate = tuple(gradient.clone() for gradient in current)
        copy_into(kept, parameters if self.exact else current)
        return list(estimate)
