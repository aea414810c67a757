"""The 1,797 handwritten 8×8 digits (Alpaydin and Kaynak, 1998) that ship with scikit-learn."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from snvrg.data.dataset import ClassificationSource, Dataset, Split, hold_out_test


class Digits(ClassificationSource):
    def read(self, data_dir: Path) -> Dataset:
        digits = _parsed()
        samples = Split(digits.images.astype(np.uint8)[..., None], digits.target.astype(np.int64))
        train, test = hold_out_test(samples, 0.2)
        return Dataset(train, test=test, classes=10)


@cache
def _parsed() -> Any:
    """Once for all the jobs of a sweep."""
    from sklearn.datasets import load_digits

    return load_digits()
