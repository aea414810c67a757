"""From a batch as it was read to the model's outputs and their loss."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, Protocol, runtime_checkable

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from snvrg.batches.assertions import PassingNaN
from snvrg.batches.means import Rescaling, Weights
from snvrg.batches.own_loss import OwnLoss, call
from snvrg.data.description import Description
from snvrg.data.samples import inputs_and_targets, joined, to_reconstruct
from snvrg.errors import UserError
from snvrg.models import losses
from snvrg.models.penalty import NO_DECAY, WeightDecay, penalty
from snvrg.optim.sparse import SparseRows
from snvrg.optim.vectors import send

Batch = tuple[Any, Any]
"""Inputs and targets, as the model and the loss take them. If the model has its own loss, the first
is a user's whole batch."""
Load = Callable[[Tensor], Batch]
"""From some indices to their batch."""
Means = AbstractContextManager[Any]
"""The context in which a loss takes its means."""
AS_WRITTEN: Means = nullcontext()
CHUNK_SIZE = 2048
"""It keeps each of the paper's batches whole, for BatchNorm's sake."""
DENSE_CELLS = 2**23


class Pipeline:
    """Prepares a batch, calls the model, and takes the loss.

    Images stay uint8 until a batch of them is prepared.

    Attributes:
        keeps_sparse: whether the model takes sparse batches, or needs them made dense.
        passes_nan: whether the loss has to be kept from asserting on NaN.
        fits: the most samples to measure at once, if more have run a GPU out of memory.
        fixed_batch: the one batch size of a loss that depends on the batch.
        weights: those of each split, and of `training`, if the loss is a weighted mean.
        targets_per_sample: the training set's mean number of the targets that the loss counts.
    """

    def __init__(
        self,
        description: Description,
        criterion: Callable[[Any, Any], Tensor],
        precision: str,
        channels_last: bool,
        shift: int = 0,
        flip: bool = False,
    ) -> None:
        self.description, self.criterion = description, criterion
        self.dtype = dtype_of(description, precision)
        self.device = torch.device("cpu")
        self._autocast = precision == "bf16-mixed"
        self.in_full_precision = not self._autocast
        self.in_float32 = self.dtype == torch.float32 and not self._autocast
        self._channels_last, self._shift, self._flip = channels_last, shift, flip
        self.standardiser: list[Tensor] = []
        if description.kind == "images":
            # In an image's full shape, which multiplies much faster than a broadcast of channels.
            channels, *sides = description.input_shape
            self.standardiser = [
                torch.tensor(each, dtype=self.dtype).expand(*sides, channels).contiguous()
                for each in (description.scale, description.shift)
            ]
        elif description.sparse and len(description.mean):
            mean, deviation = map(torch.as_tensor, (description.mean, description.deviation))
            self.standardiser = [
                (1 / deviation).to(self.dtype),
                (-mean / deviation).to(self.dtype),
            ]
        self.keeps_sparse, self.passes_nan = False, False
        self.targets_per_sample = 1.0
        self.fits: int | None = None
        self.fixed_batch: int | None = None
        self.weights: Mapping[str, Weights] = {}
        if isinstance(criterion, nn.Module):
            criterion.to(self.dtype)

    @property
    def own_loss(self) -> OwnLoss | None:
        fields = self.description.own_loss
        return OwnLoss(**fields) if fields else None

    @property
    def known_loss(self) -> losses.Loss | None:
        """The loss with `auto` decided, unless it is a callable of which we know nothing."""
        if self.description.own_loss:
            return None
        if self.criterion is losses.auto:
            return losses.cross_entropy if self.description.classes else losses.squared
        return self.criterion if isinstance(self.criterion, losses.Loss) else None

    @property
    def may_write(self) -> bool:
        """A user's model may work in place. Those of our generated problems do not."""
        description = self.description
        return bool(description.classes) or description.from_file or description.kind == "own"

    @property
    def intercepts(self) -> bool:
        """Whether it steps in between the loss and torch."""
        return self.passes_nan or any(self.weights.values())

    def chunk_size(self, usual: int = CHUNK_SIZE) -> int:
        """Fewer samples at once, if they are wide and have to be made dense."""
        if self.fixed_batch:
            return self.fixed_batch
        if self.description.sparse and not self.keeps_sparse:
            return min(usual, max(8, DENSE_CELLS // self.description.input_shape[0]))
        return usual

    def halve_fits(self, failed: int) -> None:
        """After so many samples have run the GPU out of memory."""
        if self.fixed_batch:
            raise UserError(
                f"The GPU ran out of memory on a batch of {failed:,}. Lower optimizer.batch_size."
            )
        if failed == 1:
            raise UserError("The GPU ran out of memory on one sample. Use a smaller model.")
        self.fits = -(-failed // 2)

    def move_to(self, device: torch.device) -> None:
        self.device = device
        self.standardiser = [tensor.to(device) for tensor in self.standardiser]
        if isinstance(self.criterion, nn.Module):
            self.criterion.to(device)

    def prepare(self, batch: Any) -> Batch:
        """The batch on the device, in the run's dtype."""
        description = self.description
        if description.kind != "own":
            targets = batch[1] if description.classes else batch[1].to(self.dtype)
            return self.prepare_inputs(batch[0]), send(targets, self.device)
        inputs, targets = inputs_and_targets(batch)
        if description.own_loss:
            inputs = batch
        elif targets is None:  # a copy, as the model may work in place
            targets = apply_to_collection(to_reconstruct(inputs), Tensor, Tensor.clone)
        if description.classes:
            targets = (targets[:, 0] if targets.shape[1:] == (1,) else targets).long()
        elif not description.other_task and targets is not None:
            targets = targets.to(self.dtype)
        return self.prepare_inputs(inputs), self._converted(targets)

    def prepare_inputs(self, inputs: Any) -> Any:
        if self.description.kind == "own":
            return self._converted(inputs)
        if isinstance(inputs, SparseRows):
            inputs = inputs.to(self.device, self.dtype)
            inputs = inputs.standardised(*self.standardiser) if self.standardiser else inputs
            return inputs if self.keeps_sparse else inputs.dense()
        is_written = self.may_write or bool(self.standardiser)  # pixels may be floats already
        inputs = send(inputs, self.device).to(self.dtype, copy=is_written)
        if self.standardiser:
            scale, shift = self.standardiser
            inputs = inputs.mul_(scale).add_(shift).permute(0, 3, 1, 2)
            if not self._channels_last:  # many models call `view`, which needs the usual layout
                inputs = inputs.clone(memory_format=torch.contiguous_format)
        return inputs

    def outputs(self, model: Callable[..., Any], inputs: Any) -> Any:
        """From the inputs alone."""
        if self.description.call:
            return call(model, inputs, self.description.call)
        own = self.own_loss
        if not (own and own.blank):
            raise UserError(
                "Without the targets, the model gives no logits. Call run.model yourself."
            )
        key, shape = own.blank
        dtype = torch.long if self.description.classes else self.dtype
        zeros = torch.zeros(size_of(inputs), *shape, dtype=dtype, device=self.device)
        return own(model, joined(inputs, zeros, key))[1]

    def whole(self, batch: Batch) -> Any:
        """What a model with its own loss gets."""
        return batch[0] if self.description.kind == "own" else batch

    def means(self, split: str, size: int) -> Means:
        """In it, the loss of so many samples of a split is an unbiased estimate of the split's."""
        weights = self.weights.get(split)
        return Rescaling(weights, size) if weights else AS_WRITTEN

    def evaluate(
        self,
        model: Callable[..., Any],
        batch: Batch,
        means: Means = AS_WRITTEN,
        autocast: bool = False,
    ) -> tuple[Tensor, Any]:
        """The batch's mean loss, and the model's outputs, which an own loss may come without."""
        with torch.autocast(self.device.type, torch.bfloat16) if autocast else nullcontext():
            if own := self.own_loss:
                with means, self._guard():
                    loss, logits = own(model, self.whole(batch))
                    return loss.to(self.dtype).mean(), logits
            outputs = self.outputs(model, batch[0])
        if autocast:
            outputs = self._converted(outputs)
        return self.loss(outputs, batch[1], means), outputs

    def predictions(self, model: Callable[..., Any], batch: Batch, outputs: Any) -> Batch:
        """An evaluated batch's scores or values, and the targets that they are for."""
        if outputs is None:
            outputs = self.outputs(model, inputs_and_targets(self.whole(batch))[0])
        return self.aligned(losses.logits_in(outputs), batch[1])

    def aligned(self, logits: Any, targets: Tensor) -> Batch:
        """Each position's scores, with the label that they are trained on, or `SKIPPED`."""
        skipped, own = self.description.skipped, self.own_loss
        if skipped != losses.SKIPPED:
            targets = targets.masked_fill(targets == skipped, losses.SKIPPED)
        if own and own.shifted:
            return logits[:, :-1], targets[:, 1:]
        return logits, targets

    def labels_in(self, batch: Batch) -> int | None:
        """How many of its targets are not skipped, if they are whole numbers."""
        targets = batch[1]
        if not isinstance(targets, Tensor) or targets.is_floating_point():
            return None
        return int((targets.long() != self.description.skipped).sum())

    def measuring(self) -> Any:
        """A context without autograd, unless the model or the loss takes derivatives."""
        return torch.set_grad_enabled(self.description.needs_grad)

    def training_loss(self, model: nn.Module, batch: Batch, size: int) -> Tensor:
        """The mean loss of a batch of `size` samples, with the run's augmentation and precision."""
        if self._shift or self._flip:
            batch = augment(batch[0], self._shift, self._flip), batch[1]
        loss = self.evaluate(model, batch, self.means("training", size), self._autocast)[0]
        added = self.penalty(model)
        return loss + added if isinstance(added, Tensor) or added else loss

    def penalty(self, model: nn.Module, weight_decay: WeightDecay = NO_DECAY) -> Tensor | float:
        own = self.own_loss
        return penalty(model, weight_decay, of_model=not (own and own.has_penalty))

    def loss(self, outputs: Any, targets: Any, means: Means = AS_WRITTEN) -> Tensor:
        numbers = isinstance(outputs, Tensor) and isinstance(targets, Tensor)
        if numbers and not self.description.classes and outputs.numel() == targets.numel():
            outputs = outputs.reshape(targets.shape)  # or (n, 1) against (n,) would broadcast
        with means, self._guard():
            loss = self.criterion(outputs, targets)
            return loss.mean() if loss.dim() else loss

    def each_loss(self, outputs: Any, targets: Any, count: int) -> Tensor:
        """A loss that gives a batch's mean is asked about batches of one."""

        def of_one(*sample: Any) -> Tensor:
            output, target = apply_to_collection(sample, Tensor, lambda tensor: tensor[None])
            return self.loss(output, target, self.means("training", 1))

        with suppress(RuntimeError, ValueError):  # such as a branch on a value
            return torch.vmap(of_one)(outputs, targets)
        batch = outputs, targets
        rows = (apply_to_collection(batch, Tensor, Tensor.__getitem__, n) for n in range(count))
        return torch.stack([of_one(*row) for row in rows])

    def _guard(self) -> Any:
        return PassingNaN() if self.passes_nan else nullcontext()

    def _converted(self, tensors: Any) -> Any:
        """Token ids and masks keep their dtype."""

        def convert(tensor: Any) -> Any:
            if not isinstance(tensor, Tensor):
                return tensor.to(self.device)
            return send(
                tensor.to(self.dtype) if tensor.is_floating_point() else tensor, self.device
            )

        if isinstance(tensors, Tensor):  # a test for a protocol is slow
            return convert(tensors)
        return apply_to_collection(tensors, Movable, convert, allow_frozen=True)


@runtime_checkable
class Movable(Protocol):
    """A tensor, or a batch of a user's own class, such as a graph."""

    def to(self, device: Any) -> Any: ...


def dtype_of(description: Description, precision: str) -> torch.dtype:
    return torch.float64 if precision == "64-true" or description.double else torch.float32


def size_of(inputs: Any) -> int:
    """The number of samples in a batch."""
    sizes: list[int] = []
    apply_to_collection(inputs, Tensor, lambda x: sizes.extend(x.shape[:1]), allow_frozen=True)
    return sizes[0] if sizes else len(inputs)


def augment(images: Tensor, shift: int, flip: bool) -> Tensor:
    """Move each image by up to `shift` pixels, repeating its edge, and mirror about half.

    torch's global generator is rewound between a step's two points, so both see the same images.
    """
    count, _, height, width = images.shape
    device = images.device

    def source(length: int) -> Tensor:
        offsets = torch.randint(-shift, shift + 1, (count, 1), device=device)
        return (torch.arange(length, device=device) + offsets).clamp(0, length - 1)

    rows, columns = source(height), source(width)
    if flip:
        columns = torch.where(torch.rand(count, 1, device=device) < 0.5, columns.flip(1), columns)
    samples = torch.arange(count, device=device)[:, None, None]
    moved = images[samples, :, rows[:, :, None], columns[:, None, :]]
    return torch.empty_like(images).copy_(moved.permute(0, 3, 1, 2))
