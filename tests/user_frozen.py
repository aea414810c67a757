"""The model of the runs in fixtures/format_5. It must stay as it is."""

import torch
from torch import nn


def network():
    """Its first layer has 64 KiB, and so is stored apart."""
    body = nn.Linear(2, 8192, bias=False).requires_grad_(False)
    body.weight.copy_(torch.tensor([[1, 0], [0, 1], [1, 1], [1, -1]]).repeat_interleave(2048, 0))
    return nn.Sequential(body, nn.AvgPool1d(2048), nn.Tanh(), nn.Linear(4, 2))
