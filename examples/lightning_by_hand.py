"""SNVRG in a LightningModule that steps it by hand: python examples/lightning_by_hand.py"""

import pytorch_lightning as pl
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from snvrg import SNVRG, NestedBatchSampler, NestedSchedule

SCHEDULE = NestedSchedule.geometric(256, ratio=4, levels=2)


class Classifier(pl.LightningModule):
    def __init__(self, dataset):
        super().__init__()
        self.automatic_optimization = False
        self.dataset = dataset
        self.model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))

    def configure_optimizers(self):
        self.snvrg = SNVRG(self.model, lr=0.1, schedule=SCHEDULE)
        return self.snvrg

    def train_dataloader(self):
        # Following the optimizer keeps batches and levels together after a resume.
        sampler = NestedBatchSampler(len(self.dataset), SCHEDULE, seed=0, optimizer=self.snvrg)
        return DataLoader(self.dataset, batch_sampler=sampler)

    def training_step(self, batch):
        optimizer, (x, y) = self.optimizers(), batch

        def closure():
            optimizer.zero_grad()
            loss = cross_entropy(self.model(x), y)
            self.manual_backward(loss)
            return loss

        optimizer.step(closure=closure)


if __name__ == "__main__":
    torch.manual_seed(0)
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    classifier = Classifier(TensorDataset(pixels.float() / 16, labels))
    pl.Trainer(max_epochs=4, devices=1, logger=False, enable_checkpointing=False).fit(classifier)
    error = (classifier.model(pixels.float() / 16).argmax(1) != labels).float().mean()
    print(
        f"{classifier.snvrg.gradient_evaluations} gradient evaluations, training error {error:.3f}"
    )
