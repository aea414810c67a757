"""A sheet's features as one matrix: numbers, a code for each category, and NaN for a gap."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from snvrg.data import files
from snvrg.data.dataset import for_blocks
from snvrg.data.description import Description
from snvrg.data.table.cells import MISSING, Cells, is_number
from snvrg.data.table.preparation import offset_for
from snvrg.data.table.sheet import LABEL_NAMES, Sheet
from snvrg.errors import UserError

_LARGEST = float(np.finfo(np.float32).max)
_ID = re.compile(
    r"(?i:(^|[\W_])(id|uuid|key)$|^(index|idx|row|no\.?|nr\.?|unnamed: 0)$)|[a-z]I[Dd]$"
)
_TOTALS = ("total", "totals", "sum", "mean", "average")


@dataclass
class Faults:
    """All that stands between some sheets and training, for one message."""

    gaps: list[str] = field(default_factory=list)
    words: dict[str, str] = field(default_factory=dict)
    wrong: list[str] = field(default_factory=list)

    def refuse(self, sheet: Sheet, one_hot: bool, expects_missing: bool) -> None:
        parts = [f"{_listed(self.wrong)}. Correct that, or remove the row."] if self.wrong else []
        if self.gaps and not expects_missing:
            parts.append(
                f"Values are missing: {_listed(self.gaps)}. Set dataset.missing=drop to leave "
                "those rows out, or dataset.missing=mean to fill the features in."
            )
        if self.words and not one_hot:
            examples = [f"{name!r} ({word!r})" for name, word in self.words.items()]
            parts.append(
                f"These columns have text: {_listed(examples)}. Set dataset.categorical=one_hot, "
                f"or leave them out with dataset.ignore. The label is column {sheet.label!r}; if "
                f"that is wrong, name it, as in dataset.label={next(iter(self.words))}."
            )
        if parts:
            raise UserError(f"{sheet.path}: {' '.join(parts)}")


def _listed(items: Sequence[str]) -> str:
    return "; ".join(items[:100]) + (f"; and {len(items) - 100:,} more" if len(items) > 100 else "")


@dataclass(frozen=True)
class Features:
    """Of all the sheets' rows, in order. `categories` has each column's, in the order of codes."""

    matrix: np.ndarray
    categories: dict[str, list[str]]
    offsets: np.ndarray


def read_features(sheets: Sequence[Sheet], faults: Faults, subtract: bool) -> Features:
    """The offsets that the numbers need are taken off if `subtract`."""
    names = sheets[0].features
    for sheet in sheets:
        if lacking := sorted(set(sheet.features) ^ set(names)):
            raise UserError(
                f"{sheet.path} and {sheets[0].path} differ in the column {lacking[0]!r}. Give "
                "both the same."
            )
    if not names:
        raise UserError(f"{sheets[0].path} has no column of features. Add one.")
    rows = sum(len(sheet.frame) for sheet in sheets)
    files.check_size(sheets[0].path, 4 * rows * len(names))
    vectors, categories, offsets = [], {}, np.zeros(len(names))
    for position, name in enumerate(names):
        columns = [Cells.of(sheet.frame[name], sheet.decimal) for sheet in sheets]
        if _is_categorical(columns[0], sheets[0].frame[name].dtype.name == "category"):
            columns = [Cells.of(sheet.frame[name], sheet.decimal, True) for sheet in sheets]
            categories[name] = sorted({x for each in columns for x in each.levels} - MISSING)
            values = np.concatenate([_codes(each, categories[name]) for each in columns])
            faults.words[name] = columns[0].text(int(columns[0].words.argmax()))
        else:
            parts = [each.values for each in columns]
            values = np.concatenate(parts) if len(parts) > 1 else parts[0]
            offsets[position] = offset_for(values)
        for sheet, cells in zip(sheets, columns, strict=True):
            _note(faults, sheet, name, cells, name in categories, len(sheets) > 1)
        vectors.append(values - offsets[position] if subtract and offsets[position] else values)
    return Features(_side_by_side(vectors), categories, offsets)


def _side_by_side(vectors: Sequence[np.ndarray]) -> np.ndarray:
    matrix = np.empty((len(vectors[0]), len(vectors)), np.float32)

    def fill(rows: slice) -> None:
        with np.errstate(over="ignore"):
            matrix[rows] = np.array([vector[rows] for vector in vectors], np.float32).T

    for_blocks(len(matrix), fill)
    return matrix


def read_labels(
    sheet: Sheet, faults: Faults, marks_are_text: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The labels, and which are missing."""
    column = sheet.frame[sheet.label]
    if column.dtype.kind in "uif":
        labels = column.to_numpy(np.float64, na_value=np.nan)
        missing = np.isnan(labels)
    else:
        codes, distinct = column.factorize()
        texts = np.append(np.array(distinct, object).astype(str), "")  # for the code −1
        labels, marks = texts[codes], [""] if marks_are_text else list(MISSING)
        missing = np.isin(np.char.strip(texts), marks)[codes]
        if labels[-1].strip(" :").lower() in _TOTALS:
            raise UserError(f"{sheet.path}, {sheet.place(-1)}, is a row of totals. Remove it.")
    if missing.any():
        row = int(missing.argmax())
        text = labels[row].strip() if isinstance(labels[row], str) else ""
        mark = f" but {text!r}" if text else ""
        faults.gaps.append(
            f"{sheet.place(row)}, has no label{mark} in column {sheet.label!r}{_more(missing)}"
        )
    return labels, missing


def features_as_in_training(sheet: Sheet, description: Description) -> np.ndarray:
    """The same matrix for new samples. A category that training never saw has the code −1."""
    faults, columns = Faults(), []
    for name in description.columns:
        known = description.categories.get(name)
        cells = Cells.of(sheet.frame[name], sheet.decimal, as_text=known is not None)
        _note(faults, sheet, name, cells, known is not None, False)
        columns.append(cells.values if known is None else _codes(cells, known))
        if known is not None and (new := columns[-1] == -1).any():
            warnings.warn(
                f"{sheet.path}, {sheet.place(int(new.argmax()))}, has the {name} "
                f"{cells.text(int(new.argmax()))!r}, which training never saw. It counts as none "
                "of the categories.",
                stacklevel=2,
            )
    if wrong := faults.wrong + ([] if description.fills else faults.gaps):
        raise UserError(
            f"{sheet.path}: {_listed(wrong)}. Correct that: only a run with dataset.missing=mean "
            "fills in what is missing."
        )
    return np.column_stack(columns)


def _is_categorical(cells: Cells, declared: bool) -> bool:
    """Some words among many different numbers are slips, and not categories."""
    if cells.codes is None:
        return False
    words, numbers = cells.words.sum(), cells.values[~np.isnan(cells.values)]
    different = len(np.unique(numbers))
    spelled = (cells.levels[code] for code in np.unique(cells.codes[cells.words]))
    if not declared and words and all(map(is_number, spelled)):
        return False  # numbers with the other decimal mark
    if declared:
        return bool(words) or different > 2
    return words > len(numbers) or (words > 1 and different <= 10 and not (numbers % 1).any())


def _codes(cells: Cells, categories: Sequence[str]) -> np.ndarray:
    numbers = {category: number for number, category in enumerate(categories)}
    codes = [np.nan if each in MISSING else numbers.get(each, -1) for each in cells.levels]
    return np.array(codes, np.float64)[cells.codes]


def _note(
    faults: Faults, sheet: Sheet, name: str, cells: Cells, categorical: bool, with_path: bool
) -> None:
    def place(rows: np.ndarray) -> str:
        text = cells.text(row := int(rows.argmax()))
        found = f"has {text!r}" if text else "is empty"
        return f"{f'{sheet.path}, ' * with_path}{sheet.place(row)}, column {name!r} {found}"

    if cells.values.min(initial=0) >= -_LARGEST and cells.values.max(initial=0) <= _LARGEST:
        return
    if cells.missing.any():
        faults.gaps.append(place(cells.missing) + _more(cells.missing))
    if not categorical and (wrong := ~(np.abs(cells.values) <= _LARGEST) & ~cells.missing).any():
        faults.wrong.append(
            f"{place(wrong)}, not a finite number with a decimal {sheet.decimal}{_more(wrong)}"
        )


def _more(rows: np.ndarray) -> str:
    return f" (and {count:,} more)" if (count := int(rows.sum()) - 1) else ""


def about_the_label(sheet: Sheet) -> Iterator[str]:
    """For a label that was guessed."""
    names, label = sheet.features, sheet.label
    candidates = [name for name in names if name.lower() in LABEL_NAMES]
    if label.lower() not in (*LABEL_NAMES, "y"):
        first = next((name for name in names if not _ID.search(name)), None)
        candidates += [first] if first and _may_be_classes(sheet, first) else []
        candidates += [name for name in names if name.lower() == "y" and name != first]
    if candidates:
        yield (
            f"The label of {sheet.path} was taken to be column {_shown(label)}, but column "
            f"{' or '.join(map(_shown, candidates))} could be the label. Say which, as in "
            f"dataset.label={label} or dataset.label={candidates[0]}."
        )


def about_the_features(sheet: Sheet, features: Features) -> Iterator[str]:
    rows, ids = len(sheet.frame), []
    for name, column in zip(sheet.features, features.matrix.T, strict=True):
        if levels := features.categories.get(name):
            if len(levels) > min(100, max(10, rows / 2)):
                yield (
                    f"Column {_shown(name)} of {sheet.path} has {len(levels):,} different texts, "
                    f"such as {levels[0]!r}, and each became a feature. If they are ids, dates or "
                    "numbers with a unit, convert them, or leave them out with dataset.ignore."
                )
        elif _is_an_id(name, column[:rows]):
            ids.append(name)
    if ids:
        yield (
            f"Column {' and '.join(map(_shown, ids))} of {sheet.path} looks like an id, and is "
            "used as a feature, where it may give the label away. To leave it out, set "
            f"dataset.ignore=[{','.join(ids)}]."
        )


def _shown(name: str) -> str:
    return name if name.isdigit() else repr(name)


def _may_be_classes(sheet: Sheet, name: str) -> bool:
    column: Any = sheet.frame[name]
    values = Cells.of(column, sheet.decimal).values
    return 2 <= column.nunique() <= min(30, len(column) / 2) and not (values % 1 > 0).any()


def _is_an_id(name: str, values: np.ndarray) -> bool:
    if len(values) < 10 or (values[:1000] % 1).any():
        return False
    different = len(np.unique(values))
    counts_rows = different == len(values) == np.ptp(values) + 1
    return bool(counts_rows or (_ID.search(name) and 2 * different > len(values)))
