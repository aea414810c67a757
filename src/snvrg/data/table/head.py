"""A text file's first lines as cells, and the delimiter that gives them."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from snvrg.data.table.cells import tidy
from snvrg.data.table.schema import Schema
from snvrg.data.table.source import TableSettings
from snvrg.data.table.text import TextFile
from snvrg.errors import UserError

DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
"""In order of preference: a comma or a space may be part of a number."""

_FENCE_OR_RULE = re.compile(r"(```|~~~)`*\w*|(?=.*(---|===))[-=+|: ]{5,}")

Row = list[str]


def filled(row: Row) -> int:
    return sum(map(bool, row))


def is_markup(line: str, comments: bool = True) -> bool:
    """Whether it is a comment, a Markdown fence, or a rule such as `|---|---|`."""
    return (comments and line.startswith("# ")) or bool(_FENCE_OR_RULE.fullmatch(line.strip()))


@dataclass(frozen=True)
class FirstLines:
    """`rows` has the cells by line number, without empty lines and markup."""

    path: object
    lines: list[str]
    delimiter: str
    rows: dict[int, Row]

    @cached_property
    def used_columns(self) -> list[int]:
        """The places of those that are filled at least half as often as the fullest."""
        counts = Counter(i for row in self.rows.values() for i, cell in enumerate(row) if cell)
        most = max(counts.values(), default=0)
        return sorted(place for place, count in counts.items() if 2 * count >= most)

    def rows_below(self, line: int) -> list[Row]:
        return [row for number, row in self.rows.items() if number > line]

    def body_below(self, line: int) -> list[Row]:
        """Without the rows of one cell, which may be titles or notes."""
        return [row for row in self.rows_below(line) if filled(row) > 1]


def head_of(file: TextFile, settings: TableSettings, known: Schema | None = None) -> FirstLines:
    """Split by a delimiter that shows the known names, or else by one that splits most lines."""
    allowed = [DELIMITERS[settings.delimiter]] if settings.delimiter else DELIMITERS.values()
    present = [each for each in allowed if any(each in line for line in file.head)]
    if known:
        own = DELIMITERS[settings.delimiter] if settings.delimiter else known.delimiter or ","
        for delimiter in dict.fromkeys([own, *present]):
            head = _split(file, delimiter, settings)
            if any(map(known.is_named_in, islice(head.rows.values(), 20))):
                return head
        if len(known.columns) == 1:  # whose cells may have any other delimiter in them
            return _split(file, own, settings)
    count_cells = len if known else filled  # most cells of a sample to predict may be gaps
    for delimiter in present:
        head = _split(file, delimiter, settings)
        if 2 * sum(count_cells(row) > 1 for row in head.rows.values()) > len(head.rows):
            return head
    raise UserError(f"{file.path} is not a table of two or more columns (dataset.delimiter).")


def _split(file: TextFile, delimiter: str, settings: TableSettings) -> FirstLines:
    """The user's marks for a missing value become `?`, a gap like any other."""
    rows, marks = {}, settings.word_marks
    reader = csv.reader(file.head, delimiter=delimiter, skipinitialspace=True)
    limit = csv.field_size_limit(2**31 - 1)
    try:
        for cells in reader:
            row = ["?" if cell in marks else cell for cell in map(tidy, cells)]
            if any(row) and not is_markup(file.head[reader.line_num - 1]):
                rows[reader.line_num] = row
    finally:
        csv.field_size_limit(limit)
    return FirstLines(file.path, file.head, delimiter, rows)
