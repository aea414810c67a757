"""One objective, with every batch divided among the ranks of a distributed run."""

import torch
import torch.distributed as dist
from torch import Tensor

from snvrg.optim.closures import Gradients
from snvrg.optim.objective import Objective
from snvrg.optim.ranks import own_rank, ranks
from snvrg.optim.vectors import Vector, entries, flatten, unflatten


class ShardedObjective(Objective):
    """Each rank evaluates its share. One all-reduce then sums the loss and both gradients.

    A share is weighted by its size, so shares may be uneven or empty. Every rank ends up with the
    same numbers, and so with the same optimizer state.
    """

    def __init__(self, local: Objective) -> None:
        assert local.module is not None
        super().__init__(local.module, local.loss, local.size)
        self._local = local

    def _gradients(self, indices: Tensor, reference: Vector | None) -> Gradients:
        share = share_of(indices)
        loss, current, at_reference = (
            self._local.gradients(share, reference)
            if len(share)
            else (self.parameters[0].new_zeros(()), Vector(), Vector())
        )
        vectors = [current] if reference is None else [current, at_reference]
        loss, sums = self._sum(loss, vectors, len(share) / len(indices))
        return Gradients(loss, sums[0], {} if reference is None else sums[1])

    def _hessian_product(self, indices: Tensor, vector: Vector) -> Vector:
        share = share_of(indices)
        product = self._local.hessian_product(share, vector) if len(share) else {}
        no_loss = self.parameters[0].new_zeros(())
        return self._sum(no_loss, [product], len(share) / len(indices))[1][0]

    def _sum(
        self, loss: Tensor, vectors: list[Vector], weight: float
    ) -> tuple[Tensor, list[Vector]]:
        tensors = [tensor for vector in vectors for tensor in entries(vector, self.parameters)]
        with torch.no_grad():
            flat = flatten([loss, *tensors]).mul_(weight)
        dist.all_reduce(flat)
        return flat[0], [unflatten(part, self.parameters) for part in flat[1:].chunk(len(vectors))]


def share_of(indices: Tensor) -> Tensor:
    """This rank's part of a batch."""
    return indices.tensor_split(ranks())[own_rank()] if ranks() > 1 else indices
