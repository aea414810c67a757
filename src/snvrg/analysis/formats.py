"""A table, and its forms for a terminal, a spreadsheet and a paper. Users' names stay text."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

Mark = Literal["", "bold", "underlined"]

LINES_ON_A_PAGE = 46
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_LATEX = {
    **{character: rf"\{character}" for character in "&%$#_{}"},
    **{
        letter: rf"$\{name}$"
        for letter, name in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK.split(), strict=True)
    },
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "{''}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",  # after \\ these would be its arguments
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "↓": r"$\downarrow$",
    "↑": r"$\uparrow$",
    "×": r"$\times$",
    "∞": r"$\infty$",
    "–": r"\textendash{}",
    "−": "$-$",
    "\N{NO-BREAK SPACE}": "~",
    "\n": " ",
    "\r": " ",
}


@dataclass(frozen=True)
class Cell:
    """A `note` is set small, beneath the text."""

    text: str
    note: str = ""
    mark: Mark = ""

    def __str__(self) -> str:
        return f"{self.text} ({self.note})" if self.note else self.text


Row = Sequence[Cell]


@dataclass(frozen=True)
class ReportTable:
    """Each of the `blocks` is some rows, under a heading that may be empty."""

    caption: str
    header: Sequence[str]
    blocks: Mapping[str, Sequence[Row]]

    @classmethod
    def of_texts(cls, caption: str, lines: Sequence[Sequence[str]]) -> "ReportTable":
        """From a header, and then rows."""
        return cls(caption, lines[0], {"": [list(map(Cell, line)) for line in lines[1:]]})

    @property
    def rows(self) -> list[Row]:
        return [row for rows in self.blocks.values() for row in rows]


def as_text(table: ReportTable) -> list[str]:
    """Without the headings and the marks."""
    lines = [table.header, *(list(map(str, row)) for row in table.rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  " + "   ".join(map(str.ljust, line, widths)).rstrip() for line in lines]


def as_csv(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_csv_cell, columns))
    writer.writerows([_csv_cell(row.get(column)) for column in columns] for row in rows)
    return text.getvalue()


def _csv_cell(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)
    if isinstance(value, float) and math.isnan(value):
        return ""
    if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return value


def as_latex(tables: Iterable[ReportTable]) -> str:
    """Each stands by itself, so that it can be copied into a paper."""
    floats = ["\n".join(_latex_lines(table)) for whole in tables for table in _by_pages(whole)]
    return "\n\n".join([r"% Needs \usepackage{booktabs,graphicx}.", *floats]) + "\n"


def _by_pages(table: ReportTable) -> Iterator[ReportTable]:
    """LaTeX cannot break a table, so a long one is cut between its blocks."""
    blocks: dict[str, Sequence[Row]] = {}
    caption, lines = table.caption, 0
    for heading, rows in table.blocks.items():
        needed = 2 + len(rows) + sum(map(_has_notes, rows))
        if blocks and lines + needed > LINES_ON_A_PAGE:
            yield ReportTable(caption, table.header, blocks)
            caption, blocks, lines = "Continued.", {}, 0
        blocks[heading] = rows
        lines += needed
    yield ReportTable(caption, table.header, blocks)


def _has_notes(row: Row) -> bool:
    return any(cell.note for cell in row)


def _latex_lines(table: ReportTable) -> Iterator[str]:
    columns = len(table.header)
    yield r"\begin{table}[htbp]"
    yield r"\centering"
    yield rf"\caption{{{_escaped(table.caption)}}}"
    yield r"\smallskip\small\setlength{\tabcolsep}{4pt}"
    yield r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
    yield rf"\begin{{tabular}}{{l{'r' * (columns - 1)}}}"
    yield r"\toprule"
    titles = [_latex_title(table, column) for column in range(1, columns)]
    yield _latex_row([_escaped(table.header[0]), *titles])
    for heading, rows in table.blocks.items():
        yield r"\midrule"
        if heading:
            yield rf"\multicolumn{{{columns}}}{{l}}{{\emph{{{_escaped(heading)}}}}} \\"
        for row in rows:
            yield _latex_row(map(_latex_cell, row))
            if _has_notes(row):
                yield _latex_row(map(_latex_note, row))
    yield r"\bottomrule"
    yield r"\end{tabular}}"
    yield r"\end{table}"


def _latex_title(table: ReportTable, column: int) -> str:
    """One that is longer than its column's cells is wrapped, to keep the table narrow."""
    title = table.header[column]
    texts = [*title.split(" "), *(row[column].text for row in table.rows)]
    characters = max(min(len(title) // 2 + 1, 14), *map(len, texts))
    if len(title) <= characters:
        return _escaped(title)
    return rf"\parbox[b]{{{0.53 * characters:.1f}em}}{{\raggedleft\strut {_escaped(title)}}}"


def _latex_row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _latex_cell(cell: Cell) -> str:
    command = {"bold": r"\textbf", "underlined": r"\underline"}.get(cell.mark)
    return f"{command}{{{_escaped(cell.text)}}}" if command else _escaped(cell.text)


def _latex_note(cell: Cell) -> str:
    return rf"{{\scriptsize ({_escaped(cell.note)})}}" if cell.note else ""


def _escaped(text: str) -> str:
    composed = unicodedata.normalize("NFC", text)
    escaped = "".join(_LATEX.get(character, character) for character in composed)
    return re.sub("-(?=-)", "-{}", escaped)  # or two would be a dash
