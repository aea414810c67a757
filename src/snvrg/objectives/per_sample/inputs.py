"""What a linear layer was given: a matrix with a row for each input, dense or sparse."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from snvrg.optim.sparse import SparseRows


class Inputs:
    """With `bias`, the matrix has a last column of ones, which is not stored."""

    sparse = False

    def __init__(self, stored: Any, bias: bool) -> None:
        self.stored, self.bias = stored, bias

    def times(self, weights: Tensor) -> Tensor:
        """The matrix times the transpose of `weights`."""
        if self.bias:  # in this order, a product with few outputs takes half as long
            return torch.addmm(weights[:, -1:], weights[:, :-1], self.stored.T).T
        return (weights @ self.stored.T).T

    def combined(self, factors: Tensor) -> Tensor:
        """The transpose of `factors` times the matrix."""
        sums = self._combined(factors)
        return torch.cat([sums, factors.sum(0)[:, None]], 1) if self.bias else sums

    def rows(self, chosen: Tensor) -> Tensor:
        return self._with_ones(self._rows(chosen))

    def gram(self, weights: Tensor) -> Tensor:
        """Σ weight·a aᵀ over its rows a, in float64 and on the host, where `weights` are."""
        rows = self.rows(torch.arange(len(weights), device=self.stored.device)).cpu().double()
        return rows.mul_(weights.sqrt()[:, None]).T @ rows

    def largest(self) -> Tensor:
        """Each column's largest absolute value."""
        return self._with_ones(self._largest())

    def _combined(self, factors: Tensor) -> Tensor:
        return factors.T @ self.stored

    def _rows(self, chosen: Tensor) -> Tensor:
        return self.stored.index_select(0, chosen)

    def _largest(self) -> Tensor:
        return torch.maximum(self.stored.amax(0), -self.stored.amin(0))

    def _with_ones(self, values: Tensor) -> Tensor:
        return functional.pad(values, (0, 1), value=1.0) if self.bias else values


class CentredInputs(Inputs):
    """The stored rows less a `centre`, which is taken off the results to spare a copy."""

    def __init__(self, stored: Tensor, bias: bool, centre: Tensor) -> None:
        super().__init__(stored, bias)
        self._centre = centre

    def times(self, weights: Tensor) -> Tensor:
        return super().times(weights).sub_(weights[:, : len(self._centre)] @ self._centre)

    def _combined(self, factors: Tensor) -> Tensor:
        return super()._combined(factors).addr_(factors.sum(0), self._centre, alpha=-1)

    def _rows(self, chosen: Tensor) -> Tensor:
        return super()._rows(chosen).sub_(self._centre)

    def _largest(self) -> Tensor:
        return torch.maximum(self.stored.amax(0) - self._centre, self._centre - self.stored.amin(0))


class SparseInputs(Inputs):
    sparse = True
    stored: SparseRows

    def times(self, weights: Tensor) -> Tensor:
        parts = (weights[:, :-1], weights[:, -1]) if self.bias else (weights,)
        return functional.linear(self.stored, *parts)  # type: ignore[arg-type]

    def squares(self, weights: Tensor) -> Tensor:
        """Each column's sum of squares, with a weight for each row."""
        stored, shift = self.stored, self._shift()
        terms = stored.values * (stored.values + 2 * shift[stored.columns]) * weights[stored.rows]
        sums = (shift.square() * weights.sum()).index_add_(0, stored.columns, terms)
        return torch.cat([sums, weights.sum()[None]]) if self.bias else sums

    def _combined(self, factors: Tensor) -> Tensor:
        stored = self.stored
        terms = factors.T.index_select(1, stored.rows) * stored.values
        return torch.outer(factors.sum(0), self._shift()).index_add_(1, stored.columns, terms)

    def _rows(self, chosen: Tensor) -> Tensor:
        stored = self.stored
        places = chosen.new_full(stored.shape[:1], -1)
        places[chosen] = torch.arange(len(chosen), device=chosen.device)
        rows = places[stored.rows]
        kept = rows >= 0
        shape = len(chosen), stored.shape[1]
        return SparseRows(
            rows[kept], stored.columns[kept], stored.values[kept], shape, stored.shift
        ).dense()

    def _largest(self) -> Tensor:
        stored, shift = self.stored, self._shift()
        sizes = (stored.values + shift[stored.columns]).abs()
        return shift.abs().scatter_reduce_(0, stored.columns, sizes, "amax")

    def _shift(self) -> Tensor:
        stored = self.stored
        return stored.values.new_zeros(stored.shape[1]) if stored.shift is None else stored.shift


def inputs_of(given: Any, bias: bool, dtype: torch.dtype) -> Inputs:
    """A tensor's leading axes all become rows."""
    if isinstance(given, SparseRows):
        return SparseInputs(given, bias)
    given = given.detach().to(dtype)  # it may come from autocast
    if given.layout == torch.strided:
        return Inputs(given.reshape(-1, given.shape[-1]), bias)
    entries = given.to_sparse_coo().coalesce()
    rows, columns = entries.indices()
    return SparseInputs(SparseRows(rows, columns, entries.values(), given.shape), bias)


class Call(NamedTuple):
    """One use of a linear layer. `output_grads` are the losses' gradients in its outputs."""

    block: int
    inputs: Inputs
    output_grads: Tensor
    fixed: bool  # whether its inputs depend on no parameter
