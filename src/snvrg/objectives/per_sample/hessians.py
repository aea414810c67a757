"""The back end of a problem with so few parameters that its whole Hessian is cheap."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from snvrg.compat import plain_attention
from snvrg.objectives.backend import differentiate
from snvrg.objectives.per_sample.autograd import SampleBackend, SampleGradients

AT_ONCE = 16
"""The Hessian's rows that one backward pass gives."""


class HessianBackend(SampleBackend):
    """Evaluates as `general` does, and also sums the Hessians of the first samples that it gets."""

    def __init__(self, general: SampleBackend) -> None:
        vars(self).update(vars(general))
        self.begin(0)

    def begin(self, samples: int) -> None:
        """Start a new sum, of at least so many."""
        self._wanted, self._summed = samples, 0
        self._total = torch.zeros(self.layout.size, self.layout.size, dtype=torch.float64)

    @property
    def hessian(self) -> Tensor:
        """Their mean, in float64 and on the host. It is zero if autograd has none."""
        return (self._total + self._total.T) / (2 * max(1, self._summed))

    def evaluate(
        self, x: Tensor, indices: np.ndarray, weights: Tensor | None = None, curvature: bool = False
    ) -> SampleGradients:
        wanted, layout = self._summed < self._wanted, self.layout
        with self._at(x), plain_attention():
            losses = self._checked_losses(indices)
            found = differentiate(losses.sum(), layout.parameters, create_graph=wanted)
            if wanted:
                with suppress(RuntimeError):  # an operator without a second derivative
                    self._total += self._rows(found).cpu().double()
                self._summed += len(indices)
        return SampleGradients(losses.detach().to(x.dtype), [], False, layout.joined(found))

    def _rows(self, gradient: dict[Tensor, Tensor]) -> Tensor:
        layout = self.layout
        places = layout.parts(torch.arange(layout.size, device=layout.device))
        rows = layout.zeros().repeat(layout.size, 1)
        if not (varying := [p for p, part in gradient.items() if part.requires_grad]):
            return rows
        flat = torch.cat([gradient[p].reshape(-1) for p in varying])
        order = torch.cat([places[p].reshape(-1) for p in varying])
        products = partial(torch.autograd.grad, flat, varying, retain_graph=True, allow_unused=True)
        for axes, own in zip(
            torch.eye(len(flat)).to(flat).split(AT_ONCE), order.split(AT_ONCE), strict=True
        ):
            try:
                parts: Any = products(axes, is_grads_batched=True)
            except RuntimeError:  # an operator that cannot be batched
                columns: Any = zip(*map(products, axes), strict=True)
                parts = [None if each[0] is None else torch.stack(each) for each in columns]
            for p, part in zip(varying, parts, strict=True):
                if part is not None:
                    rows[own[:, None], places[p].reshape(-1)] = part.reshape(len(own), -1)
        return rows
