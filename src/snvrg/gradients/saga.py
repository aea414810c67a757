"""SAGA, for the linear models that have a closed form."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from snvrg.gradients.solving import LinearSamples
from snvrg.optim.sampler import SweepSampler
from snvrg.optim.solvers.snapshot import take_snapshot
from snvrg.optim.solvers.solver import Solver


class SAGA(Solver):
    """Defazio, Bach and Lacoste-Julien's method (2014), on shuffled sweeps, one sample at a time.

    A step is `batch_size` such updates, on the host. Its table has each sample's last slopes. When
    after a sweep their mean is within the tolerance, one full gradient decides whether to stop.
    """

    samples: LinearSamples
    _on_host = ("_mean", "_table")
    _saved = (*Solver._saved, *_on_host)

    def __init__(
        self,
        samples: LinearSamples,
        weight_decay: float = 0.0,
        tolerance: float = 1e-6,
        seed: int = 0,
        lr: float | None = None,
        batch_size: int = 2048,
    ) -> None:
        from snvrg.models import linear_cpu

        super().__init__(samples, weight_decay, tolerance, seed)
        self._lr, self._block = lr, samples.layout.blocks[0]
        self.sampler = SweepSampler(samples.size, batch_size, seed)
        self._mean = torch.zeros(self._block.width, self._block.outputs, dtype=torch.float64)
        self._table = torch.zeros(samples.size, self._block.outputs, dtype=torch.float64)
        first = np.arange(1)  # compile, off the clock
        linear_cpu.sparse_entries(self._rows(first)[0])
        self._update(
            first, np.zeros(self._mean.shape), self._mean.clone(), self._table[:1].clone(), 1.0
        )

    @cached_property
    def lr(self) -> float:
        """By default 1/(2L + min(2nλ, L)), for the largest sample's L, as in scikit-learn."""
        from snvrg.models import linear_cpu

        if self._lr:
            return self._lr
        kind, _, classes, strength = self.samples.loss
        outputs, size, largest = self._block.outputs, self.samples.size, 0.0
        bounds = {linear_cpu.CROSS_ENTROPY: 0.25, linear_cpu.SIGMOID: 0.1}
        for chunk in np.array_split(np.arange(size), -(-size // 2048)):
            places, _, values = linear_cpu.sparse_entries(self._rows(chunk)[0])
            largest = max(largest, np.bincount(places, values.astype(float) ** 2, 1).max())
        smoothness = bounds.get(kind, 1 / max(classes, outputs)) * (largest + self._block.bias)
        smoothness += self.weight_decay + 2 * strength
        return 1 / (2 * smoothness + min(2 * size * self.weight_decay, smoothness) or 1)

    def _advance(self) -> float:
        samples, indices, decay = self.samples, self.sampler.batch(self.steps), self.weight_decay
        x = np.array(self._block.of(self.x).T.cpu().numpy(), np.float64, order="C")
        loss = self._update(indices, x, self._mean, self._table, self.lr)
        samples.gradient_evaluations += len(indices)
        self.x = samples.on_device(x.T.ravel())
        if (self.steps + 1) % len(self.sampler) == 0:
            pull = decay * x + 2 * samples.loss[3] * x / (1 + x * x) ** 2
            if np.linalg.norm(self._mean.numpy() + pull) <= self.tolerance:
                whole = take_snapshot(samples, self.x, np.arange(samples.size), decay)[0]
                if whole.grad_norm <= self.tolerance:
                    self.status, self.best = "converged", whole
        return float(loss)

    def _update(
        self, indices: np.ndarray, x: np.ndarray, mean: Tensor, table: Tensor, lr: float
    ) -> float:
        """One sample after another, in place."""
        from snvrg.models import saga_cpu

        state = x, mean.numpy(), table.numpy(), int(self._block.bias)
        rows, loss = self._rows(indices), self.samples.loss
        return saga_cpu.updates(*rows, indices, state, loss, lr, self.weight_decay)

    def _rows(self, indices: np.ndarray) -> tuple[Any, np.ndarray]:
        """Dense samples too are given as rows of a CSR matrix."""
        inputs, targets = self.samples.linear.load(torch.from_numpy(indices))
        if isinstance(inputs, np.ndarray):
            rows, columns = np.nonzero(inputs)
            pointers = np.searchsorted(rows, np.arange(len(inputs) + 1)).astype(np.uint64)
            inputs = (
                pointers,
                columns.astype(np.uint32),
                inputs[rows, columns],
                np.arange(len(inputs)),
            )
        return inputs, targets
