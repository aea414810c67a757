"""A table with named columns, as any reader gives it, and which of them is the label."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from snvrg.data.table.cells import tidy
from snvrg.errors import UserError

LABEL_NAMES = ("label", "labels", "class", "target")


@dataclass(frozen=True)
class ReadOptions:
    """What the user said about the file. `None` leaves it to detection."""

    label: str | None = None
    ignore: Sequence[str] = ()
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    labelled: bool = True
    expects_missing: bool = False
    first_release: bool = False


@dataclass(frozen=True)
class Sheet:
    """`frame` is a DataFrame whose index counts the file's lines or rows, as `unit` says."""

    path: Path | str
    frame: Any
    label: str = ""
    decimal: str = "point"
    unit: str = "row"
    warnings: list[str] = field(default_factory=list)

    @property
    def features(self) -> list[str]:
        return [name for name in self.frame.columns if name != self.label]

    def place(self, row: int) -> str:
        return f"{self.unit} {self.frame.index[row]}"


def choose_columns(
    path: Path, names: Sequence[str], kept: Sequence[str], options: ReadOptions, ends_in_text: bool
) -> tuple[str, set[str]]:
    """The label, which is among the `kept` unless the user names it, and the ignored columns."""
    ignored = {_column(path, names, name, "ignore") for name in options.ignore}
    if not options.labelled:
        return "", ignored
    if options.label:
        label = _column(path, names, options.label, "label")
        return label, ignored - {label}
    if not options.first_release:
        kept = [name for name in kept if name not in ignored] or kept
    spelled = {name.lower(): name for name in kept}
    label = next((name for name in kept if name.lower() in LABEL_NAMES), "")
    # Beside an x, or before a column of words, y is more likely a coordinate.
    if not (label or "x" in spelled or ends_in_text or options.first_release):
        label = spelled.get("y", "")
    label = label or kept[-1]
    return label, ignored - {label}


def _column(path: Path, names: Sequence[str], wanted: str, setting: str) -> str:
    """A column by its name, or else by its position from 1."""
    wanted = tidy(wanted)
    for name in (
        *(n for n in names if n == wanted),
        *(n for n in names if n.lower() == wanted.lower()),
    ):
        return name
    if wanted.isascii() and wanted.isdigit() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise UserError(
        f"dataset.{setting}={wanted} is not a column of {path}. It has: {', '.join(names[:20])}."
    )


def select(source: object, frame: Any, columns: Sequence[str]) -> Any:
    """The features by name, or in order where one side has no names and there are just as many."""
    names = [tidy(str(name)) for name in frame.columns]
    untitled = any(all(map(str.isdigit, each)) for each in (names, columns))
    if untitled and len(names) == len(columns) and set(names) != set(columns):
        names = list(columns)
    elif untitled and frame.columns.dtype.kind == "i":  # pandas counts from 0, and files from 1
        names = [str(number + 1) for number in frame.columns]
    if len({name.casefold() for name in names}) == len(names):  # then the case does not matter
        spelled = {name.casefold(): name for name in columns}
        names = [spelled.get(name.casefold(), name) for name in names]
    if missing := [name for name in columns if name not in names]:
        raise UserError(f"{source} lacks the column {missing[0]!r}, which the run was trained on.")
    return frame.iloc[:, [names.index(name) for name in columns]].set_axis(list(columns), axis=1)
