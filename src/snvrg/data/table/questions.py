"""What only the user can say of a table's columns. Each question names the settings that answer."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from snvrg.data.table.cells import Cells, folded, is_number, plainly, quoted
from snvrg.data.table.schema import Schema
from snvrg.data.table.sheet import Sheet, names_a_label

_ID = re.compile(
    r"(?i:(^|[\W_])(id|uuid)$|[\W_]key$|^(index|idx|row([ ._]?names?)?|n[or]\.?|unnamed: 0)$)"
    r"|[a-z]I[Dd]$"
)
_TIME = re.compile(r"(?i)(^|[\W_])(date|time|datetime|timestamp)($|[\W_])")


def row_names(sheet: Sheet) -> list[str]:
    """The columns that are surely no features: named like an id, they number or name each row."""

    def tells_rows_apart(cells: Cells) -> bool:
        return cells.counts_the_rows() or (cells.words.all() and cells.column.is_unique)

    named = filter(_ID.search, sheet.schema.undeclared)
    return [name for name in named if tells_rows_apart(sheet.cells[name])]


def about_the_label(sheet: Sheet, schema: Schema) -> Iterator[str]:
    """For a label that was guessed."""
    names, label = schema.columns, schema.label
    candidates = list(filter(names_a_label, names))
    if not names_a_label(label) and label.lower() != "y":
        first = next((name for name in names if not _ID.search(name)), names[0])
        cells = sheet.cells[first]
        are_few = 2 <= cells.column.nunique() <= min(30, len(cells.values) / 2)
        if are_few and not (cells.values % 1 > 0).any():
            candidates.append(first)
        candidates += [name for name in names if name.lower() == "y"]
    if candidates:
        columns = [label, *dict.fromkeys(candidates)]
        yield (
            f"Column {' or '.join(map(repr, columns))} could be the label. Say which, as in "
            f"{' or '.join(f'dataset.label={name}' for name in columns)}."
        )


def about_the_features(sheet: Sheet, schema: Schema, is_shuffled: bool) -> Iterator[str]:
    """`is_shuffled` tells whether rows will be held out at random."""
    for name in schema.undeclared:
        cells, levels = sheet.cells[name], schema.categories.get(name)
        declare = "categorical_columns" if levels is not None else "numeric_columns"
        keep = f"To keep it as a feature, list it in dataset.{declare}."
        leave_out = f"Leave it out with dataset.ignore=[{name}]"
        if is_shuffled and _TIME.search(name) and _is_sorted(cells):
            yield (
                f"The rows are sorted by column {name!r}, so a random split would train on the "
                f"future. Hold out the latest with dataset.order_by={name}. {keep}"
            )
        elif _is_an_id(name, cells):
            group = f"Keep each id's rows on one side of every split with dataset.group_by={name}"
            yield (
                f"Column {name!r} looks like an id, which may give the label away. "
                f"{leave_out if cells.column.is_unique else group}. {keep}"
            )
        elif levels is not None and _are_no_categories(levels, len(cells.values)):
            yield (
                f"Column {name!r} has {len(levels):,} different texts, such as "
                f"{quoted(levels[0])}, which may be ids, dates or numbers with a unit. "
                f"{leave_out}, convert it, or name it in dataset.group_by or dataset.order_by. "
                f"{keep}"
            )
        elif levels is not None and _has_numbers_and_marks(levels):
            yield (
                f"Among numbers, {sheet.first(name, cells.words)}. If that marks a missing value, "
                f"list it in dataset.missing_marks. For categories, set "
                f"dataset.categorical_columns=[{name}]."
            )
        elif levels is None and _has_leading_zeros(cells):
            yield (
                f"Column {name!r} has leading zeros. For codes, set "
                f"dataset.categorical_columns=[{name}], and for numbers "
                f"dataset.numeric_columns=[{name}]."
            )


def _is_sorted(cells: Cells) -> bool:
    values = cells.values
    if cells.words.any():  # dates that begin with their year sort as text does
        codes, _, levels = cells.levels
        values = np.array(levels, object).argsort().argsort()[codes]
    steps = np.diff(values[~cells.missing])
    return bool(np.count_nonzero(steps) >= 10 and ((steps >= 0).all() or (steps <= 0).all()))


def _is_an_id(name: str, cells: Cells) -> bool:
    if _ID.search(name):
        return cells.column.nunique() >= 10 and not (cells.values % 1 > 0).any()
    return len(cells.values) >= 10 and cells.counts_the_rows()


def _are_no_categories(levels: list[str], rows: int) -> bool:
    """Most rows have their own, or many begin with a digit."""
    return len(levels) > max(10, rows / 2) or sum(each[0].isdigit() for each in levels) > 100


def _has_numbers_and_marks(levels: list[str]) -> bool:
    """Such as `-` or `***`, and no words."""
    others = [each for each in levels if not is_number(each)]
    return 0 < len(others) < len(levels) and not any(map(str.isalnum, "".join(others)))


def _has_leading_zeros(cells: Cells) -> bool:
    return cells.has_text and any(re.fullmatch(r"0\d+", text) for text in cells.levels[2][:1000])


def about_notes(sheet: Sheet, schema: Schema) -> Iterator[str]:
    """`missing=mean` would fill in a line such as `North,,` or `Source: Smith, 2020`."""
    labels = sheet.cells[schema.label]
    gaps = [sheet.cells[name].missing for name in schema.columns]
    is_below_the_table = np.logical_and.accumulate(gaps[-1][::-1])[::-1]
    is_doubtful = np.all(gaps, axis=0) | is_below_the_table
    usual = labels.column[~is_doubtful].dropna()
    is_new = is_doubtful & ~labels.column.isin(usual).to_numpy() & ~labels.missing
    if not usual.duplicated(keep=False).all():  # among targets, a new number is nothing odd
        is_new &= labels.words
    if len(usual) and is_new.any():
        yield (
            f"Is this a note: {sheet.first(schema.label, is_new)}, a label that no whole row has? "
            f"Remove the line, or train with dataset.categorical_columns=[{schema.label}]."
        )


def about_spellings(sheet: Sheet, name: str, counts: Counter[str]) -> Iterator[str]:
    """Of a class or a category that is rare by training's `counts`, and much like a common one."""
    usual: dict[str, str] = {}
    for text, _ in counts.most_common():
        usual.setdefault(folded(text), text)
    codes, _, levels = sheet.cells[name].levels
    for text in sheet.cells[name].counts():
        common = usual.get(folded(text), text)
        if 4 * counts[text] <= counts[common] and plainly(text) != plainly(common):
            rows = np.array([level == text for level in levels])[codes]
            yield (
                f"Is this a slip: {sheet.first(name, rows)}, where training usually has "
                f"{quoted(common)}? Correct it, or train with dataset.categorical_columns=[{name}]."
            )
