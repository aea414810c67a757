"""Weighted means as people write them, losses that depend on the batch, and data for both."""

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

WEIGHT = torch.tensor([1.0, 19.0, 3.0], dtype=torch.float64)


def samples(size=300, seed=0):
    """Sorted, so that neighbours are alike: the rare classes come last."""
    generator = torch.Generator().manual_seed(seed)
    labels = torch.multinomial(torch.tensor([0.8, 0.05, 0.15]), size, True, generator=generator)
    labels = labels.sort().values
    return torch.randn(size, 4, generator=generator).double() + labels[:, None], labels


def splits():
    return {"train": TensorDataset(*samples()), "val": TensorDataset(*samples(70, 1))}


def _each(scores, labels):
    return F.cross_entropy(scores, labels, reduction="none")


def by_hand(scores, labels):
    return (WEIGHT[labels] * _each(scores, labels)).sum() / WEIGHT[labels].sum()


def normalised_first(scores, labels):
    weights = WEIGHT[labels]
    weights /= weights.sum()
    return weights @ _each(scores, labels)


def guarded(scores, labels):
    kept = labels > 0
    return (_each(scores, labels) * kept).sum() / kept.sum().clamp(min=1)


def hinge(scores, labels):
    """Its total is often 0 where its count is 1."""
    kept = labels > 0
    return (scores[:, 0].relu() * kept).sum() / kept.sum().clamp(min=1)


def only_if_any(scores, labels):
    loss = F.cross_entropy(scores, labels)
    if (labels == 1).any():
        loss = loss + scores[labels == 1].square().mean()
    return loss


def two_weightings(scores, labels):
    terms = (F.cross_entropy(scores, labels, weight) for weight in (WEIGHT, WEIGHT.flip(0)))
    return sum(terms) + 0.1 * scores.square().mean()


def _numbers(function):
    def loss(scores, labels):
        return function(scores[:, 0], labels.double(), weight=WEIGHT[labels])

    return loss


weighted = nn.CrossEntropyLoss(WEIGHT)
MEANS = {
    "weights": weighted,
    "smoothed": nn.CrossEntropyLoss(WEIGHT, label_smoothing=0.2),
    "ignored": nn.CrossEntropyLoss(ignore_index=0),
    "nll": lambda scores, labels: F.nll_loss(scores.log_softmax(1), labels, WEIGHT),
    "selected": lambda scores, labels: _each(scores, labels)[labels > 0].mean(),
    "selected, unreduced": lambda scores, labels: _each(scores, labels)[labels > 0],
    "selected squares": lambda s, y: F.mse_loss(s[y > 0, 0], y[y > 0].double()),
    "a Python count": lambda s, y: _each(s, y)[y > 0].sum() / int((y > 0).sum()),
    "a reciprocal": lambda s, y: (1 / WEIGHT[y].sum()) * (WEIGHT[y] @ _each(s, y)),
    "two means": lambda s, y: (WEIGHT[y] * _each(s, y)).mean() / WEIGHT[y].mean(),
    "under vmap": lambda s, y: weighted(torch.vmap(lambda row: row / (row.norm() + 1) / 0.5)(s), y),
    "unnormalised": lambda scores, labels: (WEIGHT[labels] * _each(scores, labels)).mean(),
    **{
        f.__name__: f
        for f in (by_hand, normalised_first, guarded, hinge, only_if_any, two_weightings)
    },
}
if torch.__version__ >= "2.6":
    MEANS |= {"mse weights": _numbers(F.mse_loss), "l1 weights": _numbers(F.l1_loss)}


def contrastive(scores, labels):
    return F.cross_entropy(scores @ scores.roll(1, 1).T, torch.arange(len(scores)))


def dice(scores, labels):
    p, truth = scores.softmax(1)[:, 0], labels == 0
    return 1 - 2 * (p * truth).sum() / (p.sum() + truth.sum())


def summed_kl(scores, labels):
    noisy = scores + torch.randn_like(scores)
    return noisy.square().sum(1).mean() + 1e-3 * scores.square().sum()


def uniform_noise(scores, labels):
    return (scores + torch.rand_like(scores)).square().mean() + 0.01 * scores.square().sum()


def weights_of_the_batch(scores, labels):
    return F.cross_entropy(scores, labels, 1 / labels.bincount(minlength=3).clamp(min=1).double())


class Fused(torch.autograd.Function):
    """Its backward pass divides by the batch's own count, whatever its forward pass does."""

    @staticmethod
    def forward(context, each, kept):
        context.kept = kept
        return (each * kept).sum() / kept.sum().clamp(min=1)

    @staticmethod
    def backward(context, gradient):
        return gradient * context.kept / context.kept.sum().clamp(min=1), None


OF_THE_BATCH = {
    "fused": lambda scores, labels: Fused.apply(_each(scores, labels), labels > 0),
    "root": lambda scores, labels: F.cross_entropy(scores, labels).sqrt(),
    "hardest half": lambda s, y: _each(s, y).topk(len(y) // 2).values.mean(),
    "mistakes": lambda s, y: _each(s, y)[s[:, 0] > s[:, 1] - 0.1].mean(),
    **{f.__name__: f for f in (contrastive, dice, summed_kl, uniform_noise, weights_of_the_batch)},
}


def coin(scores, labels):
    return F.cross_entropy(scores.flip(1) if torch.rand(()) < 0.5 else scores, labels)


def differences(scores, labels):
    """Rounding decides its third digit."""
    scores = scores.float() * (1 + 1e-7 * len(scores))
    return ((scores + 3e-4).sin() - scores.sin()).div(3e-4).square().mean()


UNWEIGHTED = {
    "own generator": lambda s, y: F.cross_entropy(s * np.random.default_rng().uniform(), y),
    "bfloat16": lambda scores, labels: F.cross_entropy(scores.bfloat16(), labels),
    "logging": lambda s, y: [s[y == 1].argmax(1).double().mean(), F.cross_entropy(s, y)][1],
    **{f.__name__: f for f in (coin, differences)},
}


def skipping_tasks(scores, labels):
    masks = (labels != 1, labels != 2, labels >= 0)
    return sum(scores[mask, task].square().mean() for task, mask in enumerate(masks) if mask.any())


def named(scores, labels, kind):
    return (MEANS | OF_THE_BATCH | UNWEIGHTED)[kind](scores, labels)


def texts(padding=-100):
    """Many short, easy texts, and then some long, hard ones."""
    tokens = torch.randint(1, 8, (48, 9), generator=torch.Generator().manual_seed(0))
    tokens[:30] = 1
    labels = tokens[:, 1:].clone()
    labels[:30, 2:], labels[5] = padding, padding
    return dict.fromkeys(("train", "val"), TensorDataset(tokens[:, :-1], labels))


class Bigrams(nn.Embedding):
    def __init__(self, vocabulary=8):
        super().__init__(vocabulary, vocabulary)


def over_tokens(scores, labels, padding):
    return F.cross_entropy(scores.flatten(0, 1), labels.flatten(), ignore_index=padding)


class EachTextsMean(Bigrams):
    """It asks for a mean over texts, of each one's own mean."""

    def forward(self, tokens, labels):
        pairs = zip(super().forward(tokens), labels.clamp(min=0), labels >= 0, strict=True)
        means = [F.cross_entropy(s[: 1 + k.sum()], y[: 1 + k.sum()]) for s, y, k in pairs]
        return sum(means) / len(means)


class Compiled(Bigrams):
    def __init__(self):
        super().__init__()
        self.forward = torch.compile(self.forward, backend="eager")

    def forward(self, tokens, labels):
        return over_tokens(F.embedding(tokens, self.weight), labels, -100)


class Masking(Bigrams):
    """Every token that it picks has the loss log 8."""

    def forward(self, tokens, labels):
        picked = (torch.rand(labels.shape) < 0.3) & (labels >= 0)
        return F.cross_entropy(0 * super().forward(tokens)[picked], labels[picked])


class Auxiliary(nn.Linear):
    """Its weights and its second head count only in training."""

    def __init__(self, summed=0.0):
        super().__init__(4, 6)
        self.summed = summed

    def forward(self, inputs, labels):
        first, second = super().forward(inputs).chunk(2, 1)
        loss = F.cross_entropy(first, labels, WEIGHT if self.training else None)
        if self.training:
            loss = loss + F.cross_entropy(second, labels, ignore_index=0)
            loss = loss + self.summed * second.square().sum()
        return loss


class Packed(TensorDataset):
    """A batch has its samples' tokens in one row, so its size does not show."""

    def collate_fn(self, samples):
        tokens, labels = (torch.cat(each) for each in zip(*samples, strict=True))
        return tokens[labels >= 0], labels[labels >= 0]


def packed():
    tokens, labels = texts()["train"].tensors
    return Packed(tokens[6:], labels[6:])


def tokenised():
    tokens, labels = texts()["train"].tensors
    labels = tokens.masked_fill(labels < 0, -100)
    return [{"input_ids": x, "labels": y} for x, y in zip(tokens, labels, strict=True)]


def of_probabilities(scores, labels):
    return F.binary_cross_entropy(scores[:, 0].sigmoid(), (labels > 0).double())


class Logarithmic(nn.Linear):
    def __init__(self):
        super().__init__(64, 10)

    def forward(self, images):
        return super().forward(images.flatten(1).log())


class Attending(nn.Module):
    """Each feature is a position. Its dropout is no layer, and it counts its calls."""

    def __init__(self, input_shape, num_classes, kind, dropout):
        super().__init__()
        self.kind, self.dropout, self.calls = kind, dropout, 0
        self.attention = nn.MultiheadAttention(1, 1, dropout, batch_first=True)
        self.head = nn.Linear(input_shape[0], num_classes)

    def forward(self, inputs):
        self.calls += 1
        x, dropout = inputs[..., None], self.dropout * self.training
        if self.kind == "layer":
            x = self.attention(x, x, x)[0]
        elif self.kind == "fused":
            x = nn.functional.scaled_dot_product_attention(x, x, x, dropout_p=dropout)
        else:
            x = nn.functional.dropout((x @ x.mT).softmax(-1), dropout) @ x
        return self.head(x[..., 0])
