"""SAGA, for the linear models that have a closed form."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from snvrg.kernels import linear
from snvrg.objectives.linear_samples import compiled_evaluator
from snvrg.optim.sampler import SweepSampler
from snvrg.solvers.preconditioner import Secants, remembered
from snvrg.solvers.snapshot import take_snapshot
from snvrg.solvers.solver import Solver

MEMORY = 6
"""The pairs of full gradients from which it estimates the step to the minimum."""


class SAGA(Solver):
    """Defazio, Bach and Lacoste-Julien's method (2014), on shuffled sweeps, one sample at a time.

    A step is `batch_size` such updates, on the host. Its table has each sample's last output
    gradients. When after a sweep the table's gradient is small enough to have converged, it takes
    a full gradient for the stopping rule. `best` is the last of those.
    """

    _on_host = ("_mean", "_table")
    _saved = (*Solver._saved, *_on_host, "_secants", "_idle")

    def __init__(self, *arguments: Any, lr: float | None = None, batch_size: int = 2048) -> None:
        super().__init__(*arguments)
        model = compiled_evaluator(self.objective)
        assert model is not None
        self._model = model
        self._head = linear.head_of(model.loss, model.classes, model.penalty, np.float64)
        self._lr, self._block = lr, self.layout.blocks[0]
        # The weights have one decay. A vector of decays says that the bias has none.
        self._decay = float(torch.as_tensor(self.weight_decay, dtype=torch.float64).max())
        self._spares_bias = isinstance(self.weight_decay, Tensor) and self._block.bias
        self.sampler = SweepSampler(self.size, batch_size, self.seed)
        self._mean = torch.zeros(self._block.width, self._block.outputs, dtype=torch.float64)
        self._table = torch.zeros(self.size, self._block.outputs, dtype=torch.float64)
        self._secants: Secants | None = None
        self._idle = 0
        first = np.arange(1)  # compile, off the clock
        linear.sparse_entries(self._rows(first)[0])
        self._update(
            first, np.zeros(self._mean.shape), self._mean.clone(), self._table[:1].clone(), 1.0
        )

    @cached_property
    def lr(self) -> float:
        """By default 1/(2L + min(2nλ, L)), for the largest sample's L, as in scikit-learn."""
        if self._lr:
            return self._lr
        model, size, largest = self._model, self.size, 0.0
        for chunk in np.array_split(np.arange(size), -(-size // 2048)):
            places, _, values = linear.sparse_entries(self._rows(chunk)[0])
            largest = max(largest, np.bincount(places, values.astype(float) ** 2, 1).max())
        averaged = 1 if model.loss.of_classes else max(model.classes or 0, self._block.outputs)
        smoothness = model.loss.smoothness / averaged * (largest + self._block.bias)
        smoothness += self._decay + model.penalty.smoothness
        return 1 / (2 * smoothness + min(2 * size * self._decay, smoothness) or 1)

    @property
    def idle(self) -> int:
        return self._idle

    def step_for(self, gradient: Tensor) -> Tensor:
        if self._secants:
            return -self._secants.solve_scaled(gradient, torch.clone)
        return super().step_for(gradient)

    def _advance(self) -> float:
        indices = self.sampler.batch(self.steps)
        x = np.array(self._block.of(self.x).T.cpu().numpy(), np.float64, order="C")
        loss = float(self._update(indices, x, self._mean, self._table, self.lr))
        self.objective.gradient_evaluations += len(indices)
        self.rule.learn_units(abs(loss))
        self.x = self.layout.on_device(x.T.ravel())
        ends_a_sweep = (self.steps + 1) % len(self.sampler) == 0
        if ends_a_sweep and self._table_gradient_norm(x) <= self.rule.largest_gradient:
            self._check()
        return loss

    def _table_gradient_norm(self, x: np.ndarray) -> float:
        of_penalty = self._model.penalty.derivatives(torch.from_numpy(x).ravel())[1]
        pull = self._decay * x
        if self._spares_bias:
            pull[-1] = 0
        pull += of_penalty.numpy().reshape(x.shape)
        return float(np.linalg.norm(self._mean.numpy() + pull))

    def _check(self) -> None:
        new = take_snapshot(self.objective, self.x, np.arange(self.size), self.weight_decay)[0]
        if self.best:
            self._secants = remembered(self._secants, self.best, new, MEMORY)
            self._idle = 0 if new.gains_on(self.best) else self._idle + 1
        self.best = new
        self.status = self.rule.check(self)

    def _update(
        self, indices: np.ndarray, x: np.ndarray, mean: Tensor, table: Tensor, lr: float
    ) -> float:
        """One sample after another, in place."""
        state = x, mean.numpy(), table.numpy(), int(self._block.bias)
        return linear.saga_updates(
            *self._rows(indices), indices, state, self._head, lr, self._decay, self._spares_bias
        )

    def _rows(self, indices: np.ndarray) -> tuple[Any, np.ndarray]:
        """Dense samples too are given as rows of a CSR matrix."""
        inputs, targets = self._model.load(torch.from_numpy(indices))
        if isinstance(inputs, np.ndarray):
            rows, columns = np.nonzero(inputs)
            pointers = np.searchsorted(rows, np.arange(len(inputs) + 1)).astype(np.uint64)
            values = inputs[rows, columns]
            inputs = pointers, columns.astype(np.uint32), values, np.arange(len(inputs))
        return inputs, targets
