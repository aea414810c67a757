"""How far Neon2's difference of gradients is from the Hessian's product, on LeNet and MNIST.

    python scripts/neon2_error.py DATA_DIR

Replacing ReLU and max pooling by smooth layers, one kind at a time, shows where the error is from.
"""

import argparse
import statistics
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from snvrg import Neon2, Objective, Oja
from snvrg.data.mnist import MNIST

BATCH, TRIALS = 512, 9


def lenet(activation: type[nn.Module], pooling: type[nn.Module]) -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 6, 5), activation(), pooling(2)),
        *(nn.Conv2d(6, 16, 5), activation(), pooling(2), nn.Flatten()),
        *(nn.Linear(256, 120), activation(), nn.Linear(120, 84), activation(), nn.Linear(84, 10)),
    )


def error(model: nn.Module, images: torch.Tensor, labels: torch.Tensor) -> float:
    """The relative error along one random direction, on one random batch."""
    objective = Objective(model, lambda i: cross_entropy(model(images[i]), labels[i]), len(labels))
    batch = np.array(torch.randperm(len(labels))[:BATCH].tolist())
    direction = torch.randn(sum(p.numel() for p in model.parameters()), dtype=images.dtype)
    difference, exact = (
        search(1, 1, BATCH)._product(objective, batch, direction / direction.norm())
        for search in (Neon2, Oja)
    )
    return float((difference - exact).norm() / exact.norm())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    data = MNIST(train_size=5000).load(parser.parse_args().data_dir, seed=0).train
    pixels, labels = (
        torch.tensor(data.inputs).permute(0, 3, 1, 2).double(),
        torch.tensor(data.targets),
    )
    for activation in (nn.ReLU, nn.Tanh):
        for pooling in (nn.MaxPool2d, nn.AvgPool2d):
            for dtype in (torch.float32, torch.float64):
                torch.manual_seed(0)
                images = ((pixels - pixels.mean()) / pixels.std()).to(dtype)
                errors = [
                    error(lenet(activation, pooling).to(dtype), images, labels)
                    for _ in range(TRIALS)
                ]
                print(
                    f"{activation.__name__:<6}{pooling.__name__:<11}{dtype!s:<15}median "
                    f"{statistics.median(errors):.2g}, from {min(errors):.2g} to {max(errors):.2g}"
                )


if __name__ == "__main__":
    main()
