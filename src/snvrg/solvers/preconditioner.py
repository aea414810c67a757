"""A rough inverse of the Hessian: a factor for each linear layer, and a diagonal for the rest.

`Secants` corrects it by limited-memory BFGS updates, in the compact form of Byrd, Nocedal and
Schnabel (1994).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from snvrg.objectives.per_sample.layout import FlatLayout, LinearBlock
from snvrg.solvers.layer_sums import WIDE, LayerSums, Sketch, draws, probes_for
from snvrg.solvers.snapshot import Curvature, Snapshot

DIAGONAL_DAMPING = 1 / 25
"""Of the trace. Only the heaviest columns of a sparse matrix gain from a scale of their own."""


class Factor(NamedTuple):
    """The inverse of G ⊗ A + I ⊗ M, for a diagonal M that holds the penalties and the damping.

    Attributes:
        scaling: M^(-1/2).
        inputs, outputs: the eigenvectors of the scaled A, or its leading ones, and those of G.
        gains: the inverse's eigenvalues in those bases.
        largest: of each input so far.
        common: the inverse for a change of all outputs alike, if the loss ignores that.
        centres: for each output, how far the inputs that matter to it lie from the mean of all.
            G ⊗ A is then that of a layer whose outputs each see the inputs less their own centre.
    """

    scaling: Tensor
    inputs: Tensor | None
    outputs: Tensor | None
    gains: Tensor | None
    largest: Tensor
    common: float | Tensor | None = None
    centres: Tensor | None = None

    @property
    def is_whole(self) -> bool:
        return self.inputs is not None and self.inputs.shape[0] == self.inputs.shape[1]

    def solve(self, matrix: Tensor) -> Tensor:
        if self.common is None:
            return self._inverse(matrix)
        mean = matrix.mean(0)
        result = self._inverse(matrix - mean)
        return result.add_(mean.mul_(self.common).sub_(result.mean(0)))

    def leverage_probes(self, probes: Tensor) -> Tensor:
        gains = None if self.gains is None else self.gains.reciprocal().mean(0).rsqrt()
        if self.is_whole and self.inputs is not None and gains is not None:
            return (probes * gains) @ self.inputs.T * self.scaling
        return self._through(probes, gains) * self.scaling

    def _inverse(self, matrix: Tensor) -> Tensor:
        if self.centres is None:
            return self._kronecker_inverse(matrix)
        centred = torch.addcmul(matrix, matrix[:, -1:], self.centres, value=-1)
        result = self._kronecker_inverse(centred)
        result[:, -1] -= (result * self.centres).sum(1)
        return result

    def _kronecker_inverse(self, matrix: Tensor) -> Tensor:
        turned = matrix * self.scaling
        if self.outputs is None:
            return self._through(turned, self.gains).mul_(self.scaling)
        turned = self._through(self.outputs.T @ turned, self.gains)
        return (self.outputs @ turned).mul_(self.scaling)

    def _through(self, matrix: Tensor, gains: Tensor | None) -> Tensor:
        basis = self.inputs
        if basis is None or gains is None:
            return matrix
        if self.is_whole:
            return (matrix @ basis).mul_(gains) @ basis.T
        return torch.addmm(matrix, (matrix @ basis).mul_(gains - 1), basis.T)


class Preconditioner(NamedTuple):
    factors: list[Factor | None]
    diagonal: Tensor | None  # the inverse for entries that have no factor
    complete: bool  # whether it has seen all samples

    @classmethod
    def of(
        cls,
        layout: FlatLayout,
        curvature: Curvature,
        weight_decay: float | Tensor,
        damping: float,
        earlier: "Preconditioner | None",
    ) -> "Preconditioner":
        factors: list[Factor | None] = [None] * len(layout.blocks)
        for number, sums in curvature.layers.items():
            block, decay = layout.blocks[number], weight_decay
            if isinstance(decay, Tensor):
                decay = block.of(decay).mean(0)
            last = earlier.factors[number] if earlier else None
            if sums.largest is None and last:
                sums = sums._replace(largest=last.largest)
            penalty = 0 if curvature.penalty is None else block.of(curvature.penalty).mean(0)
            fixed = number in layout.fixed_blocks
            has_common = _ignores_a_common_change(sums) and not curvature.has_rest
            if not has_common:  # the centres help only once a common change is split off
                sums = sums._replace(totals=None)
            factor = _factor(block, sums, curvature.count, decay + penalty, damping, fixed)
            if has_common:
                # There the gradient of a large input is all rounding, which must not be magnified.
                noise = factor.largest.square() * (torch.finfo(layout.dtype).eps / 100)
                factor = factor._replace(common=(decay > 0) / (decay + 1e-9 + noise))
            factors[number] = factor
        diagonal = None
        if not (layout.is_linear and all(factors)):
            diagonal = _diagonal(layout, curvature.spread, weight_decay)
        return cls(factors, diagonal, curvature.complete)

    def is_whole(self, layout: FlatLayout) -> bool:
        """Whether nearly all parameters are in layers on fixed inputs, each with a full matrix."""
        whole = all(each and each.is_whole for each in self.factors)
        fixed = sum(layout.blocks[n].outputs * layout.blocks[n].width for n in layout.fixed_blocks)
        is_a_network = len(layout.fixed_blocks) < len(layout.blocks)
        return whole and not is_a_network and fixed >= 0.9 * layout.size

    def solve(self, layout: FlatLayout, vector: Tensor) -> Tensor:
        blocks = layout.blocks
        if self.diagonal is None and len(blocks) == 1 and self.factors[0]:
            return self.factors[0].solve(vector.view(blocks[0].outputs, -1)).view(-1)
        result = vector.clone() if self.diagonal is None else vector * self.diagonal
        for block, factor in zip(blocks, self.factors, strict=True):
            if factor:
                block.of(result).copy_(factor.solve(block.of(vector)))
        return result


def sketches_of(
    layout: FlatLayout, earlier: Preconditioner | None, random: np.random.Generator
) -> list[Sketch | None]:
    sketches: list[Sketch | None] = [None] * len(layout.blocks)
    for number, factor in enumerate(earlier.factors if earlier else ()):
        if factor and earlier:
            probes = factor.leverage_probes(probes_for(layout, len(factor.scaling), random))
            sketches[number] = Sketch(probes, earlier.complete and number in layout.fixed_blocks)
    return sketches


def works_on_rows(rows: int, width: int) -> bool:
    """Whether a factor's eigenvectors come from the products of its rows, and not its columns."""
    return width > WIDE or 2 * rows < width


def _factor(
    block: LinearBlock,
    sums: LayerSums,
    count: int,
    floor: Tensor | float,
    damping: float,
    own_scales: bool,
) -> Factor:
    """Damping covers the directions that the drawn rows have missed, in each input's own scale."""
    largest = sums.largest
    assert largest is not None
    if sums.squares is not None:
        # A sample's trace lies mostly in two outputs, and an overestimate would slow all others.
        squares = sums.squares / (count * block.outputs * min(2, block.outputs))
        diagonal = squares + DIAGONAL_DAMPING * max(1, damping) * squares.sum() + floor
        return Factor(torch.where(diagonal > 0, diagonal, 1).rsqrt(), None, None, None, largest)

    typical = largest[largest > 0].median().nan_to_num(1) if own_scales else largest.max()
    scales = torch.where((largest > 0) & own_scales, largest, torch.where(typical > 0, typical, 1))
    rows, sizes = torch.cat(sums.rows), scales * count**0.5
    gram, centres = None, _centres(sums, count, floor)
    if centres is not None:
        rows.addcmul_(rows[:, -1:].clone(), centres[torch.cat(sums.owners)], value=-1)
    if not works_on_rows(len(rows), block.width):
        gram = (rows.T @ rows).div_(sizes).div_(sizes[:, None])
    trace = rows.div_(sizes).norm().square() if gram is None else gram.trace()
    eps = torch.finfo(rows.dtype).eps
    metric = trace * max(damping / draws(block.width), 2 * eps) / block.outputs + floor / scales**2
    scaling = torch.where(metric > 0, metric, 1).rsqrt()
    if gram is None:
        values, mixtures = _eigen(rows.mul_(scaling) @ rows.T)
        kept = values > 10 * eps * values.sum()
        values, inputs = values[kept], rows.T @ (mixtures[:, kept] / values[kept].sqrt())
    else:
        gram.mul_(scaling).mul_(scaling[:, None])
        root = _inverse_root(gram) if block.outputs == 1 else None
        if root is not None:
            return Factor(scaling / scales, root, None, root.new_ones(1, 1), largest)
        values, inputs = _eigen(gram)
    shares, outputs = rows.new_full((1,), 1 / block.outputs), None
    if sums.outputs is not None and _trace(sums.outputs) > 0:
        shares = sums.outputs / _trace(sums.outputs)
        if shares.dim() == 2:
            shares, outputs = _eigen(shares)
        shares = 0.95 * shares + 0.05 / block.outputs  # no output is taken for flat
    gains = (torch.outer(shares, values) + 1).reciprocal()
    return Factor(scaling / scales, inputs.contiguous(), outputs, gains, largest, centres=centres)


def _centres(sums: LayerSums, count: int, floor: Tensor | float) -> Tensor | None:
    """A softmax curves most where a class moves along the mean of its own samples.

    No Kronecker product has that, since the direction differs from class to class. A class's bias
    can take it up, unless a penalty holds the bias.
    """
    if sums.totals is None:
        return None
    masses = sums.totals[:, -1:]
    mean = sums.totals.sum(0) / masses.sum()
    penalty = floor[-1] if isinstance(floor, Tensor) else floor
    return (sums.totals - masses * mean) / (masses + 0.05 * masses.mean() + count * penalty)


def _ignores_a_common_change(sums: LayerSums) -> bool:
    """As a softmax does. Only weight decay acts there, so damping would all but stop it."""
    if sums.outputs is None or sums.common is None:
        return False
    return bool(sums.common < 100 * torch.finfo(sums.common.dtype).eps * _trace(sums.outputs))


def _trace(matrix_or_diagonal: Tensor) -> Tensor:
    return matrix_or_diagonal.trace() if matrix_or_diagonal.dim() == 2 else matrix_or_diagonal.sum()


def _eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """On the host, since not every device has it."""
    on_host = matrix.cpu().nan_to_num(0, 0, 0)
    try:
        values, vectors = torch.linalg.eigh(on_host)
    except torch.linalg.LinAlgError:  # in float32, with many repeated eigenvalues
        values, vectors = torch.linalg.eigh(on_host.double())
    return values.clamp(min=0).to(matrix), vectors.to(matrix)


def _inverse_root(gram: Tensor) -> Tensor | None:
    """R with R·Rᵀ = (gram + I)⁻¹. It is all that one output needs, at a fifth of the cost."""
    identity = torch.eye(len(gram), dtype=gram.dtype)
    upper, failed = torch.linalg.cholesky_ex(gram.cpu() + identity, upper=True)
    return None if failed else torch.linalg.solve_triangular(upper, identity, upper=True).to(gram)


def _diagonal(layout: FlatLayout, spread: Tensor | None, weight_decay: float | Tensor) -> Tensor:
    """An entry whose samples have larger gradients belongs to a larger feature."""
    result = layout.zeros() + 1
    if spread is not None:
        spread = spread.nan_to_num(0, 0, 0)
    if spread is not None and spread.any():
        overall, parts = spread[spread > 0].median(), layout.parts(result)
        decays = layout.parts(layout.zeros() + weight_decay)
        for parameter, own in layout.parts(spread).items():
            typical = own[own > 0].median() if own.any() else overall
            kept = torch.where(own > 0, own + 1e-4 * typical, typical)
            parts[parameter].copy_((kept + decays[parameter]).reciprocal())
    return result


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

    def solve_scaled(self, vector: Tensor, initial: Callable[[Tensor], Tensor]) -> Tensor:
        """The same, with `initial` scaled to the curvature of the last pair, as in L-BFGS."""
        scale = 1 / float(self.changes[-1] @ initial(self.changes[-1]))
        return self.solve(vector, lambda each: initial(each).mul_(scale))


def remembered(
    secants: Secants | None, old: Snapshot, new: Snapshot, memory: int
) -> Secants | None:
    """With one more pair, unless the loss does not curve upward along it."""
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
