"""A sheet's features as one matrix: numbers, a code for each category, and NaN for a gap."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from snvrg.data.table import questions
from snvrg.data.table.cells import Cells, in_unit, is_number, quoted, usual_unit
from snvrg.data.table.schema import Schema
from snvrg.data.table.sheet import Sheet
from snvrg.data.table.source import TableSettings
from snvrg.errors import UserError

_LARGEST = float(np.finfo(np.float32).max)


def training_features(
    sheet: Sheet, schema: Schema, settings: TableSettings, asked: Sequence[str]
) -> list[np.ndarray]:
    """Or one message with what is `asked`, and all else that stands in the way of training."""
    vectors, wrong, gaps = _features(sheet, schema)
    parts = []
    if wrong:
        parts.append(
            f"{_listed(wrong)}. Correct that, list a mark for a missing value in "
            "dataset.missing_marks, or list a column of categories in dataset.categorical_columns."
        )
    parts += asked[:20]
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
            "leave them out with dataset.ignore. If that text marks a missing value, list it in "
            f"dataset.missing_marks. If column {schema.label!r} is not the label, name the label, "
            f"as in dataset.label={next(iter(texts))}."
        )
    if parts:
        raise UserError(f"{sheet.path}: {' '.join(parts)}")
    return vectors


def _listed(items: Sequence[str]) -> str:
    return "; ".join(items[:100]) + (f"; and {len(items) - 100:,} more" if len(items) > 100 else "")


def with_types(sheet: Sheet) -> Schema:
    """The training sheet's schema, with each feature's type decided from all its cells."""
    declared, label = sheet.schema.categories, sheet.schema.label
    categories = {label: declared[label]} if label in declared else {}
    units = {}
    left_out = set(questions.row_names(sheet))
    columns = tuple(name for name in sheet.schema.columns if name not in left_out)
    if not columns:
        raise UserError(f"{sheet.path} has no column of features, but only ids. Add one.")
    undeclared = set(sheet.schema.undeclared)
    for name in columns:
        cells = sheet.cells[name]
        is_text = name in undeclared and cells.has_text and _is_categorical(cells)
        if name in declared or is_text:
            categories[name] = sorted(set(cells.levels[2]) - cells.gaps)
        elif unit := usual_unit(cells.units):
            units[name] = unit
    schema = replace(sheet.schema, columns=columns, categories=categories, units=units)
    return replace(schema, undeclared=[name for name in columns if name in undeclared])


def _is_categorical(cells: Cells) -> bool:
    """Some words among many different numbers are slips, and not categories."""
    words = cells.words
    numbers = cells.values[~words & ~cells.missing]
    count, different = words.sum(), len(np.unique(numbers))
    if cells.column.dtype == "category":
        return bool(count) or different > 2
    codes, _, levels = cells.levels
    if all(is_number(levels[c]) for c in np.unique(codes[words])):
        return False  # numbers with the other decimal mark
    return count > len(numbers) or (count > 1 and different <= 10 and not (numbers % 1).any())


def _features(sheet: Sheet, schema: Schema) -> tuple[list[np.ndarray], list[str], list[str]]:
    """With the places of wrong cells and of gaps. A category that the schema lacks is −1."""
    vectors, faults = [], []
    for name in schema.columns:
        cells = sheet.cells[name]
        if name in schema.categories:
            vectors.append(schema.codes(sheet.path, name, cells))
            continue
        unit = schema.units.get(name, "")
        values = in_unit(cells.values, cells.units, unit)
        vectors.append(values)
        wrong = ~(np.abs(values) <= _LARGEST) & ~cells.missing
        if wrong.any():
            number = f"number in {unit}" if unit else "number"
            why = f", not a finite {number} with a decimal {cells.decimal}"
            faults.append(sheet.first(name, wrong, why))
    missing = {name: sheet.cells[name].missing for name in schema.wanted}
    gaps = [sheet.first(name, rows) for name, rows in missing.items() if rows.any()]
    return vectors, faults, gaps


def features_as_in_training(sheet: Sheet, schema: Schema, fills: bool) -> np.ndarray:
    """For samples to predict."""
    vectors, wrong, gaps = _features(sheet, schema)
    if wrong:
        raise UserError(
            f"{sheet.path}: {_listed(wrong)}. Correct that. A run knows only the marks for a "
            "missing value that were in its dataset.missing_marks."
        )
    if gaps and not fills:
        raise UserError(
            f"{sheet.path}: {_listed(gaps)}. Fill that in, or remove the row. Only a run with "
            "dataset.missing=mean fills in gaps."
        )
    for name, codes in zip(schema.columns, vectors, strict=True):
        if name not in schema.categories or not (codes == -1).any():
            continue
        if name in schema.undeclared:
            counts = Counter(schema.categories[name])
            for question in questions.about_spellings(sheet, name, counts):
                raise UserError(f"{sheet.path}: {question}")
        why = ", which training never saw, and which counts as none of the categories"
        warnings.warn(f"{sheet.path}, {sheet.first(name, codes == -1, why)}.", stacklevel=5)
    return np.column_stack(vectors)
