"""A table with named columns, as any reader gives it, and which of them is the label."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from snvrg.data.table.cells import MISSING, SPELLING, Cells, quoted, tidy
from snvrg.data.table.decimal_mark import decimal_mark, marked_numbers
from snvrg.data.table.schema import Schema
from snvrg.data.table.source import TableSettings
from snvrg.errors import UserError


def names_a_label(name: str) -> bool:
    return name.lower().removeprefix("#") in ("label", "labels", "class", "target")


class Sheet(NamedTuple):
    """The index of its `cells` counts the file's lines or rows, as `unit` says."""

    path: object
    cells: dict[str, Cells]
    schema: Schema
    unit: str = "row"

    def place(self, row: int) -> str:
        unit = "sample" if self.schema.predicts else self.unit
        return f"{unit} {next(iter(self.cells.values())).column.index[row]}"

    def first(self, name: str, rows: np.ndarray, why: str = "") -> str:
        """The first of these rows' cells in a column, for a message."""
        row, others = int(rows.argmax()), int(rows.sum()) - 1
        text = self.cells[name].text(row)
        found = f"has {quoted(text)}" if text else "is empty"
        more = f" (and {others:,} more)" if others else ""
        return f"{self.place(row)}, column {name!r} {found}{why}{more}"


def first_schema(
    path: object, titles: Sequence[str], kept: Sequence[str], settings: TableSettings, in_text: bool
) -> tuple[Schema, set[str]]:
    """As far as the names tell, and the ignored columns. The last of `kept` may be `in_text`."""
    find = {str(n): name for n, name in enumerate(titles, 1)}  # a name goes before a position
    find |= {name.lower(): name for name in titles[::-1]} | {name: name for name in titles}

    def column(wanted: str, setting: str) -> str:
        name = find.get(tidy(wanted)) or find.get(tidy(wanted).lower())
        if name:
            return name
        shown = ", ".join(titles[:20])
        raise UserError(f"dataset.{setting}={wanted} is not a column of {path}. It has: {shown}.")

    group_by = column(settings.group_by, "group_by") if settings.group_by else ""
    order_by = column(settings.order_by, "order_by") if settings.order_by else ""
    ignored = {column(name, "ignore") for name in settings.ignore} | {group_by, order_by} - {""}
    left = [name for name in kept if name not in ignored] or kept
    spelled = {name.lower(): name for name in left}
    label = next(filter(names_a_label, left), "")
    # Beside an x, or before a column of words, y is more likely a coordinate.
    if not (label or "x" in spelled or in_text):
        label = spelled.get("y", "")
    label = column(settings.label, "label") if settings.label else label or left[-1]
    if label in (group_by, order_by):
        raise UserError(
            f"dataset.{'group_by' if label == group_by else 'order_by'}={label} is the label of "
            f"{path}, so training would lack the labels that are tested. Name another column."
        )
    features = tuple(name for name in kept if name != label and name not in ignored)
    if not features:
        raise UserError(f"{path} has no column of features. Add one.")
    marks = [tidy(mark) for mark in settings.missing_marks]
    names = [] if settings.missing else sorted(MISSING - {"", *marks})  # NA is then a category
    categories = {column(n, "categorical_columns"): names for n in settings.categorical_columns}
    undeclared = [name for name in features if name not in categories]
    if settings.numeric_columns == "all":
        undeclared = []
    else:
        numeric = {column(name, "numeric_columns") for name in settings.numeric_columns}
        for name in numeric.intersection(categories):
            raise UserError(
                f"dataset.numeric_columns and dataset.categorical_columns both have {name}. "
                "Take it out of one."
            )
        undeclared = [name for name in undeclared if name not in numeric]
    schema = Schema(features, titles, label, categories=categories, marks=marks)
    return replace(schema, undeclared=undeclared, group_by=group_by, order_by=order_by), ignored


def sheet_of(
    source: object, columns: dict[str, Any], schema: Schema, settings: TableSettings, usual: str
) -> Sheet:
    """`usual` is the decimal mark to assume, if the schema has none and no number shows it."""
    if not schema.decimal:
        texts = {name: each.unique() for name, each in columns.items() if _has_texts(each)}
        if schema.predicts or settings.task == "classification":
            texts.pop(schema.label, None)
        shown = decimal_mark(texts, schema)
        decimal = shown or _assumed(source, marked_numbers(texts, schema), usual)
        schema = replace(schema, decimal=decimal)
    gaps = {name: schema.gaps.difference(each) for name, each in schema.categories.items()}
    mark = schema.decimal or "point"
    found = {name: Cells(each, mark, gaps.get(name, schema.gaps)) for name, each in columns.items()}
    return Sheet(source, found, schema)


def _has_texts(column: Any) -> bool:
    return column.dtype.kind == "O" and column.dtype != "category"


def _assumed(source: object, numbers: Sequence[str], usual: str) -> str | None:
    """The usual mark, unless any of these numbers has the other."""
    for number in numbers:
        if SPELLING[usual][1] in number:
            raise UserError(
                f"{source} has numbers such as {number}, which may be thousands or decimals. "
                "Set dataset.decimal=point or dataset.decimal=comma."
            )
    return usual if numbers else None


def typed_sheet(source: object, frame: Any, settings: TableSettings, known: Schema | None) -> Sheet:
    """From a DataFrame, whose columns have their names and their types already."""
    names = [tidy(str(name)) for name in frame.columns]
    series = [each for _, each in frame.set_axis(range(1, len(frame) + 1)).items()]
    if frame.empty:
        raise UserError(f"{source} has no samples.")
    in_text = series[-1].dtype.kind not in "buif"
    schema = known or first_schema(source, names, names, settings, in_text)[0]
    columns = {name: series[place] for name, place in schema.by_name(source, names).items()}
    for name, column in columns.items():
        if column.dtype == object and not all(isinstance(x, Hashable) for x in column):
            raise UserError(
                f"{source} has lists or records in the column {name!r}. Spread them over columns, "
                "or leave it out with dataset.ignore."
            )
    usual = schema.decimal or "point"
    return sheet_of(source, columns, replace(schema, decimal=settings.decimal), settings, usual)
