"""Limited-memory BFGS updates, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from snvrg.optim.solvers.snapshot import Snapshot


class Secants(NamedTuple):
    """Steps s and changes y of the gradient, as rows, oldest first, and scaled to sᵀy = 1.

    Attributes:
        mixing: the inverse of the upper triangle of S·Yᵀ.
    """

    steps: Tensor
    changes: Tensor
    mixing: Tensor

    def solve(self, vector: Tensor, initial: Callable[[Tensor], Tensor]) -> Tensor:
        """The updated inverse Hessian times `vector`. `initial` applies the one before them."""
        weights = self.mixing @ (self.steps @ vector)
        result = initial(torch.addmv(vector, self.changes.T, weights, alpha=-1))
        left = torch.addmv(weights, self.changes, result, alpha=-1) @ self.mixing
        return torch.addmv(result, self.steps.T, left)


def remembered(
    secants: Secants | None, old: Snapshot, new: Snapshot, memory: int
) -> Secants | None:
    """With one more pair, unless the loss does not bend upward along it."""
    step, change = new.x - old.x, new.gradient - old.gradient
    product, noise = float(step @ change), float(step.abs() @ change.abs())
    if not (
        memory and new.finite and 1000 * torch.finfo(step.dtype).eps * noise < product < math.inf
    ):
        return secants
    steps, changes = step[None] / product**0.5, change[None] / product**0.5
    mixing = step.new_ones(1, 1)
    if secants and memory > 1:
        kept = slice(1 - memory, None)
        earlier = secants.mixing[kept, kept]  # a triangle's corner inverts to its inverse's corner
        mixing = torch.block_diag(earlier, mixing)
        mixing[:-1, -1] = -earlier @ (secants.steps[kept] @ changes[0])
        steps = torch.cat([secants.steps[kept], steps])
        changes = torch.cat([secants.changes[kept], changes])
    return Secants(steps, changes, mixing)
