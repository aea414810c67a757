"""SNVRG in a plain PyTorch loop: python examples/plain_loop.py"""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from snvrg import SNVRG, NestedBatchSampler, NestedSchedule

torch.manual_seed(0)
pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
dataset = TensorDataset(pixels.float() / 16, labels)
model = nn.Sequential(
    nn.Linear(64, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Dropout(0.1), nn.Linear(64, 10)
)

schedule = NestedSchedule.geometric(256, ratio=4, levels=2)  # batches of 256, 64 and 16
optimizer = SNVRG(model, lr=0.05, schedule=schedule)
sampler = NestedBatchSampler(len(dataset), schedule, seed=0, optimizer=optimizer)
loader = DataLoader(dataset, batch_sampler=sampler)
scheduler = torch.optim.lr_scheduler.StepLR(optimizer, step_size=2, gamma=0.5)

for _ in range(4):
    for x, y in loader:

        def closure(x=x, y=y):
            optimizer.zero_grad()
            loss = cross_entropy(model(x), y)
            loss.backward()
            return loss

        optimizer.step(closure)
    scheduler.step()

error = (model.eval()(dataset.tensors[0]).argmax(1) != labels).float().mean()
print(f"{optimizer.gradient_evaluations} gradient evaluations, training error {error:.3f}")
