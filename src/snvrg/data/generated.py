"""Two problems of `sweep=suite`, which are the same for every seed and need no download."""

from pathlib import Path

import numpy as np

from snvrg.data.dataset import Generated, Source, Split
from snvrg.optim.randomness import Purpose, generator


class Words(Source):
    """10,000 documents of 40 Zipf-distributed words, with labels from a logistic model."""

    def load(self, data_dir: Path, seed: int) -> Generated:
        from scipy.sparse import csr_matrix

        random, size, length = generator(0, Purpose.DATA), 10_000, 40
        chances = 1 / np.arange(1, size + 1)
        words = random.choice(size, size * length, p=chances / chances.sum())
        rows = np.repeat(np.arange(size), length)
        inputs = csr_matrix((np.full(len(words), length**-0.5), (rows, words)), (size, size))
        margins = inputs @ random.normal(0, 4, size)
        labels = random.logistic(size=size) < margins - np.median(margins)
        return Generated(Split(inputs, labels.astype(np.int64)), classes=2)


class Outliers(Source):
    """Linear regression on 5,000 samples of 50 correlated features, a tenth of them outliers."""

    def load(self, data_dir: Path, seed: int) -> Generated:
        random, size, width = generator(0, Purpose.DATA), 5000, 50
        inputs = random.standard_normal((size, width)).cumsum(1) / np.sqrt(np.arange(1, width + 1))
        targets = (inputs * random.normal(0, 0.3, width)).sum(1) + random.normal(0, 0.2, size)
        targets[::10] += random.normal(0, 30, size // 10)
        return Generated(Split(inputs, targets))
