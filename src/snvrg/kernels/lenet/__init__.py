"""LeNet's forward and backward passes as compiled loops, for float32 on a CPU.

General convolution libraries are slow at 1 to 6 channels. Their backward pass multiplies the
zeros that pooling leaves in three places of four, and at 8 samples autograd costs more than the
arithmetic. These loops also release the interpreter's lock for a whole gradient.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from snvrg.kernels.lenet import network
from snvrg.kernels.linear import head_of
from snvrg.models.losses import cross_entropy
from snvrg.models.penalty import NonconvexPenalty

_HEAD = head_of(cross_entropy, None, NonconvexPenalty(), np.float32)


def logits(weights: Sequence[Tensor], images: Tensor) -> Tensor:
    """`LeNet.forward`, for `weights` in the order of its `parameters()`."""
    return torch.from_numpy(network.logits(*_arrays(weights, images)))


def gradient(
    weights: Sequence[Tensor], images: Tensor, labels: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """The mean cross-entropy, and its gradient for each of the weights."""
    loss, filters, matrices, biases = network.gradient(
        *_arrays(weights, images), labels.numpy(), _HEAD
    )
    kernels = [*(each.transpose(0, 3, 1, 2) for each in filters), *matrices]
    arrays = [array for layer in zip(kernels, biases, strict=True) for array in layer]
    return torch.scalar_tensor(loss), [torch.from_numpy(array) for array in arrays]


def _arrays(weights: Sequence[Tensor], images: Tensor) -> tuple[object, ...]:
    def channels_last(array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array.transpose(0, 2, 3, 1))

    arrays = [weight.numpy(force=True) for weight in weights]
    filters = channels_last(arrays[0]), channels_last(arrays[2])
    return channels_last(images.numpy()), filters, tuple(arrays[4::2]), tuple(arrays[1::2])
