"""From labels as the files spell them to classes, or to numbers to predict."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal
from unicodedata import normalize

import numpy as np

from snvrg.data.table.cells import (
    TRUTHS,
    Cells,
    in_unit,
    numbers,
    quoted,
    spelled,
    tidy,
    usual_unit,
)
from snvrg.errors import UserError

MAX_CLASSES = 10_000
Task = Literal["auto", "classification", "regression"]
_OTHER_COLUMN = "If the labels are in another column, name it with dataset.label="


def read_targets(
    path: object, labels: Sequence[Cells], task: Task, release: int | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    """All files' targets in a row, and the names of any classes.

    A class is as it is spelt, but `1`, `+1` and `1.0` are one if all are whole numbers. An earlier
    `release` merged all equal numbers.
    """
    joined = np.concatenate([each.values for each in labels])
    are_typed = all(each.column.dtype.kind in "uif" for each in labels)
    if any(each.missing.any() for each in labels) or (are_typed and np.isinf(joined).any()):
        raise UserError(f"{path} has a label that is missing or infinite. Remove its sample.")
    if are_typed and (task == "regression" or (task == "auto" and (joined % 1).any())):
        return joined, ()
    which, texts, values, unit = _spellings(labels, release)
    if unit and task != "regression" and (release or len(set(texts[:99])) <= 10):
        values[:] = np.nan  # a few prices or rates are classes
    count, numeric, different = len(labels[0].column), np.isfinite(values), len(np.unique(values))
    whole, odd = not (values % 1).any(), quoted(texts[int(numeric.argmin())])
    if task == "regression" and not numeric.all():
        raise UserError(
            f"{path} has the label {odd}, which is not a number. Correct it, or list it in "
            f"dataset.missing_marks. {_OTHER_COLUMN}."
        )
    fractions = {(t, v) for t, v in zip(texts[:99], values, strict=False) if v % 1 and not release}
    spelt_apart = len({value for _, value in fractions}) < len(fractions)  # as 1.1 and 1.10 are
    are_codes = spelt_apart and different < 10 and labels[0].decimal == labels[-1].decimal
    are_many = different > min(MAX_CLASSES, max(2, 0.8 * count))
    are_numbers = numeric.all() and (are_many or bool(unit) or not (whole or are_codes))
    asks = task == "auto" and not release
    if task == "regression" or (task == "auto" and are_numbers):
        if asks and labels[0].counts_the_rows():
            raise UserError(
                f"{path} has labels that count its rows, as an id does. {_OTHER_COLUMN}. "
                "Otherwise set dataset.task=regression."
            )
        return values[which], ()

    if numeric.all() and (whole or release):
        pairs = zip(texts, values.tolist(), strict=True)
        texts = [text if text.isdecimal() and not release else spelled(x) for text, x in pairs]
    order = sorted(zip(values if numeric.all() else 0 * numeric, texts, strict=True))
    codes = {name: code for code, name in enumerate(dict.fromkeys(name for _, name in order))}
    names, classes = tuple(codes), np.array([codes[text] for text in texts], np.int64)[which]
    many = f"{path} has {len(names):,} different labels in {count:,} samples, such as {odd}"
    if not 2 <= len(names) <= MAX_CLASSES:
        raise UserError(f"{many}, so they are not classes. {_OTHER_COLUMN}.")
    if unseen := np.setdiff1d(classes, classes[:count]).tolist():
        advice = ", or set dataset.task=regression" if numeric.all() else ""
        name = quoted(names[unseen[0]])
        raise UserError(f"The test label {name} is not among those of {path}. Correct it{advice}.")
    if asks:
        for question in _questions(names, classes[:count], values[which], odd):
            raise UserError(f"{path} {question}, or keep these with dataset.task=classification.")
    return classes, names


def _spellings(labels: Sequence[Cells], release: int | None) -> tuple[Any, list[str], Any, str]:
    """Each row's place among the different labels, their texts, their values, and their unit."""
    which, texts, found, by_value = [], list[str](), [], dict[Any, str]()
    for cells in labels:
        codes, distinct, (*levels, _) = cells.levels
        which.append(codes + len(texts))
        if release == 1:
            levels = [level.replace(",", ".") for level in levels]
        has_commas = cells.has_text and cells.decimal == "comma" and release != 1
        marks = ("comma", "point") if has_commas else ("point", "comma")
        values, units = numbers(levels, marks[0])
        others = np.flatnonzero(np.isnan(values))  # may have the other mark
        values[others], units[others] = numbers([levels[i] for i in others], marks[1])
        found.append((values, units))
        for cell in distinct:  # a value that never was text takes the training file's name
            name = normalize("NFC", " ".join(cell.split())) if isinstance(cell, str) else None
            texts.append(name or by_value.get(cell) or spelled(cell))
        pairs = zip(texts, values.tolist(), strict=False)
        by_value = by_value or {TRUTHS.get(text.lower(), value): text for text, value in pairs}
    values, units = map(np.concatenate, zip(*found, strict=True))
    return np.concatenate(which), texts, in_unit(values, units, unit := usual_unit(units)), unit


def _questions(
    names: Sequence[str], classes: np.ndarray, values: np.ndarray, odd: str
) -> Iterator[str]:
    """Why these may be no classes, with the way out."""
    counts, distinct = np.bincount(classes), np.unique(values)
    # Numbered classes count up from 0 or 1 without gaps, and many of them are about as large.
    numbered = distinct[0] in (0, 1) and distinct[-1] - distinct[0] == len(distinct) - 1
    uneven = len(distinct) > 10 and counts.max() > 3 * counts.min()
    unusual = not numbered or uneven or len(distinct) > min(20, len(classes) / 3)
    if np.isfinite(distinct).all() and ((unusual and len(distinct) >= 5) or (distinct % 1).any()):
        yield (
            f"has {len(names):,} {'' if (values % 1).any() else 'whole '}numbers from {names[0]} "
            f"to {names[-1]} as labels, which may be quantities or classes. Set "
            "dataset.task=regression"
        )
    elif 0.5 < np.isfinite(values).mean() < 1:
        yield (
            f"has mostly numbers as labels, but {odd} is not. Correct it, list it in "
            "dataset.missing_marks"
        )
    last = names[classes[-1]].strip(" :").lower() if counts[classes[-1]] == 1 else ""
    if last in ("total", "totals", "sum", "mean", "average"):
        yield f"has the class {last!r} only in its last row, like a row of totals. Remove it"
    spelt: dict[str, str] = {}
    for name in names:
        other = spelt.setdefault(tidy(name).casefold(), name)
        if len(name) > 1 and other != name:  # `A` beside `a` is most likely letters
            yield f"has both the classes {quoted(other)} and {quoted(name)}. Spell them alike"
    if len(names) > max(10, len(classes) / 4):
        yield (
            f"has {len(names):,} different labels in {len(classes):,} samples, such as {odd}. Name "
            "another column with dataset.label"
        )
