"""The 1,797 handwritten 8×8 digits (Alpaydin and Kaynak, 1998) that ship with scikit-learn."""

from pathlib import Path

import numpy as np

from snvrg.data.dataset import ClassificationSource, Dataset, Split, hold_out_test


class Digits(ClassificationSource):
    def read(self, data_dir: Path) -> Dataset:
        from sklearn.datasets import load_digits

        pixels, labels = load_digits(return_X_y=True)
        samples = Split(pixels.astype(np.uint8).reshape(-1, 8, 8, 1), labels.astype(np.int64))
        train, test = hold_out_test(samples, 0.2)
        return Dataset(train, test=test, classes=10)
