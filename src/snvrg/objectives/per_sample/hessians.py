"""The whole Hessian of a problem with few parameters, through autograd."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from snvrg.objectives.per_sample.layout import FlatLayout
from snvrg.optim.vectors import Vector

AT_ONCE = 16
"""The Hessian's rows that one backward pass gives."""


def hessian_of(gradient: Vector, layout: FlatLayout) -> Tensor | None:
    """From a gradient that has its graph. In float64 and on the host."""
    varying = [p for p, part in gradient.items() if part.requires_grad]
    if not varying:
        return None
    places = layout.parts(torch.arange(layout.size, device=layout.device))
    rows = layout.zeros().repeat(layout.size, 1)
    flat = torch.cat([gradient[p].reshape(-1) for p in varying])
    order = torch.cat([places[p].reshape(-1) for p in varying])
    axes = torch.eye(len(flat)).to(flat)
    for some, own in zip(axes.split(AT_ONCE), order.split(AT_ONCE), strict=True):
        try:
            parts = _products(flat, varying, some)
        except RuntimeError:  # an operator without a second derivative
            return None
        for p, part in zip(varying, parts, strict=True):
            if part is not None:
                rows[own[:, None], places[p].reshape(-1)] = part.reshape(len(own), -1)
    return rows.cpu().double()


def _products(gradient: Tensor, parameters: list[Tensor], axes: Tensor) -> Any:
    along = partial(torch.autograd.grad, gradient, parameters, retain_graph=True, allow_unused=True)
    try:
        return along(axes, is_grads_batched=True)
    except RuntimeError:  # an operator that cannot be batched
        columns: Any = zip(*map(along, axes), strict=True)
        return [None if each[0] is None else torch.stack(each) for each in columns]
