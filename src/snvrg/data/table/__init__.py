"""A user's table of numeric features and class labels: CSV, NPZ or LIBSVM."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from snvrg.data.dataset import ClassificationSource, Dataset, Split, hold_out_test, shuffled
from snvrg.data.table.arrays import read_libsvm, read_libsvm_inputs, read_npz, read_npz_inputs
from snvrg.data.table.text import read_text
from snvrg.errors import UserError
from snvrg.options import Proportion, UserPath

MAX_CLASSES = 10_000


class Table(ClassificationSource):
    """`label`, `ignore`, `header`, `delimiter` and `decimal` are for CSV; `None` detects them."""

    path: UserPath
    test_path: UserPath | None = None
    test_fraction: Proportion = 0.2
    standardize: bool = True
    encoding: str | None = None
    label: str | None = None
    ignore: list[str] = Field(default_factory=list)
    header: bool | None = None
    delimiter: Literal["comma", "semicolon", "tab", "pipe", "space"] | None = None
    decimal: Literal["point", "comma"] | None = None

    def load(self, data_dir: Path, seed: int) -> Dataset:
        data = super().load(data_dir, seed)
        if not self.standardize or data.has_images:
            return data
        mean = data.train.inputs.mean(0, dtype=np.float64)
        deviation = data.train.inputs.std(0, dtype=np.float64)
        deviation = np.where(deviation > 0, deviation, 1)
        for split in data.splits.values():
            standardise_(split.inputs, mean, deviation)
        fitted = {"mean": mean.tolist(), "deviation": deviation.tolist()}
        return replace(data, preparation={**data.preparation, **fitted})

    def read(self, data_dir: Path) -> Dataset:
        parts, columns = self._parts()
        if len({part.inputs.shape[1:] for part in parts}) > 1:
            raise UserError(
                f"{self.test_path or self.path} has test samples of shape "
                f"{parts[1].inputs.shape[1:]}, "
                f"and the training samples have {parts[0].inputs.shape[1:]}. Give both "
                "the same columns."
            )
        names, labels = _number_the_classes(self.path, [part.targets for part in parts])
        train, *tests = (replace(part, targets=y) for part, y in zip(parts, labels, strict=True))
        train, test = (
            (shuffled(train), tests[0]) if tests else hold_out_test(train, self.test_fraction)
        )
        return Dataset(train, None, test, len(names), names, preparation={"columns": columns})

    def read_features(self, path: Path, columns: Sequence[str]) -> np.ndarray:
        """The samples of another file like this one, with or without their labels."""
        if path.suffix.lower() == ".npz":
            return read_npz_inputs(path)
        text = read_text(path, self.encoding)
        if _is_libsvm(text):
            return read_libsvm_inputs(path, text, columns)

        from snvrg.data.table.delimited import Layout, read_columns

        layout = Layout(None, (), self.header, self.delimiter, self.decimal)
        return read_columns(path, text, layout, columns)

    def _parts(self) -> tuple[list[Split], tuple[str, ...]]:
        """The training and any test samples, labelled as the file spells it, and their columns."""
        paths = [self.path, *([self.test_path] if self.test_path else [])]
        if self.path.suffix.lower() == ".npz":
            parts = [read_npz(path) for path in paths]
            return parts[0] if len(parts) == 1 else [parts[0][0], parts[1][-1]], ()
        texts = [read_text(path, self.encoding) for path in paths]
        if _is_libsvm(texts[0]):
            return read_libsvm(paths, texts)

        from snvrg.data.table.delimited import Layout, read_delimited  # pandas is slow to import

        layout = Layout(self.label, self.ignore, self.header, self.delimiter, self.decimal)
        return read_delimited(paths, texts, layout)


def standardise_(inputs: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> None:
    np.subtract(inputs, mean, out=inputs, casting="same_kind")
    np.divide(inputs, deviation, out=inputs, casting="same_kind")


def _is_libsvm(text: str) -> bool:
    line = r"^\s*[-+]?[\d.]+(\s+\d+:[-+\w.]+)+\s*(#.*)?$"
    return bool(re.search(line, text[:1_000_000], re.MULTILINE))


def _number_the_classes(
    path: Path, labels: Sequence[np.ndarray]
) -> tuple[tuple[str, ...], list[np.ndarray]]:
    """Class names in order, and labels from 0. `1`, `+1` and `1.0` are one class."""
    spellings, which = np.unique(
        np.concatenate([each.astype(str) for each in labels]), return_inverse=True
    )
    texts = [unicodedata.normalize("NFC", " ".join(each.split())) for each in spellings]
    try:
        values = np.array([text.replace("−", "-").replace(",", ".") for text in texts], float)
    except ValueError:
        names, merged = np.unique(texts, return_inverse=True)
        _check_case(path, names)
    else:
        if odd := [
            text for text, value in zip(texts, values, strict=True) if not float(value).is_integer()
        ]:
            raise UserError(
                f"{path} has the label {odd[0]}, which is not a class. Labels must be text or "
                "whole numbers; for a CSV, name their column with dataset.label=."
            )
        numbers, merged = np.unique(values, return_inverse=True)
        names = np.array([str(int(number)) for number in numbers])
    numbered = np.split(merged[which].astype(np.int64), [len(labels[0])])[: len(labels)]
    if unseen := sorted(set(numbered[-1]) - set(numbered[0])):
        raise UserError(
            f"The test label {str(names[unseen[0]])!r} is not among those of {path}. Correct it."
        )
    if not 2 <= len(names) <= min(MAX_CLASSES, max(2, 0.8 * len(labels[0]))):
        raise UserError(
            f"{path} has {len(names):,} different labels in {len(labels[0]):,} samples, so they "
            "are not classes. For a CSV, name the right column with dataset.label=."
        )
    return tuple(map(str, names)), numbered


def _check_case(path: Path, names: np.ndarray) -> None:
    """`Yes` beside `yes` is most likely a slip. `A` beside `a` is most likely letters."""
    seen: dict[str, str] = {}
    for name in map(str, names):
        if len(name) > 1 and (other := seen.setdefault(name.casefold(), name)) != name:
            raise UserError(
                f"{path} has both the labels {other!r} and {name!r}. Spell them alike, or apart."
            )
