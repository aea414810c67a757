"""Logistic regression in NumPy, tuned as `compare` does it, for many datasets at once."""

import numpy as np

from snvrg.analysis.intervals import Results

FEATURES, BATCH, SEEDS, RUNGS, GROUPS = 32, 16, 5, 5, 50
SCALES = np.geomspace(0.2, 2, FEATURES, dtype=np.float32)
TRUTH = np.resize(np.float32([1, -1]), FEATURES) / SCALES
MIDDLE_RUNG = {"sgd": 1, "sign": 0.15}


def samples(random, *shape):
    """Each one's features, times its label of ±1."""
    x = random.standard_normal((*shape, FEATURES), np.float32) * SCALES
    labels = np.where(random.logistic(size=shape) < x @ TRUTH, 1, -1).astype(np.float32)
    return x * labels[..., None]


def losses(weights, held_out, measure):
    """For weights by comparison and run, their loss or error on each sample."""
    margins = weights @ held_out.swapaxes(-1, -2)
    if measure == "error":
        return (margins <= 0).astype(np.float32)
    return np.log1p(np.exp(-margins.clip(-30, 30)))


class Comparisons:
    """Each has validation samples of its own. A seed gives every optimizer the same batches."""

    def __init__(self, count, validation, measure="loss", most_steps=100, seed=0):
        self._random, self._count, self._measure = np.random.default_rng(seed), count, measure
        self._held_out = samples(self._random, count, validation)
        self._new = samples(self._random, 10_000)
        self._batches = samples(self._random, 2, most_steps, count, SEEDS, BATCH)

    def tuned(self, optimizer, steps, share=1.0):
        """Final weights. It uses only a share of its steps, and each seed has its own ladder."""
        offsets = self._random.uniform(-1, 1, (self._count, SEEDS, 1))
        rungs = offsets + np.arange(RUNGS) - RUNGS // 2
        ladders = (MIDDLE_RUNG[optimizer] * 1.8**rungs).astype(np.float32)
        used = np.linspace(0, steps, round(share * steps), endpoint=False).astype(int)
        trials = _train(optimizer, ladders, self._batches[0, used])
        flat = trials.reshape(self._count, -1, FEATURES)
        scores = losses(flat, self._held_out, self._measure).mean(-1).reshape(ladders.shape)
        winners = np.take_along_axis(ladders, scores.argmin(-1)[..., None], -1)
        return _train(optimizer, winners, self._batches[1, used])[:, :, 0]

    def results(self, weights):
        """One for each comparison."""
        each = losses(weights, self._held_out, self._measure).astype(float)
        groups = each.reshape(self._count, SEEDS, GROUPS, -1).mean(-1)
        jackknife = (groups.sum(-1, keepdims=True) - groups) / (GROUPS - 1)
        return [Results(range(SEEDS), *one) for one in zip(each.mean(-1), jackknife, strict=True)]

    def on_new_samples(self, weights):
        """For each comparison, the geometric mean over seeds."""
        means = [losses(own, self._new, self._measure).mean(-1) for own in weights]
        return np.exp(np.log(means).mean(-1))


def _train(optimizer, step_sizes, batches):
    """Under a cosine decay, with a run for each comparison, seed and step size."""
    weights = np.zeros((*step_sizes.shape, FEATURES), np.float32)
    for step, batch in enumerate(batches):
        pull = 1 / (1 + np.exp((weights @ batch.swapaxes(-1, -2)).clip(-30, 30)))
        descent = pull @ batch / BATCH
        decay = np.float32((1 + np.cos(np.pi * step / len(batches))) / 2)
        weights += (
            decay * step_sizes[..., None] * (descent if optimizer == "sgd" else np.sign(descent))
        )
    return weights
