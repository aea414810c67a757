"""How version 0.1 read a table.

Its runs stored neither the columns nor the standardisation. They open only if their file gives
the same samples again, and their settings cannot say which line or column that version took.
"""

from collections.abc import Sequence

import numpy as np

from snvrg.data.table.cells import Cells, count_numbers, numbers
from snvrg.data.table.header import Rows, counts_the_columns, first_full_line, rows_below
from snvrg.data.table.sheet import names_a_label
from snvrg.data.table.source import TableSettings


def with_header(settings: TableSettings, rows: Rows) -> TableSettings:
    if settings.header is not None:
        return settings
    line = first_full_line(rows)
    first, body = rows[line], rows_below(line, rows)
    count = count_numbers(first)
    usual = np.median([count_numbers(row) for row in body] or [len(first)])
    has_few_numbers = count == 0 or 2 * count < usual
    header = has_few_numbers or counts_the_columns(first, body) or any(map(names_a_label, first))
    return settings.model_copy(update={"header": bool(header)})


def with_label(settings: TableSettings, names: Sequence[str]) -> TableSettings:
    """Any text in its column is a class, even `NA`."""
    label = settings.label or next(filter(names_a_label, names), names[-1])
    return settings.model_copy(update={"label": label, "categorical_columns": [label]})


def merged_labels(labels: list[Cells]) -> list[Cells]:
    """If all are numbers, equal ones are one class, however they are spelt."""
    from pandas import Series

    merged = []
    for cells in labels:
        codes, _, levels = cells.levels
        values, units = numbers([level.replace(",", ".") for level in levels], "point")
        if any(units) or not np.isfinite(values[codes]).all():
            return labels
        merged.append(Cells(Series(values[codes])))
    return merged
