"""Models that bring their own loss, losses of odd outputs, and data for them."""

import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, mse_loss
from torch.utils.data import TensorDataset

from snvrg.lightning import NestedModule

from user_parts import arrays

X, LABELS, _ = map(torch.tensor, arrays())


def smoothed(scores, labels, **more):
    return cross_entropy(scores, labels, label_smoothing=0.3, **more)


class Blind(pl.LightningModule):
    """It has no `forward`."""

    def __init__(self, quirk=None):
        super().__init__()
        self.net, self.quirk = nn.Linear(4, 3), quirk
        self.automatic_optimization = quirk != "manual"

    def training_step(self, batch, batch_idx):
        loss = smoothed(self.net(batch[0]), batch[1])
        self.log("train_loss", loss)
        self.logger.experiment.add_scalar("epoch", self.current_epoch)
        return {
            "epoch": lambda: loss * (1 + self.current_epoch),
            "cyclic": lambda: loss * (1 + self.training * (self.global_step % 1000)),
            "average": lambda: loss + 0 * self.net.bias.data.mul_(0.9).sum(),
            "turns": lambda: loss * (batch_idx % 2),
            "trainer": lambda: loss / self.trainer.max_epochs,
            "nothing": lambda: None,
            "sum": lambda: loss * len(batch[1]),
        }.get(self.quirk, lambda: {"loss": loss})()


class Lit(Blind):
    def forward(self, x):
        return self.net(x)


class Scaling(Lit):
    """Its `forward` alone lacks what the step does first."""

    def training_step(self, batch, batch_idx):
        return cross_entropy(self(3 - batch[0]), batch[1])


class Skipping(Lit):
    def training_step(self, batch, batch_idx):
        return cross_entropy(self(batch[0]) / 0.5, batch[1], ignore_index=0)


class Centring(Lit):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0] - 100, batch[1]


class Clamping(Lit):
    def on_train_batch_end(self, *_):
        self.net.weight.data.clamp_(-1, 1)


class Hooked(Clamping):
    on_train_batch_end = None

    def on_train_start(self):
        self.log("epoch", self.current_epoch)

    def on_train_epoch_end(self):
        raise AssertionError("It might save a file.")


class Asking(Lit):
    def on_fit_start(self):
        self.weight = self.trainer.datamodule.class_weights


class Annealing(Lit):
    factor = 1.0

    def on_train_epoch_start(self):
        if self.current_epoch == 10:
            self.factor = 0.5

    def training_step(self, batch, batch_idx):
        return self.factor * smoothed(self(batch[0]), batch[1])


class Nested(NestedModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Linear(4, 3)

    def forward(self, x):
        return self.net(x)

    def loss(self, batch):
        return smoothed(self(batch[0]), batch[1])


class Labelled(nn.Linear):
    """It cannot be called without the labels."""

    def __init__(self):
        super().__init__(4, 3)

    def forward(self, x, y):
        return {"loss": smoothed(scores := super().forward(x), y), "logits": scores}


class LogitsFirst(Labelled):
    def forward(self, x, y):
        return tuple(reversed(super().forward(x, y).values()))


class OnlyInTraining(Labelled):
    def forward(self, x, y):
        return super().forward(x, y) if self.training else nn.Linear.forward(self, x)[:, 0]


class ByName(Labelled):
    def forward(self, batch):
        assert isinstance(batch, dict)
        scores = nn.Linear.forward(self, batch["features"])
        return smoothed(scores, batch["y"], reduction="none"), scores


class Penalised(Labelled):
    def __init__(self, itself):
        super().__init__()
        self.itself = itself

    def penalty(self):
        return 1.0

    def forward(self, x, y):
        return super().forward(x, y)["loss"] + (self.penalty() if self.itself else 0)


class Embedding(Lit):
    """Its `forward` has one output for each class, by chance."""

    def training_step(self, batch):
        return mse_loss(self(batch[0]), batch[0][:, :3])


class Autoencoder(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(4, 2), nn.Linear(2, 4))


class Variational(Autoencoder):
    def __init__(self, reduction="mean"):
        super().__init__()
        self.reduction = reduction

    def forward(self, x):
        mean = self[0](x)
        each = (self[1](mean + torch.randn_like(mean)) - x).square().sum(1) + mean.square().sum(1)
        return {"loss": getattr(each, self.reduction)(), "logits": mean}


class Slope(nn.Sequential):
    """The derivative of w·t²/2."""

    def __init__(self):
        super().__init__(nn.Linear(1, 1, bias=False))

    def forward(self, t):
        value = super().forward(t.requires_grad_() ** 2 / 2)
        return torch.autograd.grad(value.sum(), t, create_graph=True)[0]


class Shaped(nn.Linear):
    def __init__(self, shape):
        super().__init__(4, 3)
        self.shape = shape

    def forward(self, x):
        scores = super().forward(x)
        return {
            "tuple": (scores, scores.square().mean()),
            "dict": {"logits": scores, "extra": [scores.T]},
            "across": scores.T,
            "one": scores[:, 0].squeeze(),
        }[self.shape]


def of_shape(outputs, labels, kind="mean"):
    if isinstance(outputs, torch.Tensor) and outputs.dim() == 1:
        each = binary_cross_entropy_with_logits(outputs, (labels > 0).to(outputs), reduction="none")
    else:
        scores = outputs.T if torch.is_tensor(outputs) else next(iter(_values(outputs)))
        each = cross_entropy(scores, labels, reduction="none")
    return {"mean": each.mean(), "sum": each.sum(), "worst": each.max(), "centred": each - 1.1}[
        kind
    ]


def _values(outputs):
    return outputs.values() if isinstance(outputs, dict) else outputs


def unlabelled(form):
    return {"bare": list(X), "tuple": TensorDataset(X), "dict": [{"x": x} for x in X]}[form]


def slopes():
    t = torch.linspace(-2, 2, 96)[:, None]
    return TensorDataset(t, 3 * t)


def tokens(form):
    """Runs of consecutive tokens, which a class is the first of."""
    rows = (torch.arange(48)[:, None] + torch.arange(6)) % 4
    samples = {
        "classes": [{"input_ids": r, "attention_mask": 1 + 0 * r, "label": r[0]} for r in rows],
        "language": [{"input_ids": r, "labels": r} for r in rows],
        "next": TensorDataset(rows[:, :-1], rows[:, 1:]),
        "next by name": [{"input_ids": r[:-1], "labels": r[1:]} for r in rows],
        "unlabelled": [{"input_ids": r} for r in rows],
    }[form]
    return {"train": samples, "val": samples}


def spread_in_the_batch(outputs, targets):
    """As a contrastive loss does, it compares each sample with the others of its batch."""
    scores = outputs @ outputs.T
    return torch.nn.functional.cross_entropy(outputs, targets) + scores.logsumexp(1).mean()
