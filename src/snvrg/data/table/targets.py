"""From labels as the files spell them to classes, or to numbers to predict."""

import unicodedata
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Literal, NamedTuple

import numpy as np

from snvrg.data.table.cells import in_unit, numbers, quoted, spelled, tidy, usual_unit
from snvrg.errors import UserError

MAX_CLASSES = 10_000
Task = Literal["auto", "classification", "regression"]
_OTHER_COLUMN = "If the labels are in another column, name it with dataset.label="


class Targets(NamedTuple):
    """Of all files in a row: classes from 0 if they have `names`, and numbers otherwise."""

    values: np.ndarray
    names: tuple[str, ...] = ()
    warnings: Sequence[str] = ()


def read_targets(
    path: object, labels: Sequence[np.ndarray], marks: Sequence[str | None], task: Task, old: bool
) -> Targets:
    """A class is as it is spelt, but `1`, `+1` and `1.0` are one if all are whole numbers.

    `marks` are the files' decimal marks. An `old` release merged all equal numbers.
    """
    if all(each.dtype.kind in "uif" for each in labels):
        if not np.isfinite(joined := np.concatenate(labels).astype(np.float64)).all():
            raise UserError(f"{path} has a label that is missing or infinite. Remove its sample.")
        if task == "regression" or (task == "auto" and (joined % 1).any()):
            return Targets(joined)
    which, texts, values, unit = _spellings(labels, marks)
    if unit and task != "regression" and (old or len(set(texts[:99])) <= 10):
        values[:] = np.nan  # a few prices or rates are classes
    count, numeric, different = len(labels[0]), np.isfinite(values), len(np.unique(values))
    whole, odd = not (values % 1).any(), quoted(texts[int(numeric.argmin())])
    if task == "regression" and not numeric.all():
        raise UserError(
            f"{path} has the label {odd}, and regression needs numbers. {_OTHER_COLUMN}."
        )
    fractions = {(t, v) for t, v in zip(texts[:99], values, strict=False) if v % 1}
    spelt_apart = len({value for _, value in fractions}) < len(fractions)  # as 1.1 and 1.10 are
    are_codes = spelt_apart and different < 10 and len(set(marks)) == 1 and not old
    are_many = different > min(MAX_CLASSES, max(2, 0.8 * count))
    are_numbers = numeric.all() and (are_many or bool(unit) or not (whole or are_codes))
    if task == "regression" or (task == "auto" and are_numbers):
        note = (
            f"{path} has {different:,} different whole numbers as labels, so this is regression. "
            f"Confirm it with dataset.task=regression. {_OTHER_COLUMN}."
        )
        return Targets(values[which], (), [note] * (whole and task == "auto" and not unit))

    if numeric.all() and (whole or old):
        pairs = zip(texts, values.tolist(), strict=True)
        texts = [text if text.isdecimal() and not old else spelled(value) for text, value in pairs]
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
    doubts = _doubts(path, names, classes[:count], values[which], odd) if task == "auto" else ()
    notes = [f"{path} {doubt}, or confirm it with dataset.task=classification." for doubt in doubts]
    if not notes and len(names) > max(10, count / (4 if task == "auto" else 2)):
        notes.append(f"{many}, and each became a class. {_OTHER_COLUMN}.")
    return Targets(classes, names, notes)


def _spellings(
    labels: Sequence[np.ndarray], marks: Sequence[str | None]
) -> tuple[np.ndarray, list[str], np.ndarray, str]:
    """Each row's place among the different labels, their texts, their values, and their unit."""
    which: list[int] = []
    texts: list[str] = []
    found: list[tuple[np.ndarray, np.ndarray]] = []
    for each, mark in zip(labels, marks, strict=False):
        places: dict[object, int] = {}
        which += [places.setdefault(x, len(texts) + len(places)) for x in each.tolist()]
        own = [" ".join(x.split()) if isinstance(x, str) else spelled(x) for x in places]
        names = [x if x.isascii() else unicodedata.normalize("NFC", x) for x in own]
        if each.dtype.kind in "uif":  # numbers that never were text take the training file's
            earlier = dict(zip(found[0][0].tolist(), texts, strict=True)) if found else {}
            mark, names = "point", [earlier.get(x, n) for x, n in zip(places, names, strict=True)]
        texts += names
        own = [x if x.isascii() else tidy(x) for x in own]
        values, units = numbers(
            own if mark else [x.replace(",", ".") for x in own], mark or "point"
        )
        others = np.isnan(values)  # may have the other mark, which then cannot be for thousands
        other = "point" if mark == "comma" else "comma"
        values[others], units[others] = numbers(list(compress(own, others)), other)
        found.append((values, units))
    values, units = map(np.concatenate, zip(*found, strict=True))
    return np.array(which), texts, in_unit(values, units, unit := usual_unit(units)), unit


def _doubts(
    path: object, names: Sequence[str], classes: np.ndarray, values: np.ndarray, odd: str
) -> Iterator[str]:
    counts, distinct = np.bincount(classes), np.unique(values)
    if np.isfinite(values).all() and _may_be_quantities(distinct, counts):
        yield (
            f"has {len(names):,} {'' if (values % 1).any() else 'whole '}numbers from {names[0]} "
            f"to {names[-1]} as classes. If they are quantities, set dataset.task=regression"
        )
    elif 0.5 < np.isfinite(values).mean() < 1:
        yield f"has mostly numbers as labels, but {odd} is not, and became a class. Correct it"
    last = names[classes[-1]].strip(" :").lower() if counts[classes[-1]] == 1 else ""
    if last in ("total", "totals"):
        raise UserError(f"{path} ends in a row of totals. Remove it, or set dataset.task.")
    if last in ("sum", "mean", "average"):
        yield f"has the class {last!r} only in its last row. If that is no sample, remove it"
    spelt = {name.casefold(): name for name in names}  # `A` beside `a` is most likely letters
    for name in [n for n in names if len(n) > 1 and spelt[n.casefold()] != n][:1]:
        yield f"has both the classes {quoted(name)} and {quoted(spelt[name.casefold()])}. Mend it"


def _may_be_quantities(values: np.ndarray, counts: np.ndarray) -> bool:
    """Numbered classes count up from 0 or 1 without gaps, and many of them are about as large."""
    numbered = values[0] in (0, 1) and values[-1] - values[0] == len(values) - 1
    uneven = len(values) > 10 and counts.max() > 3 * counts.min()
    unusual = not numbered or uneven or len(values) > min(20, counts.sum() / 3)
    return bool((values % 1).any()) or (len(values) >= 5 and unusual)
