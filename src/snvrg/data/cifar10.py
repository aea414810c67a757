"""CIFAR-10 (Krizhevsky, 2009), in its binary or its Python layout."""

import hashlib
import pickle
import warnings
from pathlib import Path
from typing import Annotated

import numpy as np

from snvrg.data import files
from snvrg.data.dataset import ClassificationSource, Dataset, Split
from snvrg.data.download import Download, NotFound
from snvrg.errors import UserError
from snvrg.options import Role

OFFICIAL_MD5 = {
    "data_batch_1": "c99cafc152244af753f735de768cd75f",
    "data_batch_2": "d4bba439e000b95fd0a9bffe97cbabec",
    "data_batch_3": "54ebc095f3ab1f0389bbae665268c751",
    "data_batch_4": "634d18415352ddfa80567beed471001a",
    "data_batch_5": "482c414d41f54cd18b22e5b47cb7c3cb",
    "test_batch": "40351d587109b95175f43aff81a1287e",
}
MAX_FILE_BYTES = 2**30
RECORD_BYTES = 1 + 3 * 32 * 32


class CIFAR10(ClassificationSource):
    """CIFAR-10, from its binary or its Python layout.

    Attributes:
        download: whether to fetch missing files.
    """

    download: Annotated[bool, Role.RECORD] = True

    def read(self, data_dir: Path) -> Dataset:
        places = ["cifar-10-python.tar.gz", "cifar-10-batches-py"]
        return Download("CIFAR-10", _fetch, places).read(data_dir, _read, self.download)


def _read(data_dir: Path) -> Dataset:
    binary = [f"{name}.bin" for name in OFFICIAL_MD5]
    found = files.collect(data_dir, "cifar10", binary, MAX_FILE_BYTES)
    if len(found) == len(binary):
        return _dataset([_parse_binary(found[name]) for name in binary])
    pickles = files.collect(data_dir, "cifar10", list(OFFICIAL_MD5), MAX_FILE_BYTES)
    if len(pickles) == len(OFFICIAL_MD5):
        return _dataset([_unpickle(pickles[name], md5) for name, md5 in OFFICIAL_MD5.items()])
    if found or pickles:
        missing = set(binary) - set(found) if found else set(OFFICIAL_MD5) - set(pickles)
        present = next(iter((found or pickles).values())).name
        raise UserError(f"CIFAR-10 lacks {', '.join(sorted(missing))}. Add it by {present}.")
    raise NotFound(
        "Put cifar-10-python.tar.gz or cifar-10-binary.tar.gz, or the folder that it unpacks "
        f"to (cifar-10-batches-py or cifar-10-batches-bin), in {data_dir}."
    )


def _fetch(folder: Path) -> None:
    from torchvision.datasets import CIFAR10

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # as in `_unpickle`
        CIFAR10(str(folder), download=True)


def _dataset(batches: list[Split]) -> Dataset:
    def join(parts: list[Split]) -> Split:
        planes = np.concatenate([part.inputs for part in parts]).reshape(-1, 3, 32, 32)
        labels = np.concatenate([part.targets for part in parts]).astype(np.int64)
        return Split(np.ascontiguousarray(planes.transpose(0, 2, 3, 1)), labels)

    return Dataset(join(batches[:-1]), test=join(batches[-1:]), classes=10)


def _parse_binary(file: files.File) -> Split:
    if not file.content or len(file.content) % RECORD_BYTES:
        raise UserError(
            f"{file.name} is truncated or damaged: {len(file.content):,} bytes are not whole "
            f"records of {RECORD_BYTES:,}. Get a new copy."
        )
    records = np.frombuffer(file.content, np.uint8).reshape(-1, RECORD_BYTES)
    if (label := records[:, 0].max()) > 9:
        raise UserError(f"{file.name} has the label {label}, not 0 to 9. Get a new copy.")
    return Split(records[:, 1:], records[:, 0])


def _unpickle(file: files.File, md5: str) -> Split:
    if hashlib.md5(file.content, usedforsecurity=False).hexdigest() != md5:
        raise UserError(
            f"{file.name} does not have the official MD5 sum, and a pickle can run code, so it "
            "was not opened. Get a new copy, or use the binary layout for altered data."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # NumPy deprecates how its 2009 self wrote arrays
        batch = pickle.loads(file.content, encoding="latin1")
    return Split(batch["data"], np.array(batch["labels"]))
