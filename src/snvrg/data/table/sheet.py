"""A table with named columns, as any reader gives it, and which of them is the label."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from snvrg.data.table.cells import Cells, decimal_mark, texts_of_numbers, tidy
from snvrg.data.table.schema import Schema
from snvrg.errors import UserError

LABEL_NAMES = ("label", "labels", "class", "target")


@dataclass(frozen=True)
class ReadOptions:
    """What the user said about the file, and for any but the training file, what that settled."""

    schema: Schema | None = None
    labelled: bool = True
    label: str | None = None
    ignore: Sequence[str] = ()
    categorical_columns: Sequence[str] = ()
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    expects_missing: bool = False
    first_release: bool = False
    second_release: bool = False
    task: str = "auto"

    @property
    def predicts(self) -> bool:
        return bool(self.schema) and not self.labelled

    @property
    def unit(self) -> str:
        return "sample" if self.predicts else "line"


@dataclass(frozen=True)
class Sheet:
    """`columns` are Series, whose index counts the file's lines or rows, as `unit` says."""

    path: object
    columns: dict[str, Any]
    schema: Schema
    unit: str = "row"
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def cells(self) -> dict[str, Cells]:
        """Those of the features."""
        decimal = self.schema.decimal or "point"
        return {name: Cells(self.columns[name], decimal) for name in self.schema.columns}

    def place(self, row: int) -> str:
        return f"{self.unit} {next(iter(self.columns.values())).index[row]}"


def first_schema(
    path: object, titles: Sequence[str], kept: Sequence[str], options: ReadOptions, in_text: bool
) -> tuple[Schema, set[str]]:
    """As far as the names tell, and the ignored columns. The last of `kept` may be `in_text`."""
    find = {str(n): name for n, name in enumerate(titles, 1)}  # a name goes before a position
    find |= {name.lower(): name for name in titles[::-1]} | {name: name for name in titles}

    def column(wanted: str, setting: str) -> str:
        if name := find.get(tidy(wanted)) or find.get(tidy(wanted).lower()):
            return name
        shown = ", ".join(titles[:20])
        raise UserError(f"dataset.{setting}={wanted} is not a column of {path}. It has: {shown}.")

    ignored = {column(name, "ignore") for name in options.ignore}
    left = kept if options.first_release else [n for n in kept if n not in ignored] or kept
    spelled = {name.lower(): name for name in left}
    label = next((name for name in left if name.lower() in LABEL_NAMES), "")
    # Beside an x, or before a column of words, y is more likely a coordinate.
    if not (label or "x" in spelled or in_text or options.first_release):
        label = spelled.get("y", "")
    label = column(options.label, "label") if options.label else label or left[-1]
    label *= options.labelled
    if not (features := tuple(name for name in kept if name != label and name not in ignored)):
        raise UserError(f"{path} has no column of features. Add one.")
    declared = {column(name, "categorical_columns") for name in options.categorical_columns}
    declared |= {label} if options.task == "classification" else set()
    return Schema(features, titles, label, categories={name: [] for name in declared}), ignored


def typed_sheet(source: object, frame: Any, options: ReadOptions) -> Sheet:
    """From a DataFrame, whose columns have their names and their types already."""
    names = [tidy(str(name)) for name in frame.columns]
    series = [each for _, each in frame.set_axis(range(1, len(frame) + 1)).items()]
    if frame.empty:
        raise UserError(f"{source} has no samples.")
    in_text = series[-1].dtype.kind not in "buif"
    schema = options.schema or first_schema(source, names, names, options, in_text)[0]
    places = schema.by_name(source, names, options.labelled)
    columns = {name: series[place] for name, place in places.items()}
    for name, column in columns.items():
        if column.dtype == object and not all(isinstance(x, Hashable) for x in column):
            raise UserError(
                f"{source} has lists or records in the column {name!r}. Spread them over columns, "
                "or leave it out with dataset.ignore."
            )
    numeric = (
        c for n, c in columns.items() if n not in schema.categories and c.dtype != "category"
    )
    texts = [] if options.decimal or options.second_release else texts_of_numbers(numeric)
    decimal = options.decimal or decimal_mark(source, texts, schema.decimal or "point")
    return Sheet(
        source, columns, replace(schema, decimal=decimal), "sample" if options.predicts else "row"
    )
