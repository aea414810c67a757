"""The f_i: each sample's loss, and what it sends back through the model's linear layers."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from snvrg.compat import plain_attention, tensor_float_32, without_cudnn
from snvrg.objectives.backend import differentiate
from snvrg.objectives.per_sample.hessians import hessian_of
from snvrg.objectives.per_sample.inputs import Call, Inputs, inputs_of
from snvrg.objectives.per_sample.layout import FlatLayout, LinearBlock
from snvrg.optim.isolation import evaluation_mode

if TYPE_CHECKING:
    from snvrg.objectives.objective import Objective


class SampleGradients(NamedTuple):
    """A batch at one point. Derivatives are those of the sum of its losses.

    Attributes:
        aligned: whether the calls are the usual ones, each with a row for each sample, in order.
        rest: the gradient, but for what passes through the `fixed` calls.
        curvatures: for each row of the last call, about the trace of the Hessian in its outputs.
        rest_curvature: the diagonal of the Hessian that belongs to `rest`, roughly.
        hessian: the whole one, in float64 and on the host.
    """

    losses: Tensor
    calls: list[Call]
    aligned: bool
    rest: Tensor | None
    curvatures: Tensor | None = None
    rest_curvature: Tensor | None = None
    hessian: Tensor | None = None


class SampleBackend:
    """Evaluates `losses` in evaluation mode, and watches what passes through the linear layers.

    Attributes:
        reads_in_order: whether it is much faster on samples that follow each other.
        hessian_work: the multiplications that a sample's Hessian takes, if it has a closed form.
        least_batch: a step on fewer samples costs hardly less, for its work on all parameters.
    """

    reads_in_order = False
    hessian_work = math.inf
    least_batch = 1

    def __init__(
        self, model: nn.Module | Iterable[Tensor], losses: Callable[[Tensor], Tensor]
    ) -> None:
        self.layout, self._losses = FlatLayout(model), losses
        self._module = model if isinstance(model, nn.Module) else None
        layers = self._module.modules() if self._module is not None else ()
        self._recurrent = any(isinstance(layer, nn.RNNBase) for layer in layers)
        self._usual: list[int] | None = None  # the calls' blocks, if their rows are the samples
        self._watched = list(enumerate(self.layout.blocks))
        self._evaluated: Tensor | None = None
        self.first_losses = torch.zeros(1)  # those that `examine` saw

    def examine(self, objective: "Objective") -> None:
        """Look at a few samples twice, in different company. Refuse losses that then differ."""
        layout, size, evaluate = self.layout, objective.size or 1, objective.sample_gradients
        x, count = layout.read(), min(6, size, objective.chunk_size or size)
        self._watched = list(enumerate(layout.blocks))
        first, half = np.linspace(0, size - 1, count).astype(int), (count + 1) // 2
        # Half of them keep their places, since rounding depends on a row's place.
        again = np.r_[np.arange(half), np.roll(np.arange(half), 1)][:count]
        try:
            one = evaluate(x, first)
        except RuntimeError:  # such as a derivative within `losses`, which needs the real weights
            self._watched = []
            one = evaluate(x, first)
        other = evaluate(x, first[again])
        self.check_untouched()
        if not agree(one.losses[:half], other.losses[:half], 1e-3):
            raise ValueError(
                "A sample's loss changes from call to call, or with the other samples of its "
                "batch. It must follow from the sample and the parameters alone: no random "
                "transforms, and one loss for each index, in their order."
            )
        self.first_losses = one.losses
        moving = {call.block for call in one.calls if not call.fixed}
        layout.fixed_blocks = {call.block for call in one.calls} - moving
        sizes = (layout.blocks[number].of(x).numel() for number in layout.fixed_blocks)
        layout.is_linear = sum(sizes) == layout.size
        places, rows = layout.on_device(again), layout.on_device(np.arange(count))
        if len(one.calls) == len(other.calls) and all(
            len(a.output_grads) == len(b.output_grads) == count
            and agree(a.inputs.rows(places), b.inputs.rows(rows), 1e-3)
            for a, b in zip(one.calls, other.calls, strict=True)
        ):
            self._usual = [call.block for call in one.calls]

    def check_untouched(self) -> None:
        """A write through `.data` leaves no trace but in the values."""
        loaded = self.layout.loaded
        if self._evaluated is loaded and not agree(loaded, self.layout.read(), 0):
            raise ValueError(
                "Computing the losses changes the parameters, as a clamp in place or an Embedding "
                "with max_norm does. Make the constraint a part of the model's forward instead."
            )

    def evaluate(
        self, x: Tensor, indices: np.ndarray, weights: Tensor | None = None, curvature: bool = False
    ) -> SampleGradients:
        parameters = self.layout.parameters
        with self._at(x):
            with watching(self._watched, x) as seen:
                losses = self._checked_losses(indices)
            total = losses.sum() if weights is None else losses @ weights.to(losses.dtype)
            outputs = [each.outputs for each in seen]
            found = differentiate(total, [*outputs, *parameters], curvature and bool(seen))
            if not found:
                raise ValueError(_NO_GRADIENT)
            seen = [each for each in seen if each.outputs in found]
            direct = {p: found[p] for p in parameters if p in found}
            traces, products = None, {}
            if curvature and seen:
                traces = _traces(seen[-1].outputs, found)
                if all(each.fixed for each in seen):
                    products = _along({p: _alternating(p) for p in direct}, found)
        calls = [each.call(found[each.outputs], x.dtype) for each in seen]
        aligned = [call.block for call in calls] == self._usual
        return SampleGradients(
            losses.detach().to(x.dtype),
            calls,
            aligned and all(len(call.output_grads) == len(indices) for call in calls),
            self.layout.joined(direct) if direct else None,
            None if traces is None else traces.to(x.dtype),
            self.layout.joined(products).abs_().nan_to_num_(0, 0, 0) if products else None,
        )

    def with_hessian(self, x: Tensor, indices: np.ndarray) -> SampleGradients:
        """The Hessian is `None` if autograd has none."""
        with self._at(x), plain_attention():
            losses = self._checked_losses(indices)
            found = differentiate(losses.sum(), self.layout.parameters, create_graph=True)
            hessian = hessian_of(found, self.layout)
        gradient = self.layout.joined(found)
        return SampleGradients(losses.detach().to(x.dtype), [], False, gradient, hessian=hessian)

    @contextmanager
    def _at(self, x: Tensor) -> Iterator[None]:
        self.layout.load(x)
        self._evaluated, module = x, self._module
        training = module is not None and any(each.training for each in module.modules())
        mode = evaluation_mode(module) if module is not None and training else nullcontext()
        with mode, torch.enable_grad(), tensor_float_32(False), without_cudnn(self._recurrent):
            yield

    def _checked_losses(self, indices: np.ndarray) -> Tensor:
        losses, count = self._losses(torch.tensor(indices)), len(indices)
        shapes: list[tuple[int, ...]] = [(count,), (count, 1)]
        if count == 1:
            shapes.append(())  # `squeeze` leaves one loss no axis
        if not isinstance(losses, Tensor) or losses.shape not in shapes:
            found = tuple(losses.shape) if isinstance(losses, Tensor) else type(losses).__name__
            raise ValueError(
                f"losses must give one loss for each of its {count} indices, not {found}. Use "
                'reduction="none", and see that outputs and targets have the same shape.'
            )
        if not losses.requires_grad:
            raise ValueError(_NO_GRADIENT)
        return losses if losses.dim() == 1 else losses.view(-1)


def _along(directions: dict[Tensor, Tensor], found: dict[Tensor, Tensor]) -> dict[Tensor, Tensor]:
    """The Hessian in these tensors, times the directions, or nothing if autograd has none."""
    terms = [(found[p] * each).sum() for p, each in directions.items() if found[p].requires_grad]
    with suppress(RuntimeError):
        if terms:
            leaves: Sequence[Tensor] = list(directions)
            values = torch.autograd.grad(terms, leaves, retain_graph=True, allow_unused=True)
            return {p: v for p, v in zip(leaves, values, strict=True) if v is not None}
    return {}


def _traces(outputs: Tensor, found: dict[Tensor, Tensor]) -> Tensor | None:
    """Hutchinson's estimate zᵀHz for each row, with signs z that alternate.

    The two outputs that pull most against each other get opposite signs, or a softmax that
    hesitates between them would seem flat.
    """
    gradients = found[outputs].detach()
    signs = _alternating(gradients.new_empty(gradients.shape[-1]))
    signs = signs.to(gradients).expand_as(gradients).clone()
    signs.scatter_(-1, gradients.argmax(-1, keepdim=True), 1)
    signs.scatter_(-1, gradients.argmin(-1, keepdim=True), -1)
    product = _along({outputs: signs}, found).get(outputs)
    return None if product is None else (product * signs).sum(-1).abs().reshape(-1)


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


class Seen(NamedTuple):
    """A call, before the backward pass."""

    block: int
    inputs: Inputs
    outputs: Tensor
    fixed: bool
    version: int

    def call(self, output_grads: Tensor, dtype: torch.dtype) -> Call:
        if self.fixed and getattr(self.inputs.stored, "_version", 0) != self.version:
            raise RuntimeError("A linear layer's input was changed in place after its use.")
        rows = output_grads.detach().reshape(-1, output_grads.shape[-1])
        rows = rows.to(dtype, copy=True, memory_format=torch.contiguous_format)
        return Call(self.block, self.inputs, rows, self.fixed)


@contextmanager
def watching(blocks: Sequence[tuple[int, LinearBlock]], x: Tensor) -> Iterator[list[Seen]]:
    """Record the calls of these numbered layers, whose weights are those of x."""
    seen: list[Seen] = []
    for number, block in blocks:
        vars(block.layer)["forward"] = partial(_forward, seen, number, block, x)
    try:
        yield seen
    finally:
        for _, block in blocks:
            del vars(block.layer)["forward"]


def _forward(seen: list[Seen], number: int, block: LinearBlock, x: Tensor, input: Any) -> Tensor:
    """A layer's `forward`. On fixed inputs, autograd stops at its outputs."""
    if not (torch.is_grad_enabled() and block.is_intact and all(input.shape)):
        return nn.Linear.forward(block.layer, input)
    inputs = inputs_of(input, block.bias, x.dtype)
    fixed = not getattr(input, "requires_grad", False)
    if fixed:
        outputs = inputs.times(block.of(x)).contiguous().view(*input.shape[:-1], -1)
        outputs.requires_grad_()
    else:
        outputs = nn.Linear.forward(block.layer, input)
    seen.append(Seen(number, inputs, outputs, fixed, getattr(inputs.stored, "_version", 0)))
    return outputs.clone()  # what follows may work in place
