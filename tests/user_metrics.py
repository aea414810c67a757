"""Metrics as users write them, and small problems to measure them on."""

import torch
import torchmetrics
from sklearn.metrics import f1_score
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset


def macro_f1(outputs, targets):
    return f1_score(targets, outputs.argmax(1), average="macro")


macro_f1.higher_is_better = True


def by_place(outputs, targets):
    """It depends on the order of the samples."""
    return (targets * torch.arange(len(targets))).sum()


class Hits(torchmetrics.Metric):
    """It does not declare how its states add up."""

    higher_is_better = True

    def __init__(self):
        super().__init__()
        self.add_state("hits", torch.tensor(0))
        self.add_state("count", torch.tensor(0))

    def update(self, outputs, targets):
        self.hits += (outputs.argmax(1) == targets).sum()
        self.count += len(targets)

    def compute(self):
        return self.hits / self.count


def blobs(classes=3, train=64, val=70):
    generator = torch.Generator().manual_seed(0)
    labels = (torch.rand(train + val, generator=generator) ** 2 * classes).long()
    inputs = torch.randn(len(labels), 4, generator=generator) + labels[:, None]
    return _divided(inputs, labels, train)


def padded_tokens(train=32, val=110):
    generator = torch.Generator().manual_seed(0)
    tokens = torch.randint(1, 7, (train + val, 9), generator=generator).cummax(1).values
    lengths = torch.randint(1, 9, (len(tokens), 1), generator=generator)
    labels = tokens[:, 1:].masked_fill(torch.arange(8) >= lengths, -100)
    return _divided(tokens[:, :-1], labels, train)


def _divided(inputs, targets, train):
    parts = {"train": slice(train), "val": slice(train, None)}
    return {name: TensorDataset(inputs[rows], targets[rows]) for name, rows in parts.items()}


def bigrams():
    return nn.Embedding(8, 8)  # one more token than the data shows


class TwoMeans(nn.Embedding):
    """Its own loss has a mean over tokens, one over classes' weights, and one over samples."""

    def __init__(self):
        super().__init__(8, 8)

    def forward(self, tokens, labels):
        logits = super().forward(tokens)
        loss = cross_entropy(logits.flatten(0, 1), labels.flatten())
        loss = loss + 0.5 * cross_entropy(logits[:, 0], labels[:, 0], torch.arange(1.0, 9.0))
        return {"loss": loss + 0.1 * logits.square().mean(), "logits": logits}
