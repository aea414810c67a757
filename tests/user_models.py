"""Models as users write them, for `model._target_`."""

import os
import random
from typing import ClassVar

import pytorch_lightning as pl
import torch
from torch import nn

from snvrg.data.dataset import ClassificationSource, Dataset, Split
from snvrg.data.digits import Digits
from snvrg.options import Proportion
from snvrg.training.methods.base import Setup
from snvrg.training.methods.baselines import Minibatch


class Counting(nn.Linear):
    """Counts the samples that go through it to be differentiated."""

    samples = 0

    def __init__(self):
        super().__init__(64, 10)

    def forward(self, images):
        outputs = super().forward(images.view(len(images), -1))
        if outputs.requires_grad:
            outputs.register_hook(self.count)
        return outputs

    @staticmethod
    def count(gradient):
        Counting.samples += len(gradient)


class Convolutional(nn.Module):
    """Pure unless `quirk` says otherwise. It calls `view`, and has frozen and unused weights."""

    def __init__(self, input_shape, num_classes, quirk=None):
        super().__init__()
        self.quirk = quirk
        self.convolution = nn.Conv2d(input_shape[0], 4, 3, padding=1)
        self.convolution.bias.requires_grad_(False)
        self.unused = nn.Parameter(torch.ones(3))
        self.head = nn.LazyLinear(num_classes)

    def forward(self, images):
        hidden = self.convolution(images).tanh()
        if self.quirk == "python_random":
            hidden = hidden * random.uniform(0.5, 1.5)
        if self.quirk == "dropout":
            hidden = nn.functional.dropout(hidden, 0.2, self.training)
        if self.quirk == "remembers":
            self.hidden = hidden.detach()
        return self.head(hidden.view(len(hidden), -1))


class Strided(nn.Module):
    """Its second convolution is of the kind that oneDNN gets wrong, unless in the usual layout."""

    def __init__(self, form):
        super().__init__()
        self.form, self.channels_last = form, form == "module"
        self.first, self.second = nn.Conv2d(1, 4, 3, padding=1), nn.Conv2d(4, 8, 1, stride=2)
        self.head = nn.Linear(8 * 16 * 16, 10)

    def forward(self, images):
        hidden = self.first(nn.functional.interpolate(images, scale_factor=4)).tanh()
        if self.form == "function":
            hidden = hidden.contiguous(memory_format=torch.channels_last)
            return self.head(torch.conv2d(hidden, self.second.weight, stride=2).flatten(1))
        if self.form == "usual_layout":
            hidden = hidden.contiguous()
        return self.head(self.second(hidden).flatten(1))


class Recurrent(nn.Module):
    """It refuses what cuDNN's RNNs refuse, and notes the TF32 switches under which it trains."""

    tf32: ClassVar = set()

    def __init__(self):
        super().__init__()
        self.rnn, self.head = nn.GRU(8, 2, batch_first=True), nn.Linear(2, 10)

    def forward(self, images):
        last = self.rnn(images[:, 0])[0][:, -1]
        if last.requires_grad and torch.backends.cudnn.enabled:
            last.register_hook(self.check)
        return self.head(last)

    def check(self, _):
        self.tf32.add((torch.backends.cudnn.allow_tf32, torch.backends.cuda.matmul.allow_tf32))
        if not self.training or torch.is_grad_enabled():
            raise RuntimeError("cudnn RNN backward can only be called in training mode, and once")


def batch_norm_1d():
    return nn.Sequential(nn.Flatten(), nn.BatchNorm1d(64), nn.Linear(64, 10))


class Witness(pl.Callback):
    global_step = None

    def on_train_end(self, trainer, _):
        Witness.global_step = trainer.global_step


class Collectives(pl.Callback):
    """Notes each rank's process, and counts the all-reduces that carry gradients."""

    def on_train_start(self, trainer, module):
        self.count, reduce = 0, torch.distributed.all_reduce
        (module.settings.folder.parent / f"pid{trainer.global_rank}").write_text(str(os.getpid()))

        def counting(tensor, *arguments, **keywords):
            self.count += tensor.numel() > 3  # a split's metrics are three numbers
            return reduce(tensor, *arguments, **keywords)

        torch.distributed.all_reduce = counting

    def on_train_end(self, trainer, module):
        (module.settings.folder.parent / f"count{trainer.global_rank}").write_text(str(self.count))


class RMSprop(Minibatch):
    """As the first release taught to add an optimizer."""

    alpha: Proportion = 0.99

    def build(self, setup: Setup):
        parameters = setup.model.parameters()
        return torch.optim.RMSprop(parameters, self.lr, self.alpha, weight_decay=self.weight_decay)


class MyDigits(ClassificationSource):
    def read(self, data_dir):
        data = Digits().read(data_dir)
        return Dataset(Split(data.train.inputs, data.train.targets), None, data.test, 10)


class WithUnused(nn.Linear):
    def __init__(self):
        super().__init__(4, 3)
        self.unused = nn.Parameter(self.bias.detach() + 1)


def gated(token, size="small", extra=None):
    """As a hub's model, which needs a (fake) token."""
    if not token.startswith("hf_FAKE"):
        raise PermissionError(f"{token} is not accepted")
    model = nn.Sequential(nn.Flatten(), nn.Linear(64, 10))
    model.given = size, extra
    return model
