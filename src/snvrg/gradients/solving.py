"""A run's problem as a solver takes it: each sample's own loss, in closed form if possible."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from snvrg.data.dataset import Dataset
from snvrg.gradients.closed_form import Linear
from snvrg.gradients.problem import Batch, Problem, penalty
from snvrg.optim.ranks import own_rank, ranks
from snvrg.optim.solvers.inputs import Inputs, SparseInputs
from snvrg.optim.solvers.samples import Evaluation, Result, Samples
from snvrg.optim.solvers.watching import Call
from snvrg.optim.sparse import SparseRows

Load = Callable[[Tensor], Batch]


class RunSamples(Samples):
    """Under DDP the ranks deal out a pass's chunks. They all take the same small steps."""

    def __init__(
        self, model: nn.Module, problem: Problem, data: Dataset, load: Load, chunk_size: int | None
    ) -> None:
        def losses(indices: Tensor) -> Tensor:
            inputs, targets = load(indices)
            outputs = problem.outputs(model, inputs)
            return _each_loss(problem, outputs, targets, len(indices)) + penalty(model)

        super().__init__(model, losses, len(data.train), chunk_size or problem.chunk_size(2048))

    def map(self, function: Callable[[int], Result], count: int) -> Iterator[Result]:
        if ranks() == 1:
            yield from map(function, range(count))
            return
        for first in range(0, count, ranks()):
            before = self.gradient_evaluations
            results: list[Any] = [None] * ranks()
            own = function(first + own_rank()) if first + own_rank() < count else None
            dist.all_gather_object(results, (self.gradient_evaluations - before, _to(own, "cpu")))
            found: list[Any] = _to(results, self.layout.device)[: count - first]
            self.gradient_evaluations = before + sum(cost for cost, _ in found)
            yield from (result for _, result in found)

    def agreed(self, value: Result) -> Result:
        if ranks() == 1:
            return value
        dist.broadcast_object_list(shared := [_to(value, "cpu")])
        return _to(shared[0], self.layout.device)


def _to(value: Any, device: Any) -> Any:
    return apply_to_collection(value, Tensor, lambda tensor: tensor.to(device))


def _each_loss(problem: Problem, outputs: Any, targets: Any, count: int) -> Tensor:
    """A loss that gives a batch's mean is asked about batches of one."""

    def of_one(*sample: Any) -> Tensor:
        return problem.loss(*apply_to_collection(sample, Tensor, lambda tensor: tensor[None]))

    with suppress(RuntimeError, ValueError):  # such as a branch on a value
        return torch.vmap(of_one)(outputs, targets)
    rows = (
        apply_to_collection((outputs, targets), Tensor, Tensor.__getitem__, n) for n in range(count)
    )
    return torch.stack([of_one(*row) for row in rows])


class LinearSamples(RunSamples):
    """Our linear models and losses, from compiled loops on the host."""

    def __init__(
        self, model: nn.Module, problem: Problem, data: Dataset, load: Load, chunk_size: int | None
    ) -> None:
        self.linear = Linear(model, load, problem, data)
        super().__init__(model, problem, data, load, chunk_size or self.linear.chunk_size)
        self.loss: Any = self.linear.loss

    def examine(self) -> None:
        self._usual, self.is_linear, self.fixed_blocks = [0], True, {0}
        if self.layout.device.type == "cpu":  # compile, off the clock
            found = self._evaluate(self.layout.read(), np.arange(1), None, True)
            self.gradient(found.calls, None)
            found.calls[0].inputs.rows(torch.arange(1))

    def _evaluate(
        self, x: Tensor, indices: np.ndarray, weights: Tensor | None, curvature: bool
    ) -> Evaluation:
        from snvrg.models import linear_cpu

        if not x.is_cpu:
            return super()._evaluate(x, indices, weights, curvature)
        block, (rows, targets) = self.layout.blocks[0], self.linear.load(torch.from_numpy(indices))
        inputs = (
            Inputs(torch.from_numpy(rows), block.bias)
            if isinstance(rows, np.ndarray)
            else _CompiledInputs(rows, block.width, block.bias)
        )
        products = inputs.times(block.of(x)).contiguous().numpy()
        found = linear_cpu.losses_and_slopes(products, targets, self.loss, curvature)
        losses, slopes, curvatures = map(torch.from_numpy, found)
        rest = bend = None
        if weights is not None:
            slopes *= weights[:, None]
        if strength := self.loss[3]:
            squares, total = x.square(), len(indices) if weights is None else weights.sum()
            inverse = (1 + squares).reciprocal_()
            losses += strength * (squares @ inverse)
            rest = (2 * strength * total) * x * inverse.square()
            if curvature:
                bend = ((2 * strength * total) * (1 - 3 * squares) * inverse**3).abs_()
        call = Call(0, inputs, slopes, True)
        return Evaluation(losses, [call], True, rest, curvatures if curvature else None, bend)


class _CompiledInputs(SparseInputs):
    """Some rows of the training set's CSR matrix, read in place."""

    def __init__(self, rows: Any, width: int, bias: bool) -> None:
        from snvrg.models import linear_cpu

        self._batch, self._width, self.bias, self._loops = rows, width, bias, linear_cpu

    @cached_property
    def stored(self) -> SparseRows:  # type: ignore[override]
        return self._entries(self._batch)

    def times(self, weights: Tensor) -> Tensor:
        matrix = weights.numpy()
        products = self._loops.sparse_products(self._batch, matrix).T
        products = products + matrix[:, -1] if self.bias else products
        return torch.from_numpy(np.ascontiguousarray(products, matrix.dtype))

    def combined(self, factors: Tensor) -> Tensor:
        scores = np.ascontiguousarray(factors.numpy().T, np.float64)
        total = np.zeros((len(scores), self._width), self._batch[2].dtype)
        self._loops.add_sparse(self._batch, scores, total)
        if self.bias:
            total[:, -1] = scores.sum(1)
        return torch.from_numpy(total)

    def _rows(self, chosen: Tensor) -> Tensor:
        return self._entries((*self._batch[:3], self._batch[3][chosen.numpy()])).dense()

    def _entries(self, batch: Any) -> SparseRows:
        rows, columns, values = map(torch.from_numpy, self._loops.sparse_entries(batch))
        return SparseRows(rows, columns, values, (len(batch[3]), self._width - self.bias))


def samples_for(
    model: nn.Module,
    problem: Problem,
    data: Dataset,
    load: Load,
    chunk_size: int | None,
    fast: bool = True,
) -> RunSamples:
    kind = LinearSamples if fast and Linear.suits(model, problem, data) else RunSamples
    samples = kind(model, problem, data, load, chunk_size)
    samples.examine()
    return samples
