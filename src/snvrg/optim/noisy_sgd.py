"""Noisy SGD, the baseline that escapes saddle points by chance."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from snvrg.optim.checks import non_negative, whole
from snvrg.optim.closures import Closure
from snvrg.optim.loops.saving import only_asks_for_state
from snvrg.optim.randomness import Purpose, generator
from snvrg.optim.tracing import uncompiled
from snvrg.optim.vectors import dimension, unflatten


class NoisySGD(torch.optim.SGD):
    """x ← x − lr·(∇f_I(x) + noise·u), with u uniform on the unit sphere (Ge et al., 2015).

    Examples:
        >>> x = torch.zeros(3, requires_grad=True)
        >>> NoisySGD([x], lr=0.5, noise=0.2).step(lambda: x.square().sum().backward())
        >>> round(x.norm().item(), 6)
        0.1
    """

    def __init__(
        self,
        params: Iterable[Tensor] | Iterable[dict[str, Any]],
        lr: float,
        noise: float,
        *,
        weight_decay: float = 0.0,
        seed: int = 0,
    ) -> None:
        non_negative(noise=noise)
        super().__init__(params, lr, weight_decay=weight_decay)
        # In a group, these reach `state_dict` as plain numbers.
        self.param_groups[0].update(noise=noise, seed=whole("seed", seed, least=0), steps=0)

    @uncompiled
    def step(self, closure: Closure | None = None) -> Any:
        if closure is None and only_asks_for_state(self.param_groups):
            return None
        loss = super().step(closure)
        shared = self.param_groups[0]
        rates = {p: g["lr"] for g in self.param_groups for p in g["params"] if p.grad is not None}
        random = generator(shared["seed"], Purpose.NOISE, shared["steps"])
        direction = torch.from_numpy(random.standard_normal(dimension(rates)))
        with torch.no_grad():
            for p, part in unflatten(direction / direction.norm(), list(rates)).items():
                p.sub_(part, alpha=rates[p] * shared["noise"])
        shared["steps"] += 1
        return loss
