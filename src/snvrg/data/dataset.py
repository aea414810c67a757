"""What a reader returns, and what every reader is given."""

import hashlib
import math
import os
from abc import abstractmethod
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from snvrg.data.description import Description
from snvrg.errors import UserError
from snvrg.options import Count, Options, Proportion


@dataclass(frozen=True)
class Split:
    """Samples along the first axis. Images go from 0 to 255, as (sample, row, column, channel).

    The inputs are an array, or SciPy's CSR matrix. If the samples have `ranks`, the highest are
    held out first, and equal ones together.
    """

    inputs: Any
    targets: np.ndarray
    ranks: np.ndarray | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, rows: slice | np.ndarray) -> "Split":
        ranks = None if self.ranks is None else self.ranks[rows]
        return Split(self.inputs[rows], self.targets[rows], ranks=ranks)

    def divided(self, kept: int) -> tuple["Split", "Split"]:
        """So many samples, or as nearly as the ranks allow, and the others."""
        if self.ranks is None or kept >= len(self):
            return self[:kept], self[kept:]
        ranks, counts = np.unique(self.ranks, return_counts=True)
        if len(ranks) < 2:
            raise UserError(
                f"None of {len(self):,} samples can be held out, since all have one group or time, "
                "or are equal. Change dataset.group_by, dataset.order_by or dataset.equal_rows, or "
                "hold out less with dataset.test_fraction and dataset.val_fraction."
            )
        is_kept = self.ranks <= ranks[np.abs(counts.cumsum()[:-1] - kept).argmin()]
        return self[np.flatnonzero(is_kept)], self[np.flatnonzero(~is_kept)]


@dataclass(frozen=True)
class Dataset:
    """A problem's samples. Without `classes` its targets are numbers to predict."""

    train: Split
    val: Split | None = None
    test: Split | None = None
    classes: int | None = None
    class_names: tuple[str, ...] = ()
    preparation: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    """What the reader did to the file's samples, as fields of `Description`."""
    facts: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    """What else the run should record of the reading, such as the label's column."""
    warnings: tuple[str, ...] = field(default=(), kw_only=True)
    """What a user's own reader has to tell. Ours are right or ask."""

    @property
    def size(self) -> int | None:
        """The number of training samples, n, or `None` for a stream."""
        return len(self.train)

    @property
    def splits(self) -> dict[str, Split]:
        splits = {"train": self.train, "val": self.val, "test": self.test}
        return {name: split for name, split in splits.items() if split}

    @property
    def is_sparse(self) -> bool:
        return hasattr(getattr(self.train, "inputs", None), "indptr")

    @property
    def has_images(self) -> bool:
        """They are uint8, or float32 if they had 16 bits."""
        is_deep = self.preparation.get("pixel_bits") == 16
        return is_deep or (self.train.inputs.dtype == np.uint8 and self.train.inputs.ndim == 4)

    @property
    def input_shape(self) -> tuple[int, ...]:
        """One sample as a model gets it: (channels, height, width) for an image."""
        shape = self.train.inputs.shape[1:]
        return (shape[2], *shape[:2]) if self.has_images else shape

    def describe(self) -> Description:
        images = _standardiser(self.train.inputs) if self.has_images else {}
        return Description(
            "images" if self.has_images else "array",
            self.input_shape,
            self.classes,
            self.class_names,
            outputs=self.classes or self.train.targets[0].size,
            double=self.train.inputs.dtype == np.float64 and not self.is_sparse,
            sparse=self.is_sparse,
            **images,
            **self.preparation,
        )

    def fresh_samples(self, indices: np.ndarray) -> Split:
        """The samples of a stream that these indices name."""
        raise NotImplementedError("Only a stream has fresh samples.")

    def known_metrics(self, weights: Mapping[str, np.ndarray]) -> dict[str, float]:
        """Further metrics, for a problem whose solution is known."""
        return {}

    @cached_property
    def surveys(self) -> dict[str, Any]:
        """What the runs that share it have found out about their losses."""
        return {}

    @cached_property
    def first_rows(self) -> dict[str, Any]:
        """What the runs that share it have measured at their starting points."""
        return {}

    def fingerprint(self) -> str:
        """What tells its samples from others, whatever files they came from."""
        return self._whole_checksum

    @cached_property
    def _whole_checksum(self) -> str:
        return self.checksum()

    def checksum(self, convert: Callable[[Any], np.ndarray] = np.asarray) -> str:
        """A SHA-256 of the samples' arrays."""
        digest = hashlib.sha256()
        for name, split in self.splits.items():
            inputs = split.inputs
            arrays = [inputs]
            if self.is_sparse:
                arrays = [inputs.data, inputs.indices, inputs.indptr, inputs.shape]
            for array in map(convert, [*arrays, split.targets]):
                digest.update(f"{name} {array.dtype} {array.shape}".encode())
                digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def has_fingerprint(self, stored: str) -> bool:
        """Whether a run that stored it had these samples."""
        return stored == self.fingerprint()


class Generated(Dataset):
    """Samples that we compute. Their last bits depend on the processor and on NumPy's version."""

    def fingerprint(self) -> str:
        return "rounded-" + self.checksum(_rounded)


def _rounded(values: Any) -> np.ndarray:
    """The sign, the exponent and 10 bits of each number, rounded to the nearest."""
    array = np.asarray(values)
    if array.dtype.kind != "f":
        return array.astype(np.int64)
    bits = array.astype(np.float64).view(np.uint64)
    bits += np.uint64(2**41)
    bits >>= np.uint64(42)
    return bits


class Source(Options):
    """A dataset's settings: one subclass for each file in `conf/dataset`."""

    @abstractmethod
    def load(self, data_dir: Path, seed: int) -> Dataset:
        """Read or generate the samples. Only generated problems depend on the seed."""


class ClassificationSource(Source):
    """Labelled data, of which the end of the training set may be held out for validation.

    Attributes:
        train_size: train on only so many samples, and validate on the others.
        val_fraction: the share of the training samples to hold out for validation.
    """

    train_size: Count | None = None
    val_fraction: Proportion = 0.0

    @abstractmethod
    def read(self, data_dir: Path) -> Dataset:
        """All the samples, before any are held out for validation."""

    def load(self, data_dir: Path, seed: int) -> Dataset:
        data = self.read(data_dir)
        total = len(data.train)
        held_out = 0 if data.val else round(self.val_fraction * total)
        kept = min(self.train_size or total, total - held_out)
        if kept < 1:
            raise UserError(
                f"dataset.val_fraction={self.val_fraction} leaves none of the {total} samples "
                "for training. Lower it."
            )
        if kept == total:
            return data
        train, others = data.train.divided(kept)
        return replace(data, train=train, val=data.val or others)


def _standardiser(images: np.ndarray) -> dict[str, Any]:
    """What gives each channel mean 0 and deviation 1, from at most 2,000 evenly spaced images."""
    sample = images[:: math.ceil(len(images) / 2000)]
    if images.dtype == np.uint8:  # counting needs no copy in float64
        counts = np.array(
            [np.bincount(sample[..., c].ravel(), minlength=256) for c in range(images.shape[3])]
        )
        shares, values = counts / counts.sum(1, keepdims=True), np.arange(256)
        mean = (shares * values).sum(1)
        deviation = np.sqrt((shares * (values - mean[:, None]) ** 2).sum(1))
    else:
        mean = sample.mean((0, 1, 2), np.float64)
        deviation = sample.std((0, 1, 2), np.float64)
    scale = 1 / np.where(deviation > 0, deviation, 1)
    return {"scale": scale.tolist(), "shift": (-mean * scale).tolist()}


def shuffled_order(count: int) -> np.ndarray:
    return np.random.RandomState(0).permutation(count)


def shuffled(split: Split) -> Split:
    """The samples in a fixed random order, so that any slice of them mixes the classes."""
    order = shuffled_order(len(split))
    if not isinstance(split.inputs, np.ndarray):
        return split[order]
    inputs = np.empty(split.inputs.shape, split.inputs.dtype)
    for_blocks(len(order), lambda rows: np.copyto(inputs[rows], split.inputs[order[rows]]))
    ranks = None if split.ranks is None else split.ranks[order]
    return Split(inputs, split.targets[order], ranks=ranks)


def hold_out_test(split: Split, fraction: float) -> tuple[Split, Split | None]:
    """Training and test samples, divided in the same way whatever the run's seed."""
    train, test = shuffled(split).divided(max(1, len(split) - round(fraction * len(split))))
    return train, test or None


def for_blocks(rows: int, work: Callable[[slice], object]) -> None:
    """Work on a large array in blocks of rows that stay in the cache, on a few threads."""
    blocks = [slice(start, start + 2000) for start in range(0, rows, 2000)]
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        list((pool.map if len(blocks) > 8 else map)(work, blocks))
