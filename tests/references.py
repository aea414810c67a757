"""The papers' algorithms, written out naively in NumPy, and a problem with a known gradient."""

import numpy as np
import torch


class Waves:
    """f_i(x) = log(1 + (a_i·x − b_i)²): smooth, nonconvex, and differentiated here by hand."""

    def __init__(self, size=40, dim=5):
        random = np.random.default_rng(0)
        self.size = size
        self.a, self.b = random.normal(size=(size, dim)), random.normal(size=size)
        self.start = random.normal(size=dim)

    def gradient(self, x, batch):
        residual = self.a[batch] @ x - self.b[batch]
        return self.a[batch].T @ (2 * residual / (1 + residual**2)) / len(batch)

    def parameter(self):
        return torch.tensor(self.start, requires_grad=True)

    def loss(self, x, batch):
        batch = np.asarray(batch)
        return (
            (torch.tensor(self.a[batch]) @ x - torch.tensor(self.b[batch])).square().log1p().mean()
        )

    def closure(self, x, batch):
        def closure():
            x.grad = None
            loss = self.loss(x, batch)
            loss.backward()
            return loss

        return closure

    def iterates(self, optimizer, x, batches):
        """Where `optimizer` takes `x`, after each batch."""
        points = []
        for batch in batches:
            optimizer.step(self.closure(x, batch))
            points.append(x.detach().numpy().copy())
        return np.array(points)


def algorithm_6(gradient, x, update, batch_sizes, loop_lengths, batches, size):
    """One outer loop as K nested loops. `update(x, v)` is line 16's step. Returns the iterates.

    On entering a loop, the paper draws a batch for a difference between two equal points. Here
    those batches are drawn too, from a generator of their own, and the rest come from `batches`.
    """
    levels, spare, iterates = len(loop_lengths), np.random.default_rng(1), []
    points, terms = [x] * (levels + 1), [None] * (levels + 1)
    batch = next(batches)
    assert len(batch) == batch_sizes[0]
    terms[0] = gradient(x, batch)

    def loop(level, x):
        if level > levels:
            iterates.append(update(x, sum(terms)))
            return iterates[-1]
        for t in range(loop_lengths[level - 1]):
            points[level] = x
            batch = next(batches) if t else spare.choice(size, batch_sizes[level], replace=False)
            assert len(batch) == batch_sizes[level]
            terms[level] = gradient(points[level], batch) - gradient(points[level - 1], batch)
            x = loop(level + 1, x)
        return x

    loop(1, x)
    return iterates


def outer_loops(count, gradient, x, update, schedule, sampler):
    """Algorithm 2: each outer loop starts where the one before ended."""
    batches, iterates = map(sampler.batch, range(10**9)), [x]
    for _ in range(count):
        sizes, lengths = schedule.batch_sizes, schedule.loop_lengths
        iterates += algorithm_6(
            gradient, iterates[-1], update, sizes, lengths, batches, sampler.size
        )
    return np.array(iterates[1:])
