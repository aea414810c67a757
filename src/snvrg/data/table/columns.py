"""A sheet's features as one matrix: numbers, a code for each category, and NaN for a gap."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from snvrg.data.table.cells import Cells, in_unit, is_number, quoted, usual_unit
from snvrg.data.table.schema import Schema
from snvrg.data.table.sheet import LABEL_NAMES, Sheet
from snvrg.data.table.source import TableSettings
from snvrg.errors import UserError

_LARGEST = float(np.finfo(np.float32).max)
_ID = re.compile(r"(?i:(^|[\W_])(id|uuid|key)$|^(index|idx|row|n[or]\.?|unnamed: 0)$)|[a-z]I[Dd]$")


def training_features(sheet: Sheet, schema: Schema, settings: TableSettings) -> list[np.ndarray]:
    """Or one message with all that stands between the sheet and training."""
    vectors, wrong, gaps = _features(sheet, schema)
    advice = "Correct that, or list a column of categories in dataset.categorical_columns."
    parts = [f"{_listed(wrong)}. {advice}"] if wrong else []
    if gaps and not settings.missing:
        parts.append(
            f"Values are missing: {_listed(gaps)}. Set dataset.missing=drop to leave those rows "
            "out, or dataset.missing=mean to fill the features in. If such a mark is a class or a "
            "category, list its column in dataset.categorical_columns."
        )
    texts = {n: sheet.cells[n] for n in schema.categories if n not in sheet.schema.categories}
    if texts and not settings.categorical:
        examples = [
            f"{n!r} ({quoted(each.text(each.words.argmax()))})" for n, each in texts.items()
        ]
        parts.append(
            f"These columns have text: {_listed(examples)}. Set dataset.categorical=one_hot, or "
            f"leave them out with dataset.ignore. If column {schema.label!r} is not the label, "
            f"name the label, as in dataset.label={next(iter(texts))}."
        )
    if parts:
        raise UserError(f"{sheet.path}: {' '.join(parts)}")
    return vectors


def _listed(items: Sequence[str]) -> str:
    return "; ".join(items[:100]) + (f"; and {len(items) - 100:,} more" if len(items) > 100 else "")


def with_types(sheet: Sheet, release: int | None) -> Schema:
    """The training sheet's schema, with each feature's type decided from all its cells."""
    declared, label = sheet.schema.categories, sheet.schema.label
    categories, units = {label: declared[label]} if label in declared else {}, {}
    for name in sheet.schema.columns:
        cells = sheet.cells[name]
        words = cells.words | (cells.units != "") if release else cells.words
        if name in declared or (cells.has_text and _is_categorical(cells, words)):
            categories[name] = sorted(set(cells.levels[2]) - cells.gaps)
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


def _features(sheet: Sheet, schema: Schema) -> tuple[list[np.ndarray], list[str], list[str]]:
    """With the places of wrong cells and of gaps. A category that the schema lacks is −1."""
    vectors, faults = [], []
    for name, cells in ((name, sheet.cells[name]) for name in schema.columns):
        if name in schema.categories:
            vectors.append(schema.codes(sheet.path, name, cells))
            continue
        vectors.append(in_unit(cells.values, cells.units, unit := schema.units.get(name, "")))
        if (wrong := ~(np.abs(vectors[-1]) <= _LARGEST) & ~cells.missing).any():
            kind = f"in {unit} " * bool(unit) + f"with a decimal {cells.decimal}"
            faults.append(_first(sheet, name, wrong, f", not a finite number {kind}"))
    gaps = [_first(sheet, n, each.missing) for n, each in sheet.cells.items() if each.missing.any()]
    return vectors, faults, gaps


def _first(sheet: Sheet, name: str, rows: np.ndarray, why: str = "") -> str:
    text = sheet.cells[name].text(row := int(rows.argmax()))
    found = f"has {quoted(text)}" if text else "is empty"
    more = f" (and {count:,} more)" if (count := int(rows.sum()) - 1) else ""
    return f"{sheet.place(row)}, column {name!r} {found}{why}{more}"


def features_as_in_training(sheet: Sheet, schema: Schema, fills: bool) -> np.ndarray:
    """For samples to predict."""
    (vectors, wrong, gaps), notes = _features(sheet, schema), list(sheet.warnings)
    if faults := wrong + ([] if fills else gaps):
        advice = "" if wrong else " Only a run with dataset.missing=mean fills in gaps."
        raise UserError(f"{sheet.path}: {_listed(faults)}. Correct that.{advice}")
    for name, codes in zip(schema.columns, vectors, strict=True):
        if name in schema.categories and (new := codes == -1).any():
            why = ", which training never saw, and which counts as none of the categories"
            notes.append(f"{sheet.path}, {_first(sheet, name, new, why)}.")
    for note in notes:
        warnings.warn(note, stacklevel=5)
    return np.column_stack(vectors)


def about_the_label(sheet: Sheet) -> Iterator[str]:
    """For a label that was guessed."""
    names, label = sheet.schema.columns, sheet.schema.label
    candidates = [name for name in names if name.lower() in LABEL_NAMES]
    if label.lower() not in (*LABEL_NAMES, "y"):
        cells = sheet.cells[first := next((n for n in names if not _ID.search(n)), names[0])]
        are_few = 2 <= cells.column.nunique() <= min(30, len(cells.values) / 2)
        candidates += [first] if are_few and not (cells.values % 1 > 0).any() else []
        candidates += [name for name in names if name.lower() == "y" and name != first]
    if candidates:
        yield (
            f"The label of {sheet.path} was taken to be column {label!r}, but column "
            f"{' or '.join(map(repr, candidates))} could be the label. Say which, as in "
            f"dataset.label={label} or dataset.label={candidates[0]}."
        )


def about_the_features(sheet: Sheet, schema: Schema, release: int | None) -> Iterator[str]:
    ids, padded = [], []
    for name in (each for each in schema.columns if each not in sheet.schema.categories):
        cells, levels = sheet.cells[name], schema.categories.get(name)
        if levels is None:
            texts = cells.levels[2][:1000] if cells.has_text else []
            ids += [name] * _is_an_id(name, cells.values)
            padded += [name] * any(re.fullmatch(r"0\d+", text) for text in texts)
        elif len(levels) > min(100, max(10, len(cells.values) / 2)):
            many = f"Column {name!r} of {sheet.path} has {len(levels):,} different texts"
            advice = (
                "If they are ids, dates or numbers with a unit, convert them, or leave them out "
                "with dataset.ignore. Declare categories in dataset.categorical_columns."
            )
            if len(levels) > max(5000, len(cells.values) / 2) and not release:
                raise UserError(f"{many}, nearly one for each row. {advice}")
            yield f"{many}, such as {quoted(levels[0])}, and each became a feature. {advice}"
    if ids:
        yield (
            f"Column {' and '.join(map(repr, ids[:20]))} of {sheet.path} looks like an id, and "
            "is used as a feature, where it may give the label away. To leave it out, set "
            f"dataset.ignore=[{','.join(ids[:20])}]."
        )
    if padded:
        yield (
            f"Column {padded[0]!r} of {sheet.path} has leading zeros, and was read as "
            f"numbers. For codes, set dataset.categorical_columns=[{','.join(padded[:20])}]."
        )


def _is_an_id(name: str, values: np.ndarray) -> bool:
    """Whether it counts the rows, or is named like an id and most rows have their own value."""
    count, is_named = len(values), bool(_ID.search(name))
    if count < 10 or (values[:1000] % 1).any() or not (is_named or np.ptp(values) + 1 == count):
        return False
    return len(np.unique(values)) > (count / 2 if is_named else count - 1)
