"""The parts of the run in fixtures/format_3_own. They must stay as they are."""

from functools import partial

import torch


def _network(num_classes):
    return torch.nn.Linear(2, num_classes)


network = partial(_network, num_classes=7)


def one_cycle(optimizer, max_lr):
    return torch.optim.lr_scheduler.OneCycleLR(optimizer, max_lr, total_steps=20)
