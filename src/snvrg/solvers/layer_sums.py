"""What a pass over the data learns about the curvature, beside the gradient."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from snvrg.objectives.per_sample.autograd import SampleGradients
from snvrg.objectives.per_sample.inputs import Call, SparseInputs
from snvrg.objectives.per_sample.layout import FlatLayout

WIDE = 2100
"""A layer with more inputs than this gets no full matrix."""
MANY_OUTPUTS = 512
"""Nor do more outputs than this."""
MANY_CLASSES = 32
"""Nor more than this in a linear model, where the classes' centres leave it little to add."""
UNIFORM_SHARE = 0.1


class LayerSums(NamedTuple):
    """A layer's Hessian is about the sum of w·(a aᵀ) ⊗ (u uᵀ), for inputs a.

    u is the direction of the gradient in the layer's outputs.

    Attributes:
        rows: some √w·a, drawn by leverage and scaled so that their Gram matrix is Σ w·a aᵀ on
            average. For wide, sparse inputs `squares` has that sum's diagonal instead.
        outputs: Σ w·u uᵀ, or for many outputs a diagonal in its place.
        common: the sum of all that matrix's entries.
        largest: of each input, or `None` if it is known already.
        totals: in a linear model, each output's Σ w·s·a, where s is its share of |u|.
        owners: with `totals`, an output for each of the `rows`, drawn by those shares.
    """

    rows: list[Tensor]
    squares: Tensor | None
    outputs: Tensor | None
    common: Tensor | None
    largest: Tensor | None
    totals: Tensor | None
    owners: list[Tensor]

    def plus(self, other: "LayerSums") -> "LayerSums":
        return LayerSums(
            extended(self.rows, other.rows),
            _joined(torch.add, self.squares, other.squares),
            _joined(torch.add, self.outputs, other.outputs),
            _joined(torch.add, self.common, other.common),
            _joined(torch.maximum, self.largest, other.largest),
            _joined(torch.add, self.totals, other.totals),
            extended(self.owners, other.owners),
        )


def extended(parts: list[Tensor], more: list[Tensor]) -> list[Tensor]:
    """Joined now and then. A small part from each chunk would pin that chunk's freed memory."""
    parts = parts + more
    return [torch.cat(parts)] if len(parts) > 32 else parts


def _joined(join: Callable[..., Tensor], a: Tensor | None, b: Tensor | None) -> Tensor | None:
    return b if a is None else a if b is None else join(a, b)


class Sketch(NamedTuple):
    """From the last preconditioner: |probes·a|² estimates the leverage of a layer's input a."""

    probes: Tensor
    knows_scales: bool


def draws(width: int) -> int:
    """How many rows stand for all."""
    return max(2000, 4 * width) if width <= WIDE else 512


def chunk_statistics(
    layout: FlatLayout,
    found: SampleGradients,
    sketches: Sequence[Sketch | None],
    share: float,
    random: np.random.Generator,
) -> tuple[list[tuple[int, LayerSums]], Tensor]:
    """Each call's sums, and how much each sample matters, for this `share` of a pass."""
    importance, sums = torch.zeros_like(found.losses), []
    sizes = [_sizes(call) for call in found.calls]
    for call, own, weights in zip(found.calls, sizes, _row_weights(found, sizes), strict=True):
        inputs, block, sketch = call.inputs, layout.blocks[call.block], sketches[call.block]
        largest = None if sketch and sketch.knows_scales else inputs.largest()
        if sketch:
            probes = sketch.probes
        else:
            assert largest is not None
            probes = probes_for(layout, block.width, random) / torch.where(largest > 0, largest, 1)
        scores = (weights * inputs.times(probes).square_().mean(1)).nan_to_num_(0, 0, 0)
        if found.aligned:
            importance += scores
        found_sums, places = LayerSums([], None, None, None, largest, None, []), None
        if isinstance(inputs, SparseInputs) and block.width > WIDE:
            found_sums = found_sums._replace(squares=inputs.squares(weights))
        else:
            chances = np.minimum(
                1, draws(block.width) * share * probabilities(scores, UNIFORM_SHARE)
            )
            chosen = np.flatnonzero(random.random(len(chances)) < chances)
            places = layout.on_device(chosen)
            factors = (weights[places] / layout.on_device(chances[chosen])).sqrt_()
            found_sums.rows.append(inputs.rows(places) * factors[:, None])
        if block.outputs > 1:
            common = (call.output_grads.sum(1) / own).nan_to_num_(0, 0, 0).square() @ weights
            found_sums = found_sums._replace(common=common)
            if layout.is_linear and block.bias and places is not None:
                points = layout.on_device(random.random(len(places)))
                totals, owners = _by_output(call, weights, places, points)
                found_sums = found_sums._replace(totals=totals, owners=[owners])
            if found_sums.totals is not None and block.outputs > MANY_CLASSES:
                outputs = found_sums.totals[:, -1]
            else:
                outputs = _of_outputs(call, weights.sqrt() / own)
            found_sums = found_sums._replace(outputs=outputs)
        sums.append((call.block, found_sums))
    return sums, importance


def probes_for(layout: FlatLayout, width: int, random: np.random.Generator) -> Tensor:
    return layout.on_device(random.integers(2, size=(8, width)) * 2.0 - 1)


def probabilities(scores: Tensor, uniform_share: float) -> np.ndarray:
    values = scores.cpu().numpy().astype(np.float64)
    total = values.sum()
    if not total > 0:
        return np.full(len(values), 1 / len(values))
    return values * ((1 - uniform_share) / total) + uniform_share / len(values)


def _of_outputs(call: Call, factors: Tensor) -> Tensor:
    scaled = (call.output_grads * factors[:, None]).nan_to_num_(0, 0, 0)
    return scaled.square_().sum(0) if scaled.shape[1] > MANY_OUTPUTS else scaled.T @ scaled


def _by_output(
    call: Call, weights: Tensor, places: Tensor, points: Tensor
) -> tuple[Tensor, Tensor]:
    """The `totals`, and the `owners` of the rows at `places`, by random `points` below 1."""
    shares = call.output_grads.abs()
    shares *= (weights / shares.sum(1)).nan_to_num_(0, 0, 0)[:, None]
    cumulative = shares[places].cumsum(1)
    owners = (cumulative < cumulative[:, -1:] * points[:, None]).sum(1)
    return call.inputs.combined(shares), owners


def _sizes(call: Call) -> Tensor:
    rows = call.output_grads
    return rows.square().sum(1).sqrt_() if rows.shape[1] > 1 else rows[:, 0].abs()


def _row_weights(found: SampleGradients, of_calls: list[Tensor]) -> list[Tensor]:
    """The last layer's curvature, carried back to the others as Gauss and Newton would.

    Far from the minimum, or at a kink, the second derivative may vanish. A loss that is bounded
    below by zero must still curve, by about gradient²/loss.
    """
    if not found.calls:
        return []
    sizes, losses = of_calls[-1], found.losses.abs()
    magnitudes = losses.mean() + (losses if len(losses) == len(sizes) else losses.mean())
    last = (sizes.square() / (4 * magnitudes)).nan_to_num_(0, 0, 0)
    if found.curvatures is not None:
        last = torch.maximum(last, found.curvatures.nan_to_num(0, 0, 0))

    def carried(own: Tensor) -> Tensor:
        if len(own) == len(sizes):
            return (last * (own / sizes).square()).nan_to_num_(0, 0, 0)
        return (own.square() * (last.sum() / sizes.square().sum())).nan_to_num_(0, 0, 0)

    return [*map(carried, of_calls[:-1]), last]
