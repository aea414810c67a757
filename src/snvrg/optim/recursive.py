"""SNVRG's successors, whose reference point is always the iterate before."""

from typing import Any

import torch
from torch import Tensor

from snvrg.compat import copy_into
from snvrg.optim.base import Parameters, VarianceReducedOptimizer, corrected, corrected_in_place
from snvrg.optim.checks import non_negative, positive
from snvrg.optim.closures import Gradients
from snvrg.optim.schedule import Schedule
from snvrg.optim.vectors import Vector, entries, norm


class SARAH(VarianceReducedOptimizer):
    """The recursive estimator of SARAH (Nguyen et al., 2017). Its arguments are `SNVRG`'s::

        level 0:   v = ∇f_I(x)
        level 1:   v ← v + ∇f_I(x) − ∇f_I(the x before)
        x ← x − lr · v

    With `NestedSchedule((n, √n), (√n,))` it is SpiderBoost (Wang et al., 2019), and with a
    `CoinFlipSchedule` it is PAGE (Li et al., 2021).

    Examples:
        >>> from snvrg import NestedSchedule
        >>> x = torch.ones(1, requires_grad=True)
        >>> optimizer = SARAH([x], lr=0.25, schedule=NestedSchedule((4, 4), (4,)))
        >>> for _ in range(4):
        ...     optimizer.step(lambda: x.square().sum().backward())
        >>> x.item(), optimizer.gradient_evaluations
        (0.0625, 28)
    """

    def __init__(self, params: Parameters, lr: float, schedule: Schedule, **options: Any) -> None:
        super().__init__(params, lr, schedule, **options)
        if schedule.levels != 1:
            raise ValueError(
                f"{type(self).__name__} needs two batch sizes, not {schedule.batch_sizes}."
            )

    def _initial_state(self, parameter: Tensor) -> dict[str, Any]:
        return {"previous": parameter.detach().clone(), "estimate": torch.zeros_like(parameter)}

    def _reference(self, level: int) -> Vector | None:
        return {p: state["previous"] for p, state in self._states().items()} if level else None

    def _stored_estimates(self, state: dict[str, Any]) -> list[Tensor]:
        return [state["estimate"]]

    def _estimate(self, level: int, parameters: list[Tensor], gradients: Gradients) -> list[Tensor]:
        stored = [self.state[p]["estimate"] for p in parameters]
        current = entries(gradients.current, parameters)
        if level == 0:
            estimate = [gradient.clone() for gradient in current]
        else:
            terms = stored, current, entries(gradients.reference, parameters)
            weight = self._weight()
            estimate = corrected_in_place(*terms) if weight == 1 else corrected(*terms, weight)
        copy_into([self.state[p]["previous"] for p in parameters], parameters)
        copy_into(stored, estimate)
        return estimate

    def _weight(self) -> float:
        return 1.0


class STORM(SARAH):
    """STORM (Cutkosky and Orabona, 2019), which forgets old errors instead of restarting::

        v ← ∇f_I(x) + (1 − a)·(v − ∇f_I(the x before))
        η = lr / (w + Σ‖∇f_I(x)‖²)^(1/3),   a = min(1, c·η²)
        x ← x − η · v

    Args:
        lr: k in its paper.
        schedule: `CoinFlipSchedule((B, B), probability=0)` never restarts, as in its paper.
        c: how fast it forgets.
        w: what the sum of squared gradient norms starts from.

    Examples:
        >>> from snvrg import CoinFlipSchedule
        >>> x = torch.ones(1, requires_grad=True)
        >>> optimizer = STORM([x], 0.5, CoinFlipSchedule((1, 1), probability=0), c=10, w=4)
        >>> optimizer.step(lambda: x.square().sum().backward())
        >>> x.item()
        0.5
    """

    _saved = (*SARAH._saved, "_squares", "_forgetting")

    def __init__(
        self,
        params: Parameters,
        lr: float,
        schedule: Schedule,
        *,
        c: float,
        w: float = 0.1,
        **options: Any,
    ) -> None:
        non_negative(c=c)
        positive(w=w)
        super().__init__(params, lr, schedule, **options)
        self.c, self._squares, self._forgetting = c, w, 1.0

    def _estimate(self, level: int, parameters: list[Tensor], gradients: Gradients) -> list[Tensor]:
        estimate = super()._estimate(level, parameters, gradients)
        self._squares += float(norm(entries(gradients.current, parameters)).square())
        self._forgetting = min(1.0, self.c * self._step_size(self.param_groups[0]) ** 2)
        return estimate

    def _weight(self) -> float:
        return 1 - self._forgetting

    def _step_size(self, group: dict[str, Any]) -> float:
        return float(group["lr"]) / self._squares ** (1 / 3)
