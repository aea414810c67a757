"""The f_i: each sample's loss, and what it sends back through the model's linear layers."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from snvrg.compat import tensor_float_32
from snvrg.optim.checks import whole
from snvrg.optim.isolation import evaluation_mode
from snvrg.optim.objective import differentiate, without_cudnn
from snvrg.optim.solvers.layout import Layout
from snvrg.optim.solvers.watching import Call, watching

Result = TypeVar("Result")


class Evaluation(NamedTuple):
    """A batch at one point. Derivatives are those of the sum of its losses.

    Attributes:
        aligned: whether the calls are the usual ones, each with a row for each sample, in order.
        rest: the gradient, but for what passes through the `fixed` calls.
        curvatures: for each row of the last call, the second derivative along its slope.
        rest_curvature: the diagonal of the Hessian that belongs to `rest`, roughly.
    """

    losses: Tensor
    calls: list[Call]
    aligned: bool
    rest: Tensor | None
    curvatures: Tensor | None = None
    rest_curvature: Tensor | None = None


class Samples:
    """Evaluates `losses` in evaluation mode, and counts every sample that goes through it.

    Attributes:
        fixed_blocks: the layers whose inputs depend on no parameter.
        is_linear: whether those hold all parameters.
        examined: the cost of finding that out.
    """

    def __init__(
        self,
        model: nn.Module | Iterable[Tensor],
        losses: Callable[[Tensor], Tensor],
        size: int,
        chunk_size: int = 2048,
    ) -> None:
        self.layout, self._losses = Layout(model), losses
        self._module = model if isinstance(model, nn.Module) else None
        layers = self._module.modules() if self._module is not None else ()
        self._recurrent = any(isinstance(layer, nn.RNNBase) for layer in layers)
        self.size, self.chunk_size = whole("size", size), whole("chunk_size", chunk_size)
        self.gradient_evaluations = self.examined = 0
        self.is_linear = False
        self._usual: list[int] | None = None  # the calls' blocks, if their rows are the samples
        self.fixed_blocks: set[int] = set()
        self._watched, self._loaded = list(enumerate(self.layout.blocks)), torch.empty(0)
        self._evaluated: Tensor | None = None

    def examine(self) -> None:
        """Look at a few samples twice, in different company. Refuse losses that then differ."""
        x, count = self.layout.read(), min(6, self.size, self.chunk_size)
        first, half = np.linspace(0, self.size - 1, count).astype(int), (count + 1) // 2
        # Half of them keep their places, since rounding depends on a row's place.
        again = np.r_[np.arange(half), np.roll(np.arange(half), 1)][:count]
        try:
            one = self.evaluate(x, first)
        except RuntimeError:  # such as a derivative within `losses`, which needs the real weights
            self._watched = []
            one = self.evaluate(x, first)
        other = self.evaluate(x, first[again])
        self.check_untouched()
        if not agree(one.losses[:half], other.losses[:half], 1e-3):
            raise ValueError(
                "A sample's loss changes from call to call, or with the other samples of its "
                "batch. It must follow from the sample and the parameters alone: no random "
                "transforms, and one loss for each index, in their order."
            )
        self.examined = self.gradient_evaluations
        moving = {call.block for call in one.calls if not call.fixed}
        self.fixed_blocks = {call.block for call in one.calls} - moving
        sizes = (self.layout.blocks[number].of(x).numel() for number in self.fixed_blocks)
        self.is_linear = sum(sizes) == self.layout.size
        places, rows = self.on_device(again), self.on_device(np.arange(count))
        if len(one.calls) == len(other.calls) and all(
            len(a.slopes) == len(b.slopes) == count
            and agree(a.inputs.rows(places), b.inputs.rows(rows), 1e-3)
            for a, b in zip(one.calls, other.calls, strict=True)
        ):
            self._usual = [call.block for call in one.calls]

    def check_untouched(self) -> None:
        """A write through `.data` leaves no trace but in the values."""
        if self._evaluated is self._loaded and not agree(self._loaded, self.layout.read(), 0):
            raise ValueError(
                "Computing the losses changes the parameters, as a clamp in place or an Embedding "
                "with max_norm does. Make the constraint a part of the model's forward instead."
            )

    def load(self, x: Tensor) -> None:
        """Give the model these weights. Nobody writes to a point, so its identity names it."""
        if x is not self._loaded:
            self.layout.write(x)
            self._loaded = x

    def evaluate(
        self, x: Tensor, indices: np.ndarray, weights: Tensor | None = None, curvature: bool = False
    ) -> Evaluation:
        """With `weights`, the derivatives are those of the weighted sum."""
        self.gradient_evaluations += len(indices)
        return self._evaluate(x, indices, weights, curvature)

    def gradient(self, calls: Iterable[Call], rest: Tensor | None) -> Tensor:
        blocks, total = self.layout.blocks, rest
        for call in calls:
            if call.fixed:
                part = call.inputs.combined(call.slopes)
                if part.numel() == self.layout.size:
                    total = part.view(-1) if total is None else part.view(-1).add_(total)
                else:
                    total = self.layout.zeros() if total is None else total.clone()
                    blocks[call.block].of(total).add_(part)
        return self.layout.zeros() if total is None else total

    def map(self, function: Callable[[int], Result], count: int) -> Iterator[Result]:
        """The function of each chunk's number. A distributed run deals them out."""
        return map(function, range(count))

    def agreed(self, value: Result) -> Result:
        """In a distributed run, the first rank's value."""
        return value

    def on_device(self, values: np.ndarray) -> Tensor:
        dtype = self.layout.dtype if values.dtype.kind == "f" else None
        return torch.from_numpy(values).to(self.layout.device, dtype)

    def _evaluate(
        self, x: Tensor, indices: np.ndarray, weights: Tensor | None, curvature: bool
    ) -> Evaluation:
        self.load(x)
        self._evaluated = x
        parameters, module = self.layout.parameters, self._module
        training = module is not None and any(each.training for each in module.modules())
        mode = evaluation_mode(module) if module is not None and training else nullcontext()
        with mode, torch.enable_grad(), tensor_float_32(False), without_cudnn(self._recurrent):
            with watching(self._watched, x) as seen:
                losses = _checked(self._losses(torch.tensor(indices)), len(indices))
            total = losses.sum() if weights is None else losses @ weights.to(losses.dtype)
            outputs = [each.outputs for each in seen]
            found = differentiate(total, [*outputs, *parameters], curvature and bool(seen))
            if not found:
                raise ValueError(_NO_GRADIENT)
            seen = [each for each in seen if each.outputs in found]
            direct = {p: found[p] for p in parameters if p in found}
            bent: dict[Tensor, Tensor] = {}
            if curvature and seen:
                bent = _along({seen[-1].outputs: _unit(found[seen[-1].outputs].detach())}, found)
                if all(each.fixed for each in seen):
                    bent |= _along({p: _alternating(p) for p in direct}, found)
        calls = [each.call(found[each.outputs], x.dtype) for each in seen]
        aligned = [call.block for call in calls] == self._usual
        last = bent.pop(seen[-1].outputs, None) if seen else None
        return Evaluation(
            losses.detach().to(x.dtype),
            calls,
            aligned and all(len(call.slopes) == len(indices) for call in calls),
            self.layout.joined(direct) if direct else None,
            None if last is None else last.reshape(calls[-1].slopes.shape).to(x.dtype).norm(dim=1),
            self.layout.joined(bent).abs_().nan_to_num_(0, 0, 0) if bent else None,
        )


def _along(directions: dict[Tensor, Tensor], found: dict[Tensor, Tensor]) -> dict[Tensor, Tensor]:
    """The Hessian in these tensors, times the directions, or nothing if autograd has none."""
    terms = [(found[p] * each).sum() for p, each in directions.items() if found[p].requires_grad]
    with suppress(RuntimeError):
        if terms:
            leaves: Sequence[Tensor] = list(directions)
            values = torch.autograd.grad(terms, leaves, retain_graph=True, allow_unused=True)
            return {p: v for p, v in zip(leaves, values, strict=True) if v is not None}
    return {}


def _unit(slopes: Tensor) -> Tensor:
    """Each row's direction. A row of zeros gets that of the first output."""
    largest = slopes.abs().amax(-1, keepdim=True)
    rows = torch.where(largest > 0, slopes / largest, 0)
    rows[..., 0] += largest[..., 0] == 0
    return rows / rows.norm(dim=-1, keepdim=True)


def _alternating(like: Tensor) -> Tensor:
    return (torch.arange(like.numel(), device=like.device) % 2 * 2 - 1).view(like.shape)


def agree(first: Tensor, second: Tensor, tolerance: float) -> bool:
    """Whether they differ by at most that share of their largest finite entry."""
    first, second = first.nan_to_num(0, 0, 0), second.nan_to_num(0, 0, 0)
    return bool((first - second).abs().max() <= tolerance * first.abs().max())


_NO_GRADIENT = (
    "The losses do not depend on the model's parameters. Compute them with torch's operators, "
    "without detach() or no_grad()."
)


def _checked(losses: Any, count: int) -> Tensor:
    shapes = [(count,), (count, 1), *[()] * (count == 1)]  # `squeeze` leaves one loss no axis
    if not isinstance(losses, Tensor) or losses.shape not in shapes:
        found = tuple(losses.shape) if isinstance(losses, Tensor) else type(losses).__name__
        raise ValueError(
            f"losses must give one loss for each of its {count} indices, not {found}. Use "
            'reduction="none", and see that outputs and targets have the same shape.'
        )
    if not losses.requires_grad:
        raise ValueError(_NO_GRADIENT)
    return losses if losses.dim() == 1 else losses.view(-1)
