"""Whether a table's numbers have a decimal point or a decimal comma."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from itertools import chain, islice
from statistics import mode
from typing import Any

from snvrg.data.table.cells import NUMBER, is_number, tidy
from snvrg.data.table.schema import Schema

_VOTES = 1000

Columns = Mapping[str, Sequence[Any]]


def decimal_mark(columns: Columns, schema: Schema) -> str | None:
    """The mark of most numbers that can be read in only one way, if there are any."""
    for voters in _voters(columns, schema):
        readings = ([mark for mark in NUMBER if NUMBER[mark].fullmatch(x)] for x in voters)
        votes = list(islice((marks[0] for marks in readings if len(marks) == 1), _VOTES))
        if votes:
            return mode(votes)
    return None


def marked_numbers(columns: Columns, schema: Schema) -> list[str]:
    """Those with a point or a comma that had a vote."""
    return list(chain.from_iterable(_voters(columns, schema)))


def has_many_fractions(cells: Iterable[Any]) -> bool:
    """Too many for them to be the codes of classes."""
    return len({cell for cell in cells if not str(cell).lstrip("+-").isdigit()}) > 20


def _voters(columns: Columns, schema: Schema) -> Iterator[Iterator[str]]:
    """The features' numbers, and then the label's. Codes such as 1.1 have no say on features."""
    numeric = {name: cells for name, cells in columns.items() if name not in schema.categories}
    label = numeric.pop(schema.label, ())
    features = [numeric[name] for name in schema.columns if name in numeric]
    yield _marked(features, schema.gaps)
    if has_many_fractions(label) or not any(_marked(features, schema.gaps)):
        yield _marked([label], schema.gaps)


def _marked(columns: Iterable[Sequence[Any]], gaps: Set[str]) -> Iterator[str]:
    """The different numbers with a point or a comma, but not in columns that seem categories."""
    for column in columns:
        texts = [cell for cell in dict.fromkeys(column) if isinstance(cell, str)]
        marked = [text for text in texts if "," in text or "." in text]
        if not marked:
            continue
        first = [tidy(text) for text in texts[:_VOTES]]
        words = sum(not (cell in gaps or is_number(cell)) for cell in first)
        if not words or len(first) - words > max(10, words):
            yield from filter(is_number, map(tidy, marked))
