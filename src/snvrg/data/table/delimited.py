"""CSV as people and spreadsheets write it. Where it could mean two things, it says so."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from snvrg.data import files
from snvrg.data.table.cells import MISSING, SPELLING, decimal_mark, is_number, number, tidy
from snvrg.data.table.sheet import LABEL_NAMES, ReadOptions, Sheet, choose_columns
from snvrg.data.table.text import Lines, TextFile
from snvrg.errors import UserError, first_line

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
"""In order of preference: a comma or a space may be part of a number."""

SAMPLE_CELLS = 5000
Row = Sequence[str]
Rows = dict[int, list[str]]
"""The cells of a file's first lines, by line number."""


def read_delimited(file: TextFile, options: ReadOptions) -> Sheet:
    path = file.path
    delimiter, rows = _split_cells(file, options.delimiter)
    used = sorted(_usual_columns(rows))
    start = next(
        n for n, row in rows.items() if 2 * _filled(row) > len(used) and not _is_title(n, rows)
    )
    first, body = rows[start], [row for number, row in rows.items() if number > start]
    if _lacks_a_title_for_row_names(first, body) and options.header is not False:
        first = ["", *first]
    has_header, notes = _has_header(file, first, body, start, options)
    if not has_header:  # a first sample may have many empty cells
        above = [n for n, row in rows.items() if n < start and len(row) == len(first)]
        start = min(
            [start, *(n for n in above if count_numbers(rows[n]) and options.expects_missing)]
        )
    notes += [
        f"Line {n} of {path} has numbers, and was skipped as a title. If it is a sample, fill it."
        for n, row in rows.items()
        if n < start and len(row) == len(first) and count_numbers(row)
    ]
    width = max(len(row) for row in [first, *body])
    titles = [*first, *[""] * width][:width] if has_header else [""] * width
    names = [title or str(number) for number, title in enumerate(titles, 1)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise UserError(f"{path} has two columns named {repeated[0]!r}. Rename one.")
    lines = file.size * len(file.head) / sum(len(line) + 1 for line in file.head)
    files.check_size(f"{path}, with about {lines:,.0f} rows of {width:,},", int(8 * lines * width))

    named = [n for n, title in zip(names, titles, strict=True) if title]
    kept = named or [names[i] for i in range(width) if i in used or _is_inner(i, used, options)]
    ends = [row[i] for row in body if (i := names.index(kept[-1])) < len(row)]
    in_text = any(cell not in MISSING and not is_number(cell) for cell in ends)
    label, ignored = choose_columns(path, names, kept, options, in_text)
    decimal = options.decimal or _decimal(file, body, names, label, ignored, delimiter, options)

    frame = _parse(
        file, start if has_header else start - 1, names, label, delimiter, decimal, options
    )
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
    for name in ignored:
        del frame[name]
    return Sheet(path, frame, label, decimal, "line", notes)


def _has_header(
    file: TextFile, first: list[str], body: list[list[str]], line: int, options: ReadOptions
) -> tuple[bool, list[str]]:
    if options.header is not None:
        return options.header, []
    if options.first_release:
        return first_releases_guess(first, body), []
    guess, safe = guess_header(first, body)
    taken, other = ("the header", "a sample") if guess else ("a sample", "the header")
    note = (
        f"In {file.path}, line {line} ({', '.join(first[:6])}) was taken for {taken}, and may be "
        f"{other}. Say which, with dataset.header=true or dataset.header=false."
    )
    return guess, [] if safe else [note]


def _decimal(
    file: TextFile,
    body: list[list[str]],
    names: list[str],
    label: str,
    ignored: set[str],
    delimiter: str,
    options: ReadOptions,
) -> str:
    """The features' mark, or else the labels'."""
    for wanted in ({*names} - {label, *ignored}, set() if options.first_release else {label}):
        cells = (c for row in body for n, c in zip(names, row, strict=False) if n in wanted)
        marked = list(islice((cell for cell in cells if "," in cell or "." in cell), SAMPLE_CELLS))
        if mark := decimal_mark(file.path, marked, delimiter):
            return mark
    return "point"


def _parse(
    file: TextFile,
    skipped: int,
    names: list[str],
    label: str,
    delimiter: str,
    decimal: str,
    options: ReadOptions,
) -> pd.DataFrame:
    """The data rows, by line number."""
    source: dict[str, Any] = {"filepath_or_buffer": Lines(file, skipped)}
    # Given the path, pandas reads on several threads.
    if skipped <= 1 and file.head[0].count('"') % 2 == 0 and file.is_plain():
        source = {"filepath_or_buffer": file.path, "skiprows": skipped, "compression": None}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)  # it would drop cells
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # `Cells` reads mixed columns
            frame = pd.read_csv(
                **source,
                sep=r"\s+" if delimiter == " " else delimiter,
                names=names,
                index_col=False,
                dtype={label: str},
                decimal=SPELLING[decimal][0] if SPELLING[decimal][0] != delimiter else "\x7f",
                keep_default_na=False,
                # Unless they are expected, the marks stay text, for a message to quote.
                na_values=sorted(MISSING) if options.expects_missing else [""],
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except UnicodeError:
        raise file.undecodable() from None
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        unseen = skipped - source.get("skiprows", 0)
        reason = re.sub(r"line (\d+)", lambda m: f"line {int(m[1]) + unseen}", first_line(error))
        raise UserError(
            f"{file.path} has uneven rows or an open quote ({reason}). Correct it."
        ) from error
    frame.index += skipped + 1
    if frame[names[0]].isna().any():
        frame = frame.dropna(how="all")
    if frame.empty:
        raise UserError(f"{file.path} has no rows of data.")
    return frame


def _split_cells(file: TextFile, choice: str | None) -> tuple[str, Rows]:
    """The delimiter that gives most lines several cells, and those lines' cells."""
    lines = file.head
    for delimiter in [DELIMITERS[choice]] if choice else DELIMITERS.values():
        if not any(delimiter in line for line in lines):
            continue
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            rows = dict((reader.line_num, list(map(tidy, row))) for row in reader)  # noqa: C402
        except csv.Error:
            continue
        rows = {n: row for n, row in rows.items() if any(row) and not lines[n - 1].startswith("# ")}
        if 2 * sum(_filled(row) > 1 for row in rows.values()) > len(rows):
            return delimiter, rows
    raise UserError(
        f"{file.path} is not a table of two or more columns. Check the file, or set "
        "dataset.delimiter."
    )


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _usual_columns(rows: Rows) -> set[int]:
    counts = Counter(i for row in rows.values() for i, cell in enumerate(row) if cell)
    most = max(counts.values())
    return {i for i, count in counts.items() if 2 * count >= most}


def _is_inner(position: int, used: Sequence[int], options: ReadOptions) -> bool:
    """A column that is mostly empty, and yet within the table."""
    return options.expects_missing and used[0] < position < used[-1]


def _is_title(number: int, rows: Rows) -> bool:
    """Text above the header: it is not data, and neither is the wider row after it."""
    after = next((row for n, row in rows.items() if n > number), None)
    return after is not None and not count_numbers(after) and _filled(after) > _filled(rows[number])


def _lacks_a_title_for_row_names(first: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """R's `write.table` starts each row but the header with a name of its own."""
    longer = all(len(row) == len(first) + 1 and row[-1] for row in body)
    named = len({row[0] for row in body}) == len(body) > 1
    return longer and named and all(first) and not count_numbers(first)


def count_numbers(row: Row) -> int:
    return sum(map(is_number, row))


def guess_header(first: Row, body: Sequence[Row]) -> tuple[bool, bool]:
    """The guess, and whether it is safe."""
    if _counts_the_columns(first, body):
        return True, False
    words = [
        (cell, Counter(row[i] for row in body if i < len(row)))
        for i, cell in enumerate(first)
        if cell not in MISSING and not is_number(cell)
    ]
    new = [(cell, below) for cell, below in words if cell not in below]
    if not body or any(_is_numeric(below) or cell.lower() in LABEL_NAMES for cell, below in new):
        return True, True
    if not count_numbers(first):
        return 2 * len(new) > len(words), 2 * len(new) > len(words) or not new
    # Numbers above numbers say nothing. A word that never returns, where all others do, is a name.
    if len(new) == len(words) and any(min(below.values(), default=0) > 1 for _, below in new):
        return True, False
    return False, not (_is_a_scale(first) and not any(map(_is_a_scale, body[:3])))


def first_releases_guess(first: Row, body: Sequence[Row]) -> bool:
    usual = np.median([count_numbers(row) for row in body] or [len(first)])
    count, named = count_numbers(first), any(cell.lower() in LABEL_NAMES for cell in first)
    return _counts_the_columns(first, body) or count == 0 or 2 * count < usual or named


def _counts_the_columns(first: Row, body: Sequence[Row]) -> bool:
    digits = [int(cell) for cell in first if cell.isascii() and cell.isdigit()]
    counting = len(digits) >= max(3, len(first) - 1) and digits in (
        list(range(len(digits))),
        list(range(1, len(digits) + 1)),
    )
    if not counting or len(digits) == len(first):
        return counting
    return not set(first) - set(map(str, digits)) <= {cell for row in body for cell in row}


def _is_numeric(column: Counter[str]) -> bool:
    filled = [cell for cell in column if cell not in MISSING]
    return bool(filled) and all(map(is_number, filled))


def _is_a_scale(row: Row) -> bool:
    """Equal steps, as of years or wavelengths, apart from one end."""
    values = np.array([number(cell, "point") for cell in row])
    steps = (np.diff(part) for part in (values[1:], values[:-1]) if len(part) >= 3)
    return any(each[0] != 0 and np.allclose(each, each[0]) for each in steps)
