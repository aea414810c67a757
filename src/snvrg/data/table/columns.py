"""A sheet's features as one matrix: numbers, a code for each category, and NaN for a gap."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from snvrg.data.table.cells import MISSING, Cells, in_unit, is_number, quoted, spelled, usual_unit
from snvrg.data.table.schema import Schema
from snvrg.data.table.sheet import LABEL_NAMES, Sheet
from snvrg.errors import UserError

_LARGEST = float(np.finfo(np.float32).max)
_ID = re.compile(
    r"(?i:(^|[\W_])(id|uuid|key)$|^(index|idx|row|no\.?|nr\.?|unnamed: 0)$)|[a-z]I[Dd]$"
)
_PADDED = re.compile(r"0\d+")


@dataclass
class Faults:
    """All that stands between a sheet and training, for one message."""

    gaps: list[str] = field(default_factory=list)
    words: dict[str, str] = field(default_factory=dict)
    wrong: list[str] = field(default_factory=list)

    def refuse(self, sheet: Sheet, one_hot: bool, expects_missing: bool) -> None:
        advice = "Correct that, or list a column of categories in dataset.categorical_columns."
        parts = [f"{_listed(self.wrong)}. {advice}"] if self.wrong else []
        if self.gaps and not expects_missing:
            parts.append(
                f"Values are missing: {_listed(self.gaps)}. Set dataset.missing=drop to leave "
                "those rows out, or dataset.missing=mean to fill the features in."
            )
        if self.words and not one_hot:
            examples = [f"{name!r} ({quoted(word)})" for name, word in self.words.items()]
            parts.append(
                f"These columns have text: {_listed(examples)}. Set dataset.categorical=one_hot, "
                f"or leave them out with dataset.ignore. If column {sheet.schema.label!r} is not "
                f"the label, name the label, as in dataset.label={next(iter(self.words))}."
            )
        if parts:
            raise UserError(f"{sheet.path}: {' '.join(parts)}")


def _listed(items: Sequence[str]) -> str:
    return "; ".join(items[:100]) + (f"; and {len(items) - 100:,} more" if len(items) > 100 else "")


def with_types(sheet: Sheet, faults: Faults, reads_units: bool) -> Schema:
    """The training sheet's schema, with each feature's type decided from all its cells."""
    declared, label = sheet.schema.categories, sheet.schema.label
    categories, units = {label: declared[label]} if label in declared else {}, {}
    for name, cells in sheet.cells.items():
        words = cells.words | ((cells.units != "") & (not reads_units))
        if name in declared or (cells.has_text and _is_categorical(cells, words)):
            categories[name] = sorted(set(cells.levels[2]) - MISSING)
            faults.words |= {} if name in declared else {name: cells.text(int(words.argmax()))}
        elif unit := usual_unit(cells.units):
            units[name] = unit
    return replace(sheet.schema, categories=categories, units=units)


def _is_categorical(cells: Cells, words: np.ndarray) -> bool:
    """Some words among many different numbers are slips, and not categories."""
    numbers = cells.values[~words & ~cells.missing]
    count, different = words.sum(), len(np.unique(numbers))
    if cells.column.dtype == "category":
        return bool(count) or different > 2
    codes, _, levels = cells.levels
    if (words == cells.words).all() and all(is_number(levels[c]) for c in np.unique(codes[words])):
        return False  # numbers with the other decimal mark
    return count > len(numbers) or (count > 1 and different <= 10 and not (numbers % 1).any())


def feature_vectors(sheet: Sheet, schema: Schema, faults: Faults) -> Iterator[np.ndarray]:
    """Of any sheet, by the schema. A category that it lacks has the code −1."""
    for name, cells in sheet.cells.items():
        if name in schema.categories:
            values = schema.codes(sheet.path, name, cells)
        else:
            values = in_unit(cells.values, cells.units, unit := schema.units.get(name, ""))
            if (wrong := ~(np.abs(values) <= _LARGEST) & ~cells.missing).any():
                kind = (
                    f"in {unit} " * bool(unit) + f"with a decimal {sheet.schema.decimal or 'point'}"
                )
                faults.wrong.append(_first(sheet, name, wrong, f", not a finite number {kind}"))
        if cells.missing.any():
            faults.gaps.append(_first(sheet, name, cells.missing))
        yield values


def _first(sheet: Sheet, name: str, rows: np.ndarray, why: str = "") -> str:
    text = sheet.cells[name].text(row := int(rows.argmax()))
    found = f"has {quoted(text)}" if text else "is empty"
    return f"{sheet.place(row)}, column {name!r} {found}{why}{_more(rows)}"


def read_labels(sheet: Sheet, faults: Faults, marks_are_text: bool) -> np.ndarray:
    """As numbers or as texts. A missing one is NaN."""
    column = sheet.columns[name := sheet.schema.label]
    if column.dtype.kind in "uif":
        labels = column.to_numpy(na_value=np.nan) if column.hasnans else column.to_numpy()
    else:
        codes, distinct = column.factorize()
        texts, marks = (
            [*(spelled(x) if isinstance(x, bytes) else str(x) for x in distinct.tolist()), ""],
            {""} if marks_are_text else MISSING,
        )
        labels = np.array([np.nan if x.strip() in marks else x for x in texts], object)[codes]
    if (missing := labels != labels).any():
        cell = column.iloc[row := int(missing.argmax())]
        mark = f" but {cell.strip()!r}" if isinstance(cell, str) and cell.strip() else ""
        faults.gaps.append(
            f"{sheet.place(row)}, has no label{mark} in column {name!r}{_more(missing)}"
        )
    return labels


def features_as_in_training(sheet: Sheet, schema: Schema, fills: bool) -> np.ndarray:
    """For samples to predict."""
    faults, notes = Faults(), list(sheet.warnings)
    vectors = list(feature_vectors(sheet, schema, faults))
    if wrong := faults.wrong + ([] if fills else faults.gaps):
        advice = "" if faults.wrong else " Only a run with dataset.missing=mean fills in gaps."
        raise UserError(f"{sheet.path}: {_listed(wrong)}. Correct that.{advice}")
    for name, codes in zip(schema.columns, vectors, strict=True):
        if name in schema.categories and (new := codes == -1).any():
            notes.append(
                f"{sheet.path}, {_first(sheet, name, new)}, which training never saw. It counts "
                "as none of the categories."
            )
    for note in notes:
        warnings.warn(note, stacklevel=5)
    return np.column_stack(vectors)


def _more(rows: np.ndarray) -> str:
    return f" (and {count:,} more)" if (count := int(rows.sum()) - 1) else ""


def about_the_label(sheet: Sheet) -> Iterator[str]:
    """For a label that was guessed."""
    names, label = sheet.schema.columns, sheet.schema.label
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


def about_the_features(sheet: Sheet, schema: Schema, refuses: bool) -> Iterator[str]:
    ids, padded = [], []
    for name, cells in sheet.cells.items():
        if (levels := schema.categories.get(name)) is None:
            ids += [name] * _is_an_id(name, cells.values)
            padded += [name] * (
                cells.has_text and any(map(_PADDED.fullmatch, cells.levels[2][:1000]))
            )
        elif name not in sheet.schema.categories and len(levels) > min(
            100, max(10, len(cells.values) / 2)
        ):
            many = f"Column {_shown(name)} of {sheet.path} has {len(levels):,} different texts"
            advice = (
                "If they are ids, dates or numbers with a unit, convert them, or leave them out "
                "with dataset.ignore. Declare categories in dataset.categorical_columns."
            )
            if len(levels) > max(5000, len(cells.values) / 2) and refuses:
                raise UserError(f"{many}, nearly one for each row. {advice}")
            yield f"{many}, such as {quoted(levels[0])}, and each became a feature. {advice}"
    if ids:
        yield (
            f"Column {' and '.join(map(_shown, ids[:20]))} of {sheet.path} looks like an id, and "
            "is used as a feature, where it may give the label away. To leave it out, set "
            f"dataset.ignore=[{','.join(ids[:20])}]."
        )
    if padded:
        yield (
            f"Column {_shown(padded[0])} of {sheet.path} has leading zeros, and was read as "
            f"numbers. For codes, set dataset.categorical_columns=[{','.join(padded[:20])}]."
        )


def _shown(name: str) -> str:
    return name if name.isdigit() else repr(name)


def _may_be_classes(sheet: Sheet, name: str) -> bool:
    column, values = sheet.columns[name], sheet.cells[name].values
    return 2 <= column.nunique() <= min(30, len(column) / 2) and not (values % 1 > 0).any()


def _is_an_id(name: str, values: np.ndarray) -> bool:
    if len(values) < 10 or (values[:1000] % 1).any():
        return False
    different = len(np.unique(values))
    counts_rows = different == len(values) == np.ptp(values) + 1
    return bool(counts_rows or (_ID.search(name) and 2 * different > len(values)))
