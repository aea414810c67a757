"""A dataset as tensors: whole batches gathered by index, and their loss."""

import inspect
from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss

from snvrg.data.dataset import Dataset
from snvrg.optim.vectors import send
from snvrg.training.augment import augment
from snvrg.training.settings import AugmentOptions

Batch = tuple[Tensor, Tensor]


class Problem:
    """The f_i. Images stay uint8 until a batch of them is gathered and standardised."""

    def __init__(
        self, data: Dataset, precision: str, augmentation: AugmentOptions, channels_last: bool
    ) -> None:
        self.data = data
        double = precision == "64-true" or data.train.inputs.dtype == np.float64
        self.dtype = torch.float64 if double else torch.float32
        self.device = torch.device("cpu")
        self.augmentation = augmentation
        self._autocast = precision == "bf16-mixed"
        self.in_float32 = not (double or self._autocast)
        self._channels_last = channels_last
        self._splits = {
            name: (torch.from_numpy(split.inputs), torch.from_numpy(split.targets))
            for name, split in data.splits.items()
        }
        self._scale_and_shift = _standardiser(data, self.dtype) if data.has_images else ()

    def move_to(self, device: torch.device) -> None:
        """Compute on `device`, and keep the data there too if it takes under half the room."""
        self.device = device
        self._scale_and_shift = tuple(tensor.to(device) for tensor in self._scale_and_shift)
        size = sum(split.inputs.nbytes for split in self.data.splits.values())
        if device.type == "cuda" and size < torch.cuda.mem_get_info(device)[0] / 2:
            self._splits = {k: (x.to(device), y.to(device)) for k, (x, y) in self._splits.items()}

    def gather(self, indices: Tensor) -> Batch:
        """The training samples with these indices."""
        if self.data.size is None:
            fresh = self.data.fresh_samples(indices.numpy())
            return self._prepare(torch.from_numpy(fresh.inputs), torch.from_numpy(fresh.targets))
        return self.stored(indices)

    def stored(self, indices: Tensor) -> Batch:
        """The same, except that for a stream they are the fixed samples that measure it."""
        inputs, targets = self._splits["train"]
        if len(indices) == len(targets) and bool((indices.diff() == 1).all()):
            return self.rows("train", slice(None))  # a full gradient needs no gathering
        indices = send(indices, inputs.device)
        return self._prepare(inputs.index_select(0, indices), targets.index_select(0, indices))

    def rows(self, split: str, rows: slice) -> Batch:
        inputs, targets = self._splits[split]
        return self._prepare(inputs[rows], targets[rows])

    def training_loss(self, model: nn.Module, batch: Batch) -> Tensor:
        """The batch's mean loss, with the run's augmentation and precision."""
        inputs, targets = batch
        if self.augmentation.shift or self.augmentation.flip:
            inputs = augment(inputs, self.augmentation.shift, self.augmentation.flip)
        with torch.autocast(self.device.type, torch.bfloat16) if self._autocast else nullcontext():
            outputs = model(inputs)
        return self.loss(outputs.to(self.dtype), targets) + penalty(model)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        if self.data.classes is None:
            return mse_loss(outputs.reshape(targets.shape), targets) / 2
        return cross_entropy(outputs, targets)

    def _prepare(self, inputs: Tensor, targets: Tensor) -> Batch:
        # A user's classifier may work in place, and must not get the stored samples themselves.
        inputs = send(inputs, self.device).to(self.dtype, copy=self.data.classes is not None)
        if self._scale_and_shift:
            scale, shift = self._scale_and_shift
            inputs = inputs.mul_(scale).add_(shift).permute(0, 3, 1, 2)
            if not self._channels_last:  # many models call `view`, which needs the usual layout
                inputs = inputs.clone(memory_format=torch.contiguous_format)
        return inputs, send(targets, self.device)


def penalty(model: nn.Module, weight_decay: float = 0.0) -> Tensor | float:
    """The terms of the objective that involve no data: the model's `penalty()`, if it has one."""
    own = getattr(model, "penalty", None)
    total = own() if inspect.ismethod(own) else 0.0
    if weight_decay:
        squares = sum(p.square().sum() for p in model.parameters() if p.requires_grad)
        total = total + weight_decay / 2 * squares
    return total


def _standardiser(data: Dataset, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """The scale and shift that give each channel of the training set mean 0 and deviation 1.

    They come from 2,000 evenly spaced images at most, and have an image's full shape, which
    multiplies much faster than a broadcast over three channels.
    """
    images = data.train.inputs
    sample = images[:: -(-len(images) // 2000)]
    counts = np.array(
        [np.bincount(sample[..., c].ravel(), minlength=256) for c in range(images.shape[3])]
    )
    shares, values = counts / counts.sum(1, keepdims=True), np.arange(256)
    mean = (shares * values).sum(1)
    deviation = np.sqrt((shares * (values - mean[:, None]) ** 2).sum(1))
    scale = 1 / np.where(deviation > 0, deviation, 1)
    return tuple(
        torch.tensor(each, dtype=dtype).expand(images.shape[1:]).contiguous()
        for each in (scale, -mean * scale)
    )
