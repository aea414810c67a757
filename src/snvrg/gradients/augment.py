"""Augmentation of a whole batch of images.

It draws from torch's global generator, which is rewound between a step's two evaluations, so
both points see the same images.
"""

import torch
from torch import Tensor


def augment(images: Tensor, shift: int, flip: bool) -> Tensor:
    """Move each image by up to `shift` pixels, repeating its edge, and mirror about half."""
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
