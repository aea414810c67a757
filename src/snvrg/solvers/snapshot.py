"""One pass over some or all of the samples, at one point."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from snvrg.objectives.objective import Objective
from snvrg.objectives.per_sample.autograd import SampleGradients, agree
from snvrg.solvers.layer_sums import LayerSums, Sketch, chunk_statistics, extended

MOST_KEPT = 2**26
"""Output gradients in a snapshot. Beyond that, a step evaluates its batch at both points."""


@dataclass
class Snapshot:
    """The objective at `x`, weight decay included, on the samples that were asked for.

    Attributes:
        losses, importance: for each of those samples.
        output_grads: for each call of a linear layer, if they and `rest` give any batch's gradient.
        rest: the mean gradient that does not pass through those calls: that of a penalty.
        magnitude: the same mean of the losses' absolute values.
    """

    x: Tensor
    loss: float
    gradient: Tensor
    grad_norm: float
    magnitude: float
    losses: Tensor
    importance: Tensor | None = None
    output_grads: list[Tensor] | None = None
    rest: Tensor | None = None

    @property
    def finite(self) -> bool:
        return math.isfinite(self.loss) and math.isfinite(self.grad_norm)

    @property
    def rounding(self) -> float:
        """The least change of `loss` that means anything."""
        return 4 * torch.finfo(self.x.dtype).eps * self.magnitude

    def gains_on(self, other: "Snapshot") -> bool:
        """Whether its loss or its gradient is clearly the lower one."""
        return self.loss < other.loss - other.rounding or self.grad_norm < 0.9 * other.grad_norm

    def rise_to(self, other: "Snapshot") -> float:
        """The change of the loss. One that rounding would hide is told from the gradients."""
        if not other.finite:
            return math.inf
        rise = other.loss - self.loss
        if abs(rise) > self.rounding:
            return rise
        return float((self.gradient + other.gradient) @ (other.x - self.x)) / 2


@dataclass
class Curvature:
    """What a preconditioner is made of.

    Attributes:
        count: the samples in `layers`' sums.
        complete: whether those are all.
        penalty: the diagonal of a penalty's Hessian.
        has_rest: whether any gradient bypasses the layers on fixed inputs.
        spread: each entry's mean square among the samples' gradients, over twice the mean loss.
        hessian: the mean of some samples' whole Hessians, if that was asked for and exists.
    """

    count: int
    complete: bool
    layers: dict[int, LayerSums] = field(default_factory=dict)
    penalty: Tensor | None = None
    has_rest: bool = False
    spread: Tensor | None = None
    hessian: Tensor | None = None


class _ChunkMeans(NamedTuple):
    """Means over a chunk. All but the first two are there only if the curvature is learnt."""

    losses: Tensor
    gradient: Tensor
    output_grads: list[Tensor] | None = None
    rest: Tensor | None = None
    penalty: Tensor | None = None
    sums: Sequence[tuple[int, LayerSums]] = ()
    importance: Tensor | None = None
    hessian: Tensor | None = None


def take_snapshot(
    objective: Objective,
    x: Tensor,
    indices: np.ndarray,
    weight_decay: float | Tensor,
    sketches: Sequence[Sketch | None] | None = None,
    random: Callable[[int], np.random.Generator] | None = None,
    hessians: int = 0,
    reusable: bool = False,
) -> tuple[Snapshot, Curvature]:
    """With a sketch for each block, and a generator for each chunk, it learns the curvature too.

    It then keeps the output gradients if it can, as it does with `reusable`. With `hessians`, it
    takes the whole Hessian on at least so many of the first samples.
    """
    count, layout = len(indices), objective.per_sample.layout
    # Two chunks tell a penalty from a sample's own gradient, and sixteen give a variance.
    reusable = reusable or sketches is not None
    least = 1 if not reusable else min(count // 2, 2 if layout.is_linear else 16)
    chunks = np.array_split(indices, max(least, -(-count // (objective.chunk_size or count))))
    has_room = count * sum(block.outputs for block in layout.blocks) <= MOST_KEPT

    def summarise(number: int, found: SampleGradients) -> _ChunkMeans:
        size = len(chunks[number])
        gradient = layout.gradient(found.calls, found.rest) / size
        if not reusable:
            hessian = None if found.hessian is None else found.hessian / size
            return _ChunkMeans(found.losses, gradient, hessian=hessian)
        fixed = found.aligned and found.calls and all(call.fixed for call in found.calls)
        output_grads = [call.output_grads for call in found.calls] if fixed and has_room else None
        rest, penalty = (
            each if each is None else each / size for each in (found.rest, found.rest_curvature)
        )
        if sketches is None or random is None:
            return _ChunkMeans(found.losses, gradient, output_grads, rest)
        sums, importance = chunk_statistics(layout, found, sketches, size / count, random(number))
        return _ChunkMeans(found.losses, gradient, output_grads, rest, penalty, sums, importance)

    learnt = _Learning(Curvature(count, count == objective.size), len(chunks), not layout.is_linear)
    gradient = x * weight_decay
    losses: list[Tensor] = []
    whole = -(-hessians // len(chunks[0]))
    for chunk in objective.over_chunks(x, chunks, sketches is not None, summarise, whole):
        losses = extended(losses, [chunk.losses])
        gradient.add_(chunk.gradient, alpha=len(chunk.losses) / count)
        learnt.add(chunk)

    joined = torch.cat(losses)
    values, point, on_host = (each.cpu().double() for each in (joined, x, gradient))
    penalty = float(decay_term(point, weight_decay))
    loss, magnitude = (float(each.mean()) + penalty for each in (values, values.abs()))
    snapshot = Snapshot(x, loss, gradient, float(on_host.norm()), magnitude, joined)
    return snapshot, learnt.finish(snapshot)


def decay_term(x: Tensor, weight_decay: float | Tensor) -> Tensor:
    """Σ weight_decay·x²/2, with one value for all entries or one for each."""
    if isinstance(weight_decay, Tensor):
        return (x * weight_decay.to(x)) @ x / 2
    return weight_decay / 2 * (x @ x) if weight_decay else x.new_zeros(())


class _Learning:
    """Sums the chunks' statistics as they come, so that none has to be kept whole."""

    def __init__(self, curvature: Curvature, chunks: int, needs_spread: bool) -> None:
        self._curvature, self._chunks, self._needs_spread = curvature, chunks, needs_spread
        self._importance: list[Tensor] = []
        self._output_grads: list[list[Tensor]] | None = []
        self._last: _ChunkMeans | None = None
        self._in_hessian = 0

    def add(self, chunk: _ChunkMeans) -> None:
        curvature, last, eps = self._curvature, self._last, torch.finfo(chunk.losses.dtype).eps
        if chunk.hessian is not None:
            self._in_hessian += len(chunk.losses)
            known, share = curvature.hessian, len(chunk.losses) / self._in_hessian
            curvature.hessian = chunk.hessian if known is None else known.lerp(chunk.hessian, share)
        if chunk.importance is not None:
            self._importance = extended(self._importance, [chunk.importance])
        self._last, curvature.has_rest = chunk, curvature.has_rest or chunk.rest is not None
        for block, sums in chunk.sums:
            earlier = curvature.layers.get(block)
            curvature.layers[block] = earlier.plus(sums) if earlier else sums
        if chunk.output_grads is None or (last and not _same_penalty(last, chunk, 1000 * eps)):
            self._output_grads = None
        elif self._output_grads is not None:
            self._output_grads.append(chunk.output_grads)
        if last and self._needs_spread and self._importance:
            change = chunk.gradient - last.gradient
            change *= change.abs() > 100 * eps * chunk.gradient.abs()
            term = change.square_().mul_(len(chunk.losses) / 2 / (self._chunks - 1))
            curvature.spread = term if curvature.spread is None else term + curvature.spread

    def finish(self, snapshot: Snapshot) -> Curvature:
        curvature = self._curvature
        if self._importance:
            snapshot.importance = torch.cat(self._importance)
        if self._last and self._output_grads:
            snapshot.output_grads = [torch.cat(x) for x in zip(*self._output_grads, strict=True)]
            snapshot.rest, curvature.penalty = self._last.rest, self._last.penalty
        if curvature.spread is not None:
            # The mean is all there is where the loss is straight.
            curvature.spread += snapshot.gradient.square()
            curvature.spread /= 2 * snapshot.magnitude or 1
        return curvature


def _same_penalty(a: _ChunkMeans, b: _ChunkMeans, tolerance: float) -> bool:
    return (
        a.rest is b.rest if a.rest is None or b.rest is None else agree(a.rest, b.rest, tolerance)
    )
