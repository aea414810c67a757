"""The 1,797 handwritten 8×8 digits (Alpaydin and Kaynak, 1998) that ship with scikit-learn."""

from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from snvrg.data.dataset import ClassificationSource, Dataset, Split, hold_out_test


class Digits(ClassificationSource):
    def read(self, data_dir: Path) -> Dataset:
        rows = _rows()
        samples = Split(
            rows[:, :-1].astype(np.uint8).reshape(-1, 8, 8, 1), rows[:, -1].astype(np.int64)
        )
        train, test = hold_out_test(samples, 0.2)
        return Dataset(train, test=test, classes=10)


@cache
def _rows() -> np.ndarray:
    """Pixels and then the label. Importing scikit-learn would take as long as a run on them."""
    with suppress(OSError, ValueError):
        folder = Path(str(getattr(find_spec("sklearn"), "origin", ""))).parent
        return np.loadtxt(folder / "datasets/data/digits.csv.gz", delimiter=",").reshape(1797, 65)
    from sklearn.datasets import load_digits

    return np.column_stack(load_digits(return_X_y=True))
