"""The problems of auto.py, in float64, with their features as the files give them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from snvrg.batches.pipeline import Pipeline
from snvrg.batches.readers import Readers
from snvrg.data.dataset import Dataset, Split
from snvrg.data.libsvm import Libsvm
from snvrg.data.mnist import MNIST
from snvrg.models import losses
from snvrg.models.linear import linear_layer
from snvrg.models.logistic import BinaryLogistic
from snvrg.models.mlp import MLP
from snvrg.objectives.linear_samples import with_sample_gradients
from snvrg.objectives.parts import Parts
from snvrg.solvers.snapshot import Snapshot, take_snapshot


def linear(data: Dataset, strength: float = 0.0) -> nn.Module:
    """With a bias, from zero."""
    if data.classes == 2:
        return BinaryLogistic(data.input_shape, 2, strength, bias=True)
    model = MLP(data.input_shape, data.classes)
    for parameter in model.parameters():
        nn.init.zeros_(parameter)
    return model


def tanh_network(data: Dataset) -> nn.Module:
    return nn.Sequential(nn.Linear(data.input_shape[0], 16), nn.Tanh(), nn.Linear(16, 2))


@dataclass(frozen=True)
class Case:
    """The target is F − F* ≤ `gap`, or without one a gradient norm of 1e-6. λ is 1/n by default."""

    source: str
    gap: float | None = 1e-6
    loss: Callable[..., Any] = losses.auto
    model: Callable[[Dataset], nn.Module] = linear
    decay: float | None = None
    max_passes: int = 400


CASES = {
    **{name: Case(name) for name in ("a9a", "w8a", "ijcnn1", "mushrooms")},
    "mnist": Case("mnist", 1e-4, decay=1e-4, max_passes=600),
    "news20": Case("news20", None, max_passes=1500),
    "tukey": Case("abalone", None, losses.tukey),
    "sigmoid": Case("a9a", None, losses.sigmoid),
    "penalty": Case("w8a", None, model=partial(linear, strength=1e-3)),
    "tanh": Case("ijcnn1", None, model=tanh_network, max_passes=300),
    **{f"1e{power}": Case(f"1e{power}", None, max_passes=40) for power in (5, 6, 7)},
}


@cache
def load(source: str, data_dir: Path, libsvm: Path) -> Dataset:
    if source == "mnist":
        train = MNIST(train_size=60000, download=False).load(data_dir, 0).train
        return Dataset(Split(train.inputs.reshape(-1, 784) / 255, train.targets), classes=10)
    if source.startswith("1e"):
        return generated(int(float(source)))
    path = next(each for each in sorted(libsvm.iterdir()) if each.stem == source)
    task = "regression" if source == "abalone" else "classification"
    return Libsvm(path=path, task=task).load(data_dir, 0)


def generated(size: int, width: int = 20) -> Dataset:
    """Gaussian features with a covariance of condition 1e4, and labels from a logistic model."""
    random = np.random.default_rng(0)
    rotation = np.linalg.qr(random.normal(size=(width, width)))[0]
    inputs = random.standard_normal((size, width), np.float32)
    margins = inputs @ random.normal(size=width).astype(np.float32) * (3 / math.sqrt(width))
    inputs = inputs @ (np.logspace(0, -2, width)[:, None] * rotation).astype(np.float32)
    labels = (random.logistic(size=size) < margins).astype(np.int64)
    return Dataset(Split(inputs, labels), classes=2)


class Instance:
    """A fresh model on a case's data."""

    def __init__(self, case: Case, data: Dataset, seed: int) -> None:
        torch.manual_seed(seed)
        self.case, self.data, self.model = case, data, case.model(data).double()
        self.seed = seed
        self.decay = case.decay or 1 / len(data.train)
        pipeline = Pipeline(data.describe(), case.loss, "64-true", channels_last=False)
        pipeline.keeps_sparse = linear_layer(self.model) is not None
        parts = self.parts = Parts(self.model, pipeline, data, Readers(data, 0))
        self.objective = with_sample_gradients(parts.objective(), parts)
        self.size, self.layout = len(data.train), self.objective.per_sample.layout

    def measure(self, x: torch.Tensor) -> Snapshot:
        with self.objective.uncounted():
            return take_snapshot(self.objective, x, np.arange(self.size), self.decay)[0]
