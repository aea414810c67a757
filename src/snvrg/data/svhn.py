"""SVHN (Netzer et al., 2011), from the MATLAB files of cropped digits."""

import math
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import numpy as np

from snvrg.data import files
from snvrg.data.dataset import ClassificationSource, Dataset, Split
from snvrg.data.download import Download, NotFound
from snvrg.errors import UserError
from snvrg.options import Role


class SVHN(ClassificationSource):
    """SVHN, from its MATLAB files.

    Attributes:
        split: the file to train on.
        download: whether to fetch missing files.
    """

    split: Literal["extra", "train"] = "extra"  # the paper's 531,131 images are `extra`
    download: Annotated[bool, Role.RECORD] = True

    def read(self, data_dir: Path) -> Dataset:
        download = Download("SVHN", partial(self._fetch, data_dir), list(self._names.values()))
        return download.read(data_dir, self._read, self.download)

    @property
    def _names(self) -> dict[str, str]:
        return {split: f"{split}_32x32.mat" for split in (self.split, "test")}

    def _read(self, data_dir: Path) -> Dataset:
        paths = {path.name.lower(): path for path in reversed(files.candidates(data_dir, "svhn"))}
        missing = [name for name in self._names.values() if name not in paths]
        if missing:
            raise NotFound(f"Put {' and '.join(missing)} in {data_dir}.")
        train, test = (_read_mat(paths[name]) for name in self._names.values())
        return Dataset(train, test=test, classes=10)

    def _fetch(self, data_dir: Path, folder: Path) -> None:
        from torchvision.datasets import SVHN
        from torchvision.datasets.utils import check_integrity, download_url

        present = files.candidates(data_dir, "svhn")
        for split in self._names:
            url, name, md5 = SVHN.split_list[split]
            if not any(check_integrity(str(path), md5) for path in present if path.name == name):
                download_url(url, str(folder), name, md5)


def _read_mat(path: Path) -> Split:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    errors = (MatReadError, ValueError, TypeError, IndexError, NotImplementedError)
    with files.reading(path, *errors):
        headers = {name: (shape, kind) for name, shape, kind in whosmat(str(path))}
        for shape, _ in headers.values():
            files.check_size(path, math.prod(shape))
        shape, kind = headers.get("X", ((), ""))
        if len(shape) != 4 or shape[:3] != (32, 32, 3) or kind != "uint8" or "y" not in headers:
            raise UserError(
                f"{path} is truncated or not SVHN: it needs X (32×32×3×n, uint8) and y. "
                "Get a new copy."
            )
        content = loadmat(str(path), variable_names=("X", "y"))
    labels = content["y"].ravel()
    if len(labels) != shape[3] or not len(labels) or not np.isin(labels, range(11)).all():
        raise UserError(f"{path} needs a label from 1 to 10 for each image. Get a new copy.")
    return Split(_as_rows_columns_channels(content["X"]), labels.astype(np.int64) % 10)


def _as_rows_columns_channels(matlab: np.ndarray) -> np.ndarray:
    """Reorder MATLAB's column-major array in place: a copy of `extra` would take 1.5 GiB."""
    stored = np.require(matlab.T, requirements=["C", "W"])  # (sample, channel, column, row)
    images = stored.reshape(-1, 32, 32, 3)
    for start in range(0, len(images), 1024):
        block = slice(start, start + 1024)
        images[block] = stored[block].transpose(0, 3, 2, 1).copy()
    return images
