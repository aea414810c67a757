"""Networks most of whose weights take no gradient."""

import torch
from torch import nn

WIDTH = 512
LAYER_BYTES = 4 * 64 * WIDTH


class Probe(nn.Module):
    """`pretrained` is the same for each seed, `drawn` is not, and `average` changes in training."""

    def __init__(self):
        super().__init__()
        fixed = torch.randn(64, WIDTH, generator=torch.Generator().manual_seed(0))
        self.pretrained = nn.Parameter(fixed / 8, requires_grad=False)
        self.drawn = nn.Parameter(torch.randn(64, WIDTH) / 8, requires_grad=False)
        self.average = nn.Parameter(torch.zeros(64, WIDTH), requires_grad=False)
        self.head = nn.Linear(WIDTH, 10)

    def forward(self, inputs):
        if self.training:
            self.average.data.lerp_(self.head.weight.data[0].expand(64, WIDTH), 0.1)
        hidden = inputs.flatten(1) @ (self.pretrained + self.drawn + self.average)
        return self.head(hidden.tanh())


def network():
    """That of fixtures/format_5, so it must stay as it is. Its first layer is stored apart."""
    body = nn.Linear(2, 8192, bias=False).requires_grad_(False)
    body.weight.copy_(torch.tensor([[1, 0], [0, 1], [1, 1], [1, -1]]).repeat_interleave(2048, 0))
    return nn.Sequential(body, nn.AvgPool1d(2048), nn.Tanh(), nn.Linear(4, 2))
