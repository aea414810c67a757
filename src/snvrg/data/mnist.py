"""MNIST (LeCun, Cortes and Burges), from its four IDX files."""

import math
import struct
from pathlib import Path
from typing import Annotated

import numpy as np

from snvrg.data import files
from snvrg.data.dataset import ClassificationSource, Dataset, Split
from snvrg.data.download import Download, NotFound
from snvrg.errors import UserError
from snvrg.options import Role

NAMES = [f"{a}-{b}-ubyte" for a in ("train", "t10k") for b in ("images-idx3", "labels-idx1")]
MAX_FILE_BYTES = 2**30


class MNIST(ClassificationSource):
    """MNIST, from its four IDX files.

    Attributes:
        download: whether to fetch missing files.
    """

    download: Annotated[bool, Role.RECORD] = True

    def read(self, data_dir: Path) -> Dataset:
        return Download("MNIST", _fetch, ["MNIST/raw/*-ubyte*"]).read(
            data_dir, _read, self.download
        )


def _read(data_dir: Path) -> Dataset:
    found = files.collect(data_dir, "mnist", NAMES, MAX_FILE_BYTES)
    missing = [name for name in NAMES if name not in found]
    if missing:
        raise NotFound(f"Put {', '.join(missing)} (plain or .gz) in {data_dir / 'MNIST' / 'raw'}.")
    train, test = (_split(found[NAMES[i]], found[NAMES[i + 1]]) for i in (0, 2))
    if train.inputs.shape[1:] != test.inputs.shape[1:]:
        raise UserError(
            f"{found[NAMES[2]].name} has images of another size than {found[NAMES[0]].name}. "
            "Use the four files of one dataset."
        )
    return Dataset(train, test=test, classes=10)


def _fetch(folder: Path) -> None:
    from torchvision.datasets import MNIST

    MNIST(str(folder), download=True)


def _split(image_file: files.File, label_file: files.File) -> Split:
    images, labels = _parse_idx(image_file, 3), _parse_idx(label_file, 1)
    if len(images) != len(labels):
        raise UserError(
            f"{image_file.name} has {len(images)} images, but {label_file.name} has "
            f"{len(labels)} labels. Use the four files of one dataset."
        )
    if labels.max() > 9:
        raise UserError(f"{label_file.name} has the label {labels.max()}, not 0 to 9. Replace it.")
    return Split(images[..., None], labels.astype(np.int64))


def _parse_idx(file: files.File, axes: int) -> np.ndarray:
    header = 4 + 4 * axes
    if len(file.content) < header or file.content[:4] != bytes([0, 0, 8, axes]):
        kind = "labels" if axes == 1 else "images"
        raise UserError(f"{file.name} is not an IDX file of {kind}. Get a new copy.")
    shape = struct.unpack_from(f">{axes}I", file.content, 4)
    size, present = math.prod(shape), len(file.content) - header
    files.check_size(file.name, size, MAX_FILE_BYTES)
    if size != present or size == 0:
        raise UserError(
            f"{file.name} is truncated or damaged: its header announces {size:,} bytes, and "
            f"{present:,} follow. Get a new copy."
        )
    return np.frombuffer(file.content, np.uint8, offset=header).reshape(shape).copy()
