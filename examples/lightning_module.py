"""SNVRG under a stock Lightning Trainer: python examples/lightning_module.py"""

import pytorch_lightning as pl
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

from snvrg import SNVRG, NestedSchedule
from snvrg.lightning import NestedDataModule, NestedModule

SCHEDULE = NestedSchedule.geometric(256, ratio=4, levels=2)


class Classifier(NestedModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))

    def loss(self, batch):
        return cross_entropy(self.net(batch[0]), batch[1])

    def configure_optimizers(self):
        return SNVRG(self, lr=0.1, schedule=SCHEDULE)


if __name__ == "__main__":
    torch.manual_seed(0)
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    data = NestedDataModule(TensorDataset(pixels.float() / 16, labels), SCHEDULE, seed=0)
    classifier = Classifier()
    pl.Trainer(max_epochs=4, logger=False, enable_checkpointing=False).fit(classifier, data)
    error = (classifier.net(pixels.float() / 16).argmax(1) != labels).float().mean()
    print(f"{classifier.gradient_evaluations} gradient evaluations, training error {error:.3f}")
