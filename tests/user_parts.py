"""Datasets, losses, optimizers and callbacks as users write them, with no class of ours."""

import math
import os
import random
import signal
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler, TensorDataset

from snvrg.models import losses
from snvrg.training.decay import Decay
from snvrg.training.launch.signals import StopSignals


def arrays(size=96):
    """Four features, a class that is the largest of the first three, and two numbers."""
    x = np.random.default_rng(0).normal(size=(size, 4))
    return x, x[:, :3].argmax(1), np.c_[x[:, 0] - 2 * x[:, 1], x[:, 2]]


class Points:
    """Not even a torch Dataset. `form` is how a sample is laid out."""

    reads = 0

    def __init__(self, form="pair", size=96, noise=0.0, log=None):
        self.form, self.noise, self.log = form, noise, log
        self.x, self.labels, self.values = arrays(size)

    def __len__(self):
        return len(self.x)

    def __getitem__(self, index):
        Points.reads += 1
        if self.log:
            open(os.path.join(self.log, str(os.getpid())), "w").close()  # noqa: PTH118, PTH123
        x, y = self.x[index].copy(), int(self.labels[index])
        if self.noise:
            x += self.noise * (random.random() + np.random.randn() + torch.randn(()).item())
        return {
            "pair": (x, y),
            "column": (x, np.array([y])),
            "triple": (x[:1], x[1:], y),
            "tuple": ((x[:1], x[1:]), y),
            "dict": {"left": x[:1], "right": x[1:], "label": y},
            "single": {"features": x, "y": y},
            "value": (x, self.values[index, 0]),
            "values": (x, self.values[index]),
            "bare": x,
            "named": (x, "abc"[y]),
            "negative": (x, y - 1),
            "ragged": (torch.tensor([y + 1] * (1 + index % 5)), y),
        }[self.form]


class Ragged(Points):
    @staticmethod
    def collate_fn(samples):
        tokens, labels = zip(*samples, strict=True)
        return nn.utils.rnn.pad_sequence(tokens, batch_first=True), torch.tensor(labels)


def splits(names=("train", "val", "test")):
    x, labels, _ = map(torch.tensor, arrays(128))
    parts = (slice(96), slice(96, 112), slice(112, None))
    return {name: TensorDataset(x[p], labels[p]) for name, p in zip(names, parts, strict=False)}


class Stream(IterableDataset):
    def __iter__(self):
        return iter(())


class Module(pl.LightningDataModule):
    """It splits by samplers, and its batch hook undoes the scale of its samples."""

    def __init__(self, weighted=False):
        super().__init__()
        self.weighted = weighted

    def setup(self, stage):
        x, labels, _ = map(torch.tensor, arrays(128))
        self.data = TensorDataset(x * 64, labels)

    def train_dataloader(self):
        sampler = SubsetRandomSampler(range(96))
        if self.weighted:
            sampler = torch.utils.data.WeightedRandomSampler([1] * 128, 128)
        return DataLoader(self.data, 7, sampler=sampler)

    def val_dataloader(self):
        return DataLoader(self.data, 7, sampler=SubsetRandomSampler(range(96, 112)))

    def on_after_batch_transfer(self, batch, dataloader_idx):
        assert self.trainer.training in (True, False)
        return batch[0] / 64, batch[1]


class Halves(nn.Linear):
    def __init__(self):
        super().__init__(4, 3)

    def forward(self, left, right):
        return super().forward(torch.cat([left, right], 1))


class OneArgument(Halves):
    def forward(self, batch):
        return super().forward(*(batch.values() if isinstance(batch, dict) else batch))


class InPlace(nn.Linear):
    def __init__(self):
        super().__init__(4, 3)

    def forward(self, x):
        return super().forward(x.mul_(2) / 2)


def bag(num_classes):
    return nn.EmbeddingBag(4, num_classes, padding_idx=0)


def quantile(outputs, targets, q=0.5):
    """One loss for each sample."""
    return torch.maximum(q * (targets - outputs), (q - 1) * (targets - outputs))


class Careless(torch.optim.Optimizer):
    """Gradient descent that takes a closure and never calls it."""

    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self, closure=None):
        for group in self.param_groups:
            for p in group["params"]:
                p.sub_(group["lr"] * p.grad)


class NoClosure(Careless):
    def step(self):
        super().step()


class Extragradient(Careless):
    """As SAM does, it expects a gradient, moves, and only then calls the closure."""

    def step(self, closure=None):
        parameters = self.param_groups[0]["params"]
        start = [p.detach().clone() for p in parameters]
        super().step()
        closure()
        for p, value in zip(parameters, start, strict=True):
            p.data.copy_(value)
        super().step()


class Batches(pl.Callback):
    """Notes what Lightning shows of each step, and logs a metric of its own."""

    seen = []  # noqa: RUF012

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.before = [(p.detach().clone(), p.grad.clone()) for p in module.parameters()]

    def on_train_batch_end(self, trainer, module, outputs, batch, batch_idx):
        lr = trainer.optimizers[0].param_groups[0]["lr"]
        pairs = zip(module.parameters(), self.before, strict=True)
        followed = all(torch.allclose(p, x - lr * v, atol=1e-7) for p, (x, v) in pairs)
        Batches.seen.append((trainer.global_step, trainer.current_epoch, len(batch[1]), followed))

    def on_validation_epoch_end(self, trainer, module):
        module.log("mine", 7.0)


class StopAt(pl.Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop |= trainer.global_step == self.step and trainer.is_global_zero


class AfterBackward(pl.Callback):
    def on_after_backward(self, trainer, module):
        pass


class FirstLayerLater(pl.callbacks.BaseFinetuning):
    def freeze_before_training(self, module):
        self.freeze(module.model[1])

    def finetune_function(self, module, epoch, optimizer):
        if epoch == 1:
            self.unfreeze_and_add_param_group(module.model[1], optimizer)


class Killed(pl.Callback):
    """Does to the run of seed 1 what the out-of-memory killer would, if the file exists."""

    def on_train_batch_end(self, trainer, module, *_):
        doomed = module.settings.seed == 1 and (module.settings.folder.parents[1] / "kill").exists()
        if doomed and trainer.global_step > 100:
            os.kill(os.getpid(), signal.SIGKILL)


class Halved(Decay):
    """Half the step size for so many steps."""

    steps: int = 2

    def factor(self, progress, budget):
        return 0.5 if progress.step < self.steps else 1.0


def cycles_later(optimizer):
    schedulers = torch.optim.lr_scheduler
    parts = [schedulers.ConstantLR(optimizer), schedulers.OneCycleLR(optimizer, 0.1, 100)]
    return schedulers.SequentialLR(optimizer, parts, [2])


class AlsoDecays(torch.optim.lr_scheduler.ExponentialLR):
    """It schedules the weight decay too."""

    def step(self):
        super().step()
        self.optimizer.param_groups[0]["weight_decay"] = 0.1 * self.last_epoch


def falls_linearly(optimizer, total_steps):
    return torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / total_steps)


def locked_scheduler(optimizer):
    scheduler = torch.optim.lr_scheduler.ConstantLR(optimizer)
    scheduler.lock = threading.Lock()
    return scheduler


class StepSizes(pl.Callback):
    seen = []  # noqa: RUF012

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.seen.append((optimizer.param_groups[0]["lr"], optimizer.param_groups[0]["momentum"]))


class Slow(torch.optim.SGD):
    """Each step `takes` so many seconds on a clock of its own."""

    clock = 0.0

    def __init__(self, params, lr, takes):
        super().__init__(params, lr)
        self.takes = takes

    def step(self, closure=None):
        Slow.clock += self.takes
        return super().step(closure)


class SameWeights(pl.Callback):
    def on_train_end(self, trainer, module):
        weights = module.all_gather(torch.nn.utils.parameters_to_vector(module.parameters()))
        assert torch.equal(*weights)


@dataclass(frozen=True)
class LogCosh(losses.Loss):
    scale: float = 1.0
    convex = True

    def mean(self, outputs, targets):
        return ((outputs - targets) / self.scale).cosh().log().mean() * self.scale**2

    @staticmethod
    def kernel(output, target, scale):
        r = (output - target) / scale
        return math.log(math.cosh(r)) * scale**2, math.tanh(r) * scale


class DoubledHuber(losses.Huber):
    def mean(self, outputs, targets):
        return 2 * super().mean(outputs, targets)


class BatchesSeen(pl.Callback):
    seen: ClassVar[list] = []

    def on_train_batch_start(self, trainer, module, batch, _):
        self.seen.append((batch, dict(trainer.optimizers[0].param_groups[0])))


WIDTH = 5


class OwnGenerator(Points):
    def __init__(self):
        super().__init__()
        self.generator = np.random.default_rng(0)

    def __getitem__(self, index):
        return self.x[index] + self.generator.normal(), self.labels[index]


def wide():
    """With HOLD, its process notes itself in that folder, and waits for a signal within a step.

    With HOLD_ON too, it notes the signal and waits on.
    """
    model = nn.Sequential(nn.Linear(4, 64), nn.Linear(64, 3))

    def hold(*_):
        Path(os.environ["HOLD"], str(os.getpid())).touch()
        while not StopSignals.last_received:
            time.sleep(0.01)
        if "HOLD_ON" in os.environ:
            Path(os.environ["HOLD_ON"], f"{os.getpid()}-asked").touch()
            time.sleep(600)

    if "HOLD" in os.environ:
        model[1].weight.register_hook(hold)
    return model


class KeepsAPath(pl.Callback):
    def state_dict(self):
        return {"place": Path()}
