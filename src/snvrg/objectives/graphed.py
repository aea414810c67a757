"""The fast path on an NVIDIA GPU: a step's gradients are one replay of a CUDA graph.

A small model's step is a hundred short kernels, and launching them takes longer than running them.
A graph records them once for each batch size, with the two points side by side on two streams.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from snvrg.batches.readers import ArrayReader
from snvrg.compat import copy_into
from snvrg.objectives.backend import Backend, differentiate
from snvrg.objectives.objective import Objective
from snvrg.objectives.parts import Parts
from snvrg.optim.closures import Gradients
from snvrg.optim.vectors import Vector

MOST_PARAMETERS = 5_000_000
"""A larger model keeps the GPU busy anyway, and its copies would take memory."""


class Graphed(Backend):
    """For our own models and losses, on samples that are on the GPU.

    A graph reads fixed addresses, so each point is copied into a replica of the model.
    """

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts.batch)
        self._parts = parts
        self._replicas = [copy.deepcopy(parts.model) for _ in range(2)]
        self._streams = [torch.cuda.Stream() for _ in self._replicas]
        self._parameters: list[Tensor] = list(parts.model.parameters())
        self._twins: list[list[Tensor]] = [list(each.parameters()) for each in self._replicas]
        self._pool = torch.cuda.graph_pool_handle()
        self._graphs: dict[tuple[int, int], tuple[torch.cuda.CUDAGraph, Tensor, list[Tensor]]] = {}

    @staticmethod
    def suits(parts: Parts) -> bool:
        """Of a model that is pure. Other code might wait for the GPU, which a graph cannot."""
        model, reader = parts.model, parts.readers.training
        owners = type(model).__module__, type(parts.pipeline.known_loss).__module__
        return (
            torch.__version__ >= "2.11"
            and isinstance(reader, ArrayReader)
            and reader.is_on_a_gpu
            and all(owner.startswith("snvrg.models.") for owner in owners)
            and all(p.requires_grad for p in model.parameters())
            and sum(p.numel() for p in model.parameters()) <= MOST_PARAMETERS
        )

    def _batches(self, chunks: Sequence[Tensor]) -> Iterator[Any]:
        """The graph gathers them."""
        return (None for _ in chunks)

    def _of_chunk(
        self, objective: Objective, indices: Tensor, batch: Any, reference: Vector | None
    ) -> Gradients:
        parameters, count = self._parameters, len(self._parameters)
        points, twins = parameters, self._twins[0]
        if reference is not None:
            points = parameters + [reference.get(p, p) for p in parameters]
            twins = twins + self._twins[1]
        with torch.no_grad():
            copy_into(twins, points)
        key = len(indices), len(points) // count
        if key not in self._graphs:
            self._graphs[key] = self._record(*key)
        graph, own_indices, results = self._graphs[key]
        own_indices.copy_(indices.pin_memory(), non_blocking=True)
        graph.replay()
        loss, *gradients = torch._foreach_mul(results, 1)  # copies, in one launch
        current = dict(zip(parameters, gradients[:count], strict=True))
        return Gradients(loss, current, dict(zip(parameters, gradients[count:], strict=False)))

    def _record(self, size: int, points: int) -> tuple[torch.cuda.CUDAGraph, Tensor, list[Tensor]]:
        """The graph, the indices that it reads, and the tensors that it writes."""
        indices = torch.zeros(size, dtype=torch.long, device=self._parts.pipeline.device)
        self._side_by_side(indices, points)  # the libraries allocate in their first call
        torch.cuda.synchronize()
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph, self._pool, capture_error_mode="thread_local"):
            results = self._side_by_side(indices, points)
        return graph, indices, results

    def _side_by_side(self, indices: Tensor, points: int) -> list[Tensor]:
        """The first point's loss, and then each point's gradient."""
        main, found = torch.cuda.current_stream(), []
        for replica, stream in zip(self._replicas[:points], self._streams, strict=False):
            stream.wait_stream(main)
            with torch.cuda.stream(stream):
                found.append(self._evaluate(replica, indices))
        for stream in self._streams[:points]:
            main.wait_stream(stream)
        return [found[0][0], *(value for _, gradient in found for value in gradient)]

    def _evaluate(self, replica: nn.Module, indices: Tensor) -> tuple[Tensor, list[Tensor]]:
        with torch.enable_grad():
            batch = self._parts.batch(indices)
            loss = self._parts.pipeline.training_loss(replica, batch, len(indices))
            gradient = differentiate(loss, list(replica.parameters()))
        return loss.detach(), [_in_layout_of(p, gradient[p]) for p in replica.parameters()]


def _in_layout_of(parameter: Tensor, gradient: Tensor) -> Tensor:
    """torch's operators on lists of tensors take one launch only if their strides agree."""
    if gradient.stride() == parameter.stride():
        return gradient
    return torch.empty_like(parameter).copy_(gradient)
