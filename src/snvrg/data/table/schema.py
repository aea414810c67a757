"""What the training file has settled about its columns. Any other table is read by that."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from snvrg.data.description import Description
from snvrg.data.table.cells import MISSING, TRUTHS, Cells, is_number, numbers, plainly, quoted
from snvrg.errors import UserError


@dataclass(frozen=True)
class Schema:
    """A run stores it in its `Description`.

    Attributes:
        columns: the features. `titles` has all columns, in the file's order.
        header: whether those are names. Otherwise they count from 1.
        delimiter, decimal: a text file's, and its mark if any number had one.
        categories, units: of the features that have any.
        marks: further spellings of a missing value.
        undeclared: the features whose type the user left to the reader.
        group_by, order_by: the columns that decide the splits, and are no features.
        predicts: whether the table at hand needs only its features. It is not stored.
    """

    columns: Sequence[str]
    titles: Sequence[str]
    label: str = ""
    header: bool = True
    delimiter: str = ""
    decimal: str | None = None
    categories: dict[str, list[str]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    marks: Sequence[str] = ()
    undeclared: Sequence[str] = ()
    group_by: str = ""
    order_by: str = ""
    predicts: bool = False

    @classmethod
    def of(cls, description: Description) -> "Schema":
        """An array's features are like the columns of a file without a header."""
        numbered = [str(n + 1) for n in range(description.input_shape[0])]
        columns = description.columns or numbered
        stored: Any = description.schema or {"titles": columns, "header": bool(description.columns)}
        return cls(columns, categories=description.categories, predicts=True, **stored)

    def stored(self) -> dict[str, Any]:
        """As fields of `Description`."""
        rest = {each.name: getattr(self, each.name) for each in fields(self)}
        del rest["categories"], rest["predicts"]
        categories = {name: each for name, each in self.categories.items() if name != self.label}
        return {"columns": rest.pop("columns"), "categories": categories, "schema": rest}

    @property
    def wanted(self) -> list[str]:
        if self.predicts:
            return [*self.columns]
        keys = dict.fromkeys(name for name in (self.group_by, self.order_by) if name)
        return [*self.columns, *keys, self.label]

    @property
    def gaps(self) -> frozenset[str]:
        return MISSING.union(self.marks)

    @cached_property
    def known_texts(self) -> frozenset[str]:
        """The words that a sample may have: categories, and marks for a missing value."""
        return (MISSING - {""}).union(*self.categories.values())

    @cached_property
    def names(self) -> frozenset[str]:
        """The features' names without their case, if they have any."""
        return frozenset(name.casefold() for name in self.columns if self.header)

    def is_named_in(self, row: Iterable[str]) -> bool:
        return self.header and self.names <= {cell.casefold() for cell in row}

    def count_values(self, row: Iterable[str]) -> int:
        """The cells that a sample could have."""
        return sum(x in self.known_texts or is_number(x) or x.lower() in TRUTHS for x in row)

    def by_order(self, source: object, widths: Iterable[int]) -> dict[str, int]:
        """The wanted columns' places in a table without names, which has one of these widths."""
        wanted, titles = set(self.wanted), self.titles
        layouts = [titles]
        # With one unused column, a table that is one short may lack either that or the label.
        if not (self.header and len(titles) == len(self.columns) + 2):
            layouts.append([name for name in titles if name != self.label or name in wanted])
        layouts.append([name for name in titles if name in wanted])
        known = {len(each): {n: i for i, n in enumerate(each) if n in wanted} for each in layouts}
        found = [known[width] for width in widths if width in known]
        if not found or found[0] != found[-1]:
            raise UserError(
                f"{source} has no names for its columns, and their number does not tell which is "
                f"which. Give exactly these, in order: {', '.join(layouts[-1][:20])}."
            )
        return found[0]

    def by_name(self, source: object, names: Sequence[str]) -> dict[str, int]:
        """The same for a table with names, or with the numbers that pandas gives for names."""
        wanted = self.wanted
        named = [place for place, name in enumerate(names) if name]
        digits = [int(name) for name in names if name.isdecimal()]
        found: dict[str, int] = {}
        for reading in [names] if self.header else self._as_positions(names, digits):
            found = _places(source, reading, wanted)
            if len(found) == len(wanted):
                return found
        lacking = [name for name in wanted if name not in found]

        others = {names[place] for place in named}.difference(self.titles)
        if self.header and lacking == [self.label] and len(others) == 1:
            return found | {self.label: names.index(others.pop())}  # it has another name here
        are_pandas_numbers = digits == list(range(len(named)))
        are_pandas_numbers &= "0" not in (*self.titles, self.label)
        are_new_names = not self.header and not digits
        if are_pandas_numbers or (are_new_names and len(named) == len(wanted)):
            return {name: named[i] for name, i in self.by_order(source, [len(named)]).items()}
        if are_new_names:
            raise UserError(f"{source} must have only the features, as training had no names.")
        raise UserError(f"{source} lacks the column {lacking[0]!r}, which training has.")

    def _as_positions(self, names: Sequence[str], digits: list[int]) -> Iterator[Sequence[str]]:
        """Numbers may count the columns from 0, as pandas does, or from 1, as our messages do."""
        for first in (0, 1):
            if all(first <= n < first + len(self.titles) for n in digits):
                yield [str(int(name) + 1 - first) if name.isdecimal() else name for name in names]

    def codes(self, source: object, name: str, cells: Cells) -> np.ndarray:
        """Each row's category, −1 for a new one, or NaN. A typed number goes by its value."""
        categories = self.categories[name]
        known = {category: code for code, category in enumerate(categories)}
        known = {plainly(category): code for category, code in known.items()} | known
        codes, distinct, levels = cells.levels
        found = [known.get(x, known.get(plainly(x), -1)) for x in levels]
        equal = defaultdict(list)
        typed = [place for place, cell in enumerate(distinct) if isinstance(cell, int | float)]
        pointed = [category.replace(",", ".") for category in categories] if typed else []
        for code, value in enumerate(numbers(pointed, "point")[0]):
            equal[TRUTHS.get(categories[code].lower(), value)].append(code)
        for place in typed:
            cell = distinct[place]
            same = equal[cell]
            if len(same) == 1:
                found[place] = same[0]
            elif same and abs(cell) < 2**53:
                either = " or ".join(quoted(categories[code]) for code in same)
                raise UserError(f"{source} has {cell} for {name!r}: {either}? Give it as text.")
        return np.where(cells.missing, np.nan, np.array(found, np.float64)[codes])


def _places(source: object, names: Sequence[str], wanted: Sequence[str]) -> dict[str, int]:
    """A name's case does not matter, unless that is all that tells two apart."""
    exact, folded = defaultdict(list), defaultdict(list)
    for place, name in enumerate(names):
        exact[name].append(place)
        folded[name.casefold()].append(place)
    alike = Counter(name.casefold() for name in wanted)
    found = {}
    for name in wanted:
        places = exact[name]
        if not places and alike[name.casefold()] == 1:
            places = folded[name.casefold()]
        if len(places) > 1:
            raise UserError(f"{source} has two columns named {name!r}. Rename one.")
        if places:
            found[name] = places[0]
    return found
