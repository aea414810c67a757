"""How version 0.1 read a table.

Its runs stored neither the columns nor the standardisation. They open only if their file gives
the same samples again, and their settings cannot say which line or column that version took.
"""

from typing import Any

import numpy as np

from snvrg.data.table.cells import Cells, count_numbers, numbers
from snvrg.data.table.file_formats import identify
from snvrg.data.table.head import FirstLines, head_of
from snvrg.data.table.header import counts_up, first_line
from snvrg.data.table.layout import layout_of
from snvrg.data.table.sheet import names_a_label
from snvrg.data.table.source import TableSettings


def guesses(settings: TableSettings) -> dict[str, Any]:
    """As settings that leave today's reader nothing to ask."""
    kind, text = identify(settings.path, settings.encoding)
    if kind != "CSV" or text is None:
        return {"label": None, "ignore": []}  # which had no effect on arrays
    header = settings.header
    if header is None:
        header = _has_header(head_of(text, settings))
    titles = layout_of(text, settings.model_copy(update={"header": header}), None).schema.titles
    label = settings.label or next(filter(names_a_label, titles), titles[-1])
    return {"header": header, "label": label, "categorical_columns": [label]}  # NA was a class


def _has_header(head: FirstLines) -> bool:
    line = first_line(head) or 0
    first, body = head.rows[line], head.rows_below(line)
    count = count_numbers(first)
    usual = np.median([count_numbers(row) for row in body] or [len(first)])
    has_few_numbers = count == 0 or 2 * count < usual
    return bool(has_few_numbers or counts_up(first, body) or any(map(names_a_label, first)))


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
