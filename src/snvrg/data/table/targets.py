"""From labels as the files spell them to classes, or to numbers to predict."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple
from unicodedata import normalize

import numpy as np

from snvrg.data.table.cells import (
    TRUTHS,
    Cells,
    in_unit,
    numbers,
    quoted,
    spelled,
    tidy,
    usual_unit,
)
from snvrg.errors import UserError

MAX_CLASSES = 10_000
Task = Literal["auto", "classification", "regression"]
_OTHER_COLUMN = "If the labels are in another column, name it with dataset.label="


class _Labels(NamedTuple):
    """The different labels of all files.

    Attributes:
        which: each row's place among them.
        values: NaN for one that is no number in the usual `unit`.
    """

    which: np.ndarray
    texts: list[str]
    values: np.ndarray
    unit: str

    @property
    def are_numbers(self) -> bool:
        return bool(np.isfinite(self.values).all())

    @property
    def are_whole(self) -> bool:
        return self.are_numbers and not (self.values % 1).any()

    @property
    def example(self) -> str:
        """The first that is no number, if there is one."""
        return quoted(self.texts[int(np.isfinite(self.values).argmin())])


def read_targets(
    path: object, columns: Sequence[Cells], task: Task
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The targets of the training file and any test file in a row, and the names of any classes."""
    joined = np.concatenate([each.values for each in columns])
    are_typed = all(each.column.dtype.kind in "uif" for each in columns)
    if any(each.missing.any() for each in columns) or (are_typed and np.isinf(joined).any()):
        raise UserError(f"{path} has a label that is missing or infinite. Remove its sample.")
    if are_typed and (task == "regression" or (task == "auto" and (joined % 1).any())):
        return joined, ()

    labels = _different_labels(columns)
    are_few_prices = labels.unit and len(set(labels.texts[:99])) <= 10
    if are_few_prices and task != "regression":  # which are classes
        labels.values[:] = np.nan

    if task == "regression":
        if not labels.are_numbers:
            raise UserError(
                f"{path} has the label {labels.example}, which is not a number. Correct it, or "
                f"list it in dataset.missing_marks. {_OTHER_COLUMN}."
            )
        return labels.values[labels.which], ()
    if task == "auto" and _are_quantities(labels, columns):
        if columns[0].counts_the_rows():
            raise UserError(
                f"{path} has labels that count its rows, as an id does. {_OTHER_COLUMN}. "
                "Otherwise set dataset.task=regression."
            )
        return labels.values[labels.which], ()

    classes, names = _classes(labels)
    training = classes[: len(columns[0].column)]
    _check_classes(path, labels, names, classes, training)
    if task == "auto":
        for question in _questions(names, training, labels.values[labels.which], labels.example):
            raise UserError(f"{path} {question}, or keep these with dataset.task=classification.")
    return classes, names


def _different_labels(columns: Sequence[Cells]) -> _Labels:
    which, values, units = [], [], []
    texts: list[str] = []
    training_names: dict[Any, str] = {}
    for cells in columns:
        codes, distinct, _ = cells.levels
        which.append(codes + len(texts))
        own_values, own_units = _numbers_in(cells)
        values.append(own_values)
        units.append(own_units)
        texts += [_name(cell, training_names) for cell in distinct]
        if cells is columns[0]:
            for text, value in zip(texts, own_values.tolist(), strict=True):
                training_names[TRUTHS.get(text.lower(), value)] = text
    all_units = np.concatenate(units)
    unit = usual_unit(all_units)
    in_that_unit = in_unit(np.concatenate(values), all_units, unit)
    return _Labels(np.concatenate(which), texts, in_that_unit, unit)


def _numbers_in(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The values and units of its different cells, by the file's decimal mark or else the other."""
    levels = cells.levels[2][:-1]
    if cells.has_text and cells.decimal == "comma":
        mark, other_mark = "comma", "point"
    else:
        mark, other_mark = "point", "comma"
    values, units = numbers(levels, mark)
    unread = np.flatnonzero(np.isnan(values))
    values[unread], units[unread] = numbers([levels[place] for place in unread], other_mark)
    return values, units


def _name(cell: Any, training_names: Mapping[Any, str]) -> str:
    """A value that never was text takes the name that the training file has for it."""
    if isinstance(cell, str):
        return normalize("NFC", " ".join(cell.split()))
    return training_names.get(cell) or spelled(cell)


def _are_quantities(labels: _Labels, columns: Sequence[Cells]) -> bool:
    if not labels.are_numbers:
        return False
    different = len(np.unique(labels.values))
    are_many = different > min(MAX_CLASSES, max(2, 0.8 * len(columns[0].column)))
    if are_many or labels.unit:
        return True
    if labels.are_whole:
        return False
    # A few fractions are codes if equal ones are spelt apart, as 1.1 and 1.10 are.
    pairs = zip(labels.texts[:99], labels.values, strict=False)
    fractions = {(text, value) for text, value in pairs if value % 1}
    are_spelt_apart = len({value for _, value in fractions}) < len(fractions)
    share_a_mark = columns[0].decimal == columns[-1].decimal
    return not (are_spelt_apart and different < 10 and share_a_mark)


def _classes(labels: _Labels) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's class, and their names: in the order of numbers, or else of the alphabet.

    A class is as it is spelt, but `1`, `+1` and `1.0` are one if all are whole numbers.
    """
    texts, values = labels.texts, labels.values.tolist()
    if labels.are_whole:
        pairs = zip(texts, values, strict=True)
        texts = [text if text.isdecimal() else spelled(value) for text, value in pairs]
    if labels.are_numbers:
        ordered = [text for _, text in sorted(zip(values, texts, strict=True))]
    else:
        ordered = sorted(texts)
    names = tuple(dict.fromkeys(ordered))
    codes = {name: code for code, name in enumerate(names)}
    return np.array([codes[text] for text in texts], np.int64)[labels.which], names


def _check_classes(
    path: object, labels: _Labels, names: Sequence[str], classes: np.ndarray, training: np.ndarray
) -> None:
    if not 2 <= len(names) <= MAX_CLASSES:
        raise UserError(
            f"{path} has {len(names):,} different labels in {len(training):,} samples, such as "
            f"{labels.example}, so they are not classes. {_OTHER_COLUMN}."
        )
    unseen = np.setdiff1d(classes, training)
    if len(unseen):
        advice = ", or set dataset.task=regression" if labels.are_numbers else ""
        name = quoted(names[unseen[0]])
        raise UserError(f"The test label {name} is not among those of {path}. Correct it{advice}.")


def _questions(
    names: Sequence[str], classes: np.ndarray, values: np.ndarray, odd: str
) -> Iterator[str]:
    """Why these may be no classes, with the way out."""
    counts, distinct = np.bincount(classes), np.unique(values)
    # Numbered classes count up from 0 or 1 without gaps, and many of them are about as large.
    numbered = distinct[0] in (0, 1) and distinct[-1] - distinct[0] == len(distinct) - 1
    uneven = len(distinct) > 10 and counts.max() > 3 * counts.min()
    unusual = not numbered or uneven or len(distinct) > min(20, len(classes) / 3)
    if np.isfinite(distinct).all() and ((unusual and len(distinct) >= 5) or (distinct % 1).any()):
        yield (
            f"has {len(names):,} {'' if (values % 1).any() else 'whole '}numbers from {names[0]} "
            f"to {names[-1]} as labels, which may be quantities or classes. Set "
            "dataset.task=regression"
        )
    elif 0.5 < np.isfinite(values).mean() < 1:
        yield (
            f"has mostly numbers as labels, but {odd} is not. Correct it, list it in "
            "dataset.missing_marks"
        )
    last = names[classes[-1]].strip(" :").lower() if counts[classes[-1]] == 1 else ""
    if last in ("total", "totals", "sum", "mean", "average"):
        yield f"has the class {last!r} only in its last row, like a row of totals. Remove it"
    spelt: dict[str, str] = {}
    for name in names:
        other = spelt.setdefault(tidy(name).casefold(), name)
        if len(name) > 1 and other != name:  # `A` beside `a` is most likely letters
            yield f"has both the classes {quoted(other)} and {quoted(name)}. Spell them alike"
    if len(names) > max(10, len(classes) / 4):
        yield (
            f"has {len(names):,} different labels in {len(classes):,} samples, such as {odd}. Name "
            "another column with dataset.label"
        )
