"""What `dataset=table` and `dataset=libsvm` share: a file, perhaps a test file, and a task."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np

from snvrg.data.dataset import ClassificationSource, Dataset, Split, hold_out_test, shuffled
from snvrg.data.description import Description
from snvrg.data.table.cells import MISSING, is_number, number, tidy
from snvrg.data.table.file_formats import identify
from snvrg.data.table.libsvm import read_libsvm_inputs
from snvrg.errors import UserError
from snvrg.options import ADDED, Proportion, Role, UserPath

MAX_CLASSES = 10_000
Task = Literal["auto", "classification", "regression"]
_OTHER_COLUMN = "If the labels are in another column, name it with dataset.label=."


@dataclass(frozen=True)
class Targets:
    """Each file's targets: classes from 0 if they have `names`, and numbers otherwise."""

    parts: list[np.ndarray]
    names: tuple[str, ...] = ()
    warnings: list[str] = field(default_factory=list)


def read_targets(
    path: Path, labels: Sequence[np.ndarray], task: Task, decimal: str | None
) -> Targets:
    """`1`, `+1` and `1.0` are one class. Without `decimal`, a comma and a point are alike."""
    count, joined = len(labels[0]), np.concatenate(labels)
    spellings, which = np.unique(joined, return_inverse=True)
    values = _values(spellings, decimal)
    numeric = bool(np.isfinite(values).all())
    if not numeric:
        texts = [unicodedata.normalize("NFC", " ".join(str(each).split())) for each in spellings]
        odd = texts[int(np.isfinite(values).argmin())]
        if task == "regression":
            raise UserError(
                f"{path} has the label {odd!r}, and dataset.task=regression needs numbers. "
                f"{_OTHER_COLUMN}"
            )
        if spellings.dtype.kind == "f" or (decimal and MISSING.intersection(texts)):
            raise UserError(f"{path} has a label that is missing or infinite. Remove its sample.")
    distinct, merged = np.unique(values if numeric else texts, return_inverse=True)
    most = min(MAX_CLASSES, max(2, 0.8 * count))
    whole = numeric and bool((distinct % 1 == 0).all())
    if task == "regression" or (task == "auto" and numeric and (not whole or len(distinct) > most)):
        note = (
            f"{path} has {len(distinct):,} different whole numbers as labels, so this is "
            f"regression. Confirm it with dataset.task=regression. {_OTHER_COLUMN}"
        )
        return Targets(_parts(values[which], labels), (), [note] * (whole and task == "auto"))

    if not 2 <= len(distinct) <= (most if task == "auto" else MAX_CLASSES):
        example = "" if numeric else f", such as {odd!r}"
        raise UserError(
            f"{path} has {len(distinct):,} different labels in {count:,} samples{example}, so "
            f"they are not classes. {_OTHER_COLUMN}"
        )
    names = tuple(str(int(x)) if numeric and x % 1 == 0 else str(x) for x in distinct)
    _check_case(path, names)
    parts = _parts(merged[which].astype(np.int64), labels)
    if unseen := np.setdiff1d(parts[-1], parts[0]).tolist():
        advice = ", or set dataset.task=regression" if numeric else ""
        raise UserError(
            f"The test label {names[unseen[0]]!r} is not among those of {path}. Correct it{advice}."
        )
    notes = []
    if task == "auto" and numeric and _may_be_quantities(distinct, np.bincount(parts[0])):
        notes.append(
            f"The labels of {path} are {len(names):,} whole numbers from {names[0]} to "
            f"{names[-1]}, and were taken for classes. If they are quantities, set "
            "dataset.task=regression; if not, dataset.task=classification."
        )
    elif task == "auto" and not numeric and 2 * np.isfinite(values[which]).sum() > len(which):
        notes.append(
            f"Most labels of {path} are numbers, but {odd!r} is not, and became a class. Correct "
            "it, or confirm it with dataset.task=classification."
        )
    return Targets(parts, names, notes)


def _values(spellings: np.ndarray, decimal: str | None) -> np.ndarray:
    """NaN for what is not a number."""
    if spellings.dtype.kind in "uif":
        return spellings.astype(np.float64)
    if decimal == "point":
        try:
            if not np.char.count(spellings.astype(str), "_").any():  # Python reads 1_0 as ten
                return spellings.astype(str).astype(np.float64)
        except ValueError:
            pass
    texts = [tidy(str(each)) for each in spellings]
    marks = [decimal or ("comma" if "," in text else "point") for text in texts]
    values = np.array([number(text, mark) for text, mark in zip(texts, marks, strict=True)])
    for place in np.flatnonzero(np.isnan(values)):
        if is_number(texts[place]):  # with the other mark, which then cannot be for thousands
            values[place] = number(texts[place], "comma" if decimal == "point" else "point")
    return values


def _parts(joined: np.ndarray, labels: Sequence[np.ndarray]) -> list[np.ndarray]:
    return np.split(joined, [len(labels[0])])[: len(labels)]


def _may_be_quantities(values: np.ndarray, counts: np.ndarray) -> bool:
    """Numbered classes count up from 0 or 1 without gaps, and many of them are about as large."""
    numbered = values[0] in (0, 1) and values[-1] - values[0] == len(values) - 1
    uneven = len(values) > 10 and counts.max() > 3 * counts.min()
    return len(values) >= 5 and (not numbered or uneven or len(values) > min(20, counts.sum() / 3))


def _check_case(path: Path, names: Sequence[str]) -> None:
    """`Yes` beside `yes` is most likely a slip. `A` beside `a` is most likely letters."""
    seen: dict[str, str] = {}
    for name in names:
        if len(name) > 1 and (other := seen.setdefault(name.casefold(), name)) != name:
            raise UserError(
                f"{path} has both the labels {other!r} and {name!r}. Spell them alike, or apart."
            )


@dataclass(frozen=True)
class Labelled:
    """The training and any test samples, with their labels as the files spell them."""

    parts: Sequence[Split]
    preparation: dict[str, Any] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    decimal: str | None = "point"


class FileSource(ClassificationSource):
    path: Annotated[UserPath, Role.PLACE]
    test_path: Annotated[UserPath | None, Role.PLACE] = None
    test_fraction: Proportion = 0.2
    task: Annotated[Task, ADDED] = "auto"
    encoding: str | None = None

    @property
    def paths(self) -> list[Path]:
        return [self.path, *([self.test_path] if self.test_path else [])]

    def read_features(self, path: Path, description: Description) -> Any:
        """The samples of another file like this one."""
        kind, text = identify(path, self.encoding)
        if kind != "LIBSVM" or text is None or description.categories:
            raise UserError(f"{path} is {kind}, and the run was trained on another format.")
        return read_libsvm_inputs(text, description.first_index, description.input_shape[0])

    def _dataset(self, found: Labelled, shuffle: bool = True) -> Dataset:
        parts = found.parts
        if len({part.inputs.shape[1:] for part in parts}) > 1:
            raise UserError(
                f"{self.paths[-1]} has test samples of shape {parts[1].inputs.shape[1:]}, and the "
                f"training samples have {parts[0].inputs.shape[1:]}. Give both the same columns."
            )
        labels: list[np.ndarray] = [part.targets for part in parts]
        if len({each.dtype.kind in "uif" for each in labels}) > 1:
            labels = [each.astype(str) for each in labels]
        targets = read_targets(self.path, labels, self.task, found.decimal)
        train, *tests = (replace(p, targets=y) for p, y in zip(parts, targets.parts, strict=True))
        test = tests[0] if tests else None
        if shuffle:
            train, test = (
                (shuffled(train), test) if test else hold_out_test(train, self.test_fraction)
            )
        return Dataset(
            train,
            None,
            test,
            len(targets.names) or None,
            targets.names,
            preparation={**found.preparation, "from_file": True},
            facts={"file": self.path.name, **found.facts},
            warnings=(*found.warnings, *targets.warnings),
        )
