"""SAGA's updates of a linear model, one sample at a time, as a compiled loop."""

from typing import Any

import numpy as np

from snvrg.models.compiling import vectorised
from snvrg.models.linear_cpu import Array, of_sample


@vectorised
def updates(
    inputs: Any, targets: Array, indices: Array, state: Any, loss: Any, lr: float, decay: float
) -> float:
    """Visit some rows of a CSR matrix, which are the samples `indices`. Return their mean loss.

    `state` has the weights as (input, output), with any bias as their last input, then the mean
    gradient of the table in that shape, the table of slopes, and whether there is a bias. A weight
    that a sample does not touch catches up on the updates that it missed when it is next needed.
    """
    pointers, columns, values, rows = inputs
    x, mean, table, bias = state
    (width, outputs), strength = x.shape, loss[3]
    kept, sums = np.ones(len(rows) + 1), np.zeros(len(rows) + 1)
    for t in range(len(rows)):
        kept[t + 1], sums[t + 1] = kept[t] * (1 - lr * decay), sums[t] * (1 - lr * decay) + lr
    reached, own, total = np.zeros(width, np.int64), np.zeros(max(loss[2], outputs)), 0.0
    scores = own[len(own) - outputs :]

    for t in range(len(rows)):
        start, end = np.int64(pointers[rows[t]]), np.int64(pointers[rows[t] + 1])
        own[:] = 0
        for n in range(start, end + bias):
            j, value = (np.int64(columns[n]), values[n]) if n < end else (width - 1, 1.0)
            missed, reached[j] = t - reached[j], t
            for k in range(outputs):
                x[j, k] = kept[missed] * x[j, k] - sums[missed] * mean[j, k]
                scores[k] += value * x[j, k]
        total += of_sample(own, targets[t], loss)
        for k in range(outputs):
            scores[k], table[indices[t], k] = scores[k] - table[indices[t], k], scores[k]
        for j in range(width if strength else 0):  # the nonconvex penalty cannot wait
            for k in range(outputs):
                pull = 2 * strength * x[j, k] / (1 + x[j, k] ** 2) ** 2
                x[j, k] = kept[1] * x[j, k] - lr * (mean[j, k] + pull)
            reached[j] = t + 1
        for n in range(start, end + bias):
            j, value = (np.int64(columns[n]), values[n]) if n < end else (width - 1, 1.0)
            missed, reached[j] = t + 1 - reached[j], t + 1
            for k in range(outputs):
                x[j, k] = (
                    kept[missed] * x[j, k] - sums[missed] * mean[j, k] - lr * scores[k] * value
                )
                mean[j, k] += scores[k] * value / len(table)

    for j in range(width):
        for k in range(outputs):
            missed = len(rows) - reached[j]
            x[j, k] = kept[missed] * x[j, k] - sums[missed] * mean[j, k]
    return total / len(rows)
