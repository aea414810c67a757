"""CSV as people and spreadsheets write it. Where it could mean two things, it is refused."""

import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from snvrg.data.dataset import Split
from snvrg.errors import UserError, first_line

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
"""In order of preference: a comma or a space may be part of a number."""

LABEL_NAMES = ("label", "labels", "class", "target")
SAMPLE_LINES = 1000
_SPELLING = {"point": (".", ","), "comma": (",", ".")}  # the decimal mark, and the other one
_NUMBER = {
    name: re.compile(
        rf"[-+]?([1-9]\d{{0,2}}([{other} '’]\d{{3}})+|\d+|(?=[{mark}]\d))"
        rf"([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for name, (mark, other) in _SPELLING.items()
}


@dataclass(frozen=True)
class Layout:
    """What the user said about the file. `None` leaves it to detection."""

    label: str | None
    ignore: Sequence[str]
    header: bool | None
    delimiter: str | None
    decimal: str | None


def read_delimited(
    paths: Sequence[Path], texts: Sequence[str], layout: Layout
) -> tuple[list[Split], tuple[str, ...]]:
    """The files' samples, and the features' names, by which a test file's columns are matched."""
    parts, columns = [], None
    for path, text in zip(paths, texts, strict=True):
        frame, label, decimal = _frame(path, text, layout)
        features = [name for name in frame.columns if name != label]
        columns = columns or features
        if set(features) != set(columns) or not features:
            lacking = sorted(set(features) ^ set(columns))
            raise UserError(
                f"{path} and {paths[0]} differ in the column {lacking[0]!r}. Give both the same."
                if lacking
                else f"{path} has no column of features. Add one, or set dataset.delimiter."
            )
        inputs = np.column_stack([_numbers(path, frame[name], decimal) for name in columns])
        if (empty := frame[label].isna()).any():
            raise UserError(
                f"{path}, line {empty.idxmax()}, has no label in column {label!r}. Fill it in."
            )
        if frame[label].iloc[-1].strip(" :").lower() in (
            "total",
            "totals",
            "sum",
            "mean",
            "average",
        ):
            raise UserError(f"{path}, line {frame.index[-1]}, is a row of totals. Remove it.")
        parts.append(Split(inputs, frame[label].to_numpy(str)))
    return parts, tuple(columns or ())


def read_columns(path: Path, text: str, layout: Layout, columns: Sequence[str]) -> np.ndarray:
    frame, _, decimal = _frame(path, text, layout, labelled=False)
    return np.column_stack([_numbers(path, each, decimal) for each in select(path, frame, columns)])


def select(source: object, frame: pd.DataFrame, columns: Sequence[str]) -> list[pd.Series]:
    """The features by name, or in order where one side has no names and there are just as many."""
    names = [_tidy(str(name)) for name in frame.columns]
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
    return [frame.iloc[:, names.index(name)] for name in columns]


def _frame(
    path: Path, text: str, layout: Layout, labelled: bool = True
) -> tuple[pd.DataFrame, str, str]:
    """The data rows by line number, the label's column, and the decimal mark."""
    lines = text.split("\n", SAMPLE_LINES)[:SAMPLE_LINES]
    delimiter, rows = _split_cells(path, lines, layout.delimiter)
    used = sorted(_usual_columns(rows))
    start = next(
        n for n, row in rows.items() if 2 * _filled(row) > len(used) and not _is_title(n, rows)
    )
    first, body = rows[start], [row for number, row in rows.items() if number > start]
    has_header = _is_header(first, body) if layout.header is None else layout.header
    width = max(len(row) for row in [first, *body])
    titles = [*first, *[""] * width][:width] if has_header else [""] * width
    names = [title or str(number) for number, title in enumerate(titles, 1)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise UserError(f"{path} has two columns named {repeated[0]!r}. Rename one.")

    named = [n for n, title in zip(names, titles, strict=True) if title]
    kept = [names[i] for i in used if not has_header] or named
    label = _column(path, names, layout.label, "label") if layout.label else _guess_label(kept)
    label = label if labelled else ""
    ignored = {_column(path, names, name, "ignore") for name in layout.ignore} - {label}
    cells = [
        c for row in body for n, c in zip(names, row, strict=False) if n not in {label, *ignored}
    ]
    decimal = layout.decimal or _decimal_mark(path, cells, delimiter)

    skipped = start if has_header else start - 1
    content = text.split("\n", skipped)[-1] if text.count("\n") >= skipped else ""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)  # it would drop cells
            frame = pd.read_csv(
                io.StringIO(content),
                sep=r"\s+" if delimiter == " " else delimiter,
                names=names,
                index_col=False,
                dtype={label: str},
                decimal=_SPELLING[decimal][0] if _SPELLING[decimal][0] != delimiter else "\x7f",
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        reason = re.sub(r"line (\d+)", lambda m: f"line {int(m[1]) + skipped}", first_line(error))
        raise UserError(
            f"{path} has uneven rows or an open quote ({reason}). Correct it."
        ) from error
    frame.index += skipped + 1
    frame = frame.dropna(how="all")
    if frame.empty:
        raise UserError(f"{path} has no rows of data.")
    for position, name in enumerate(names):
        if name not in kept and name != label:
            # pandas and R write row numbers under an empty title. Other untitled cells are strays.
            is_index = has_header and position == min(used)
            if not is_index and (stray := frame[name].notna()).any() and name not in ignored:
                raise UserError(
                    f"{path}, line {stray.idxmax()}, has more cells than the table has "
                    "columns. Correct it."
                )
            ignored.add(name)
    return frame.drop(columns=list(ignored)), label, decimal


def _split_cells(
    path: Path, lines: list[str], choice: str | None
) -> tuple[str, dict[int, list[str]]]:
    """The delimiter that gives most lines several cells, and those lines' cells by line number."""
    for delimiter in [DELIMITERS[choice]] if choice else DELIMITERS.values():
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            rows = dict((reader.line_num, list(map(_tidy, row))) for row in reader)  # noqa: C402
        except csv.Error:
            continue
        rows = {n: row for n, row in rows.items() if any(row) and not lines[n - 1].startswith("# ")}
        if 2 * sum(_filled(row) > 1 for row in rows.values()) > len(rows):
            return delimiter, rows
    raise UserError(
        f"{path} is not a table of two or more columns. Check the file, or set dataset.delimiter."
    )


def _tidy(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", cell).replace("−", "-").split())


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _count_numbers(row: Sequence[str]) -> int:
    return sum(any(pattern.fullmatch(cell) for pattern in _NUMBER.values()) for cell in row)


def _usual_columns(rows: dict[int, list[str]]) -> set[int]:
    counts = Counter(i for row in rows.values() for i, cell in enumerate(row) if cell)
    return {i for i, count in counts.items() if 2 * count >= max(counts.values())}


def _is_title(number: int, rows: dict[int, list[str]]) -> bool:
    """Text above the header: it is not data, and neither is the wider or equal row after it."""
    after = next((row for n, row in rows.items() if n > number), None)
    return (
        after is not None and not _count_numbers(after) and _filled(after) > _filled(rows[number])
    )


def _is_header(first: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """It is, if it has text where the rows below have numbers, or if it just counts the columns."""
    usual = np.median([_count_numbers(row) for row in body] or [len(first)])
    digits = [int(cell) for cell in first if cell.isascii() and cell.isdigit()]
    counting = len(digits) >= max(3, len(first) - 1) and digits in (
        list(range(len(digits))),
        list(range(1, len(digits) + 1)),
    )
    new_words = not set(first) - set(map(str, digits)) <= {cell for row in body for cell in row}
    if counting and (new_words or len(digits) == len(first)):
        return True
    count = _count_numbers(first)
    return count == 0 or (2 * count < usual) or any(cell.lower() in LABEL_NAMES for cell in first)


def _guess_label(names: Sequence[str]) -> str:
    return next((name for name in names if name.lower() in LABEL_NAMES), names[-1])


def _column(path: Path, names: Sequence[str], wanted: str, setting: str) -> str:
    """A column by its name, or else by its position from 1."""
    wanted = _tidy(wanted)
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


def _decimal_mark(path: Path, cells: Sequence[str], delimiter: str) -> str:
    marked = [cell for cell in cells if "," in cell or "." in cell]
    readings = [
        {name for name, pattern in _NUMBER.items() if pattern.fullmatch(cell)} for cell in marked
    ]
    if certain := Counter(next(iter(each)) for each in readings if len(each) == 1):
        return certain.most_common(1)[0][0]
    usual = "comma" if delimiter == ";" else "point"
    for cell, each in zip(marked, readings, strict=True):
        if each and _SPELLING[usual][1] in cell:
            raise UserError(
                f"{path} has numbers such as {cell}, which may be thousands or decimals. "
                "Set dataset.decimal=point or dataset.decimal=comma."
            )
    return usual if marked else "point"


def _numbers(path: Path, column: pd.Series, decimal: str) -> np.ndarray:
    def parse(cell: object) -> float:
        text, (mark, other) = _tidy(str(cell)), _SPELLING[decimal]
        if text.lower() in ("true", "false"):
            return float(text.lower() == "true")
        if not _NUMBER[decimal].fullmatch(text):
            return np.nan
        return float(re.sub(f"[{other} '’]", "", text).replace(mark, "."))

    parsed = column if column.dtype.kind in "buif" else column.map(parse)
    with np.errstate(over="ignore"):
        values = parsed.to_numpy(np.float32)
    if (wrong := ~np.isfinite(values)).any():
        cell, name = column.iloc[wrong.argmax()], column.name
        place = f"{path}, line {column.index[wrong.argmax()]}, column {name!r}"
        if wrong.all():
            raise UserError(
                f"{place}: {'' if pd.isna(cell) else str(cell)!r} is not a number. Set "
                f"dataset.label={name} if these "
                f"are the classes, or else dataset.ignore=[{name}]."
            )
        found = (
            "is empty"
            if pd.isna(cell)
            else f"has {str(cell)!r}, not a finite number with a decimal {decimal}"
        )
        raise UserError(f"{place} {found}. Correct it, or remove the row.")
    return values
