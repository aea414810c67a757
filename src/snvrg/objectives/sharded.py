"""The back end of a distributed run, which divides every batch among the ranks."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.distributed as dist
from lightning_utilities import apply_to_collection
from torch import Tensor

from snvrg.objectives.backend import Backend, Value
from snvrg.objectives.objective import Objective
from snvrg.optim.closures import Gradients
from snvrg.optim.ranks import own_rank, ranks
from snvrg.optim.vectors import Vector, entries, flatten, send, unflatten


class Sharded(Backend):
    """Each rank gives its share to `local`. One all-reduce then sums the loss and both gradients.

    A share is weighted by its size, so shares may be uneven or empty. Every rank ends up with the
    same numbers, and so with the same optimizer state.
    """

    def __init__(self, local: Backend) -> None:
        self._local = local

    def gradients(
        self, objective: Objective, indices: Tensor, reference: Vector | None
    ) -> Gradients:
        share, found = share_of(indices), Gradients(objective.parameters[0].new_zeros(()), {}, {})
        if len(share):
            found = self._local.gradients(objective, share, reference)
        vectors = [found.current] if reference is None else [found.current, found.reference]
        loss, sums = _sum(objective.parameters, found.loss, vectors, len(share) / len(indices))
        return Gradients(loss, sums[0], {} if reference is None else sums[1])

    def hessian_product(self, objective: Objective, indices: Tensor, vector: Vector) -> Vector:
        share, no_loss = share_of(indices), objective.parameters[0].new_zeros(())
        product = self._local.hessian_product(objective, share, vector) if len(share) else {}
        return _sum(objective.parameters, no_loss, [product], len(share) / len(indices))[1][0]

    def map(
        self, function: Callable[[int], Value], count: int, device: torch.device
    ) -> Iterator[Value]:
        for first in range(0, count, ranks()):
            results: list[Any] = [None] * ranks()
            own = function(first + own_rank()) if first + own_rank() < count else None
            dist.all_gather_object(results, _to(own, "cpu"))
            yield from _to(results, device)[: count - first]

    def agreed(self, value: Value, device: torch.device) -> Value:
        shared = [_to(value, "cpu")]
        dist.broadcast_object_list(shared)
        return _to(shared[0], device)

    def supplied(self, first: Any, rest: Iterator[Any], again: bool) -> Any:
        return self._local.supplied(first, rest, again)


def share_of(indices: Tensor) -> Tensor:
    """This rank's part of a batch."""
    return indices.tensor_split(ranks())[own_rank()] if ranks() > 1 else indices


def _sum(
    parameters: list[Tensor], loss: Tensor, vectors: list[Vector], weight: float
) -> tuple[Tensor, list[Vector]]:
    """As in one process, a parameter that no rank has used is absent from its vector."""
    tensors = [tensor for vector in vectors for tensor in entries(vector, parameters)]
    used = [float(p in vector) for vector in vectors for p in parameters]
    with torch.no_grad():
        flat = flatten([loss, *tensors]).mul_(weight)
        flat = torch.cat([flat, send(torch.tensor(used, dtype=flat.dtype), flat.device)])
    dist.all_reduce(flat)
    values, users = flat[1 : -len(used)], flat[-len(used) :]
    sums = [unflatten(part, parameters) for part in values.chunk(len(vectors))]
    if not all(used):  # reading waits for the device
        for total, counts in zip(sums, users.view(len(vectors), -1).tolist(), strict=True):
            for parameter, count in zip(parameters, counts, strict=True):
                if not count:
                    del total[parameter]
    return flat[0], sums


def _to(value: Any, device: Any) -> Any:
    return apply_to_collection(value, Tensor, lambda tensor: tensor.to(device))
