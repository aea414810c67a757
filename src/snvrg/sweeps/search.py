"""The search for a step size and a batch size: which trials come next, given those so far."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from snvrg.sweeps.trials import Trial

Point = dict[str, Any]


class Place(NamedTuple):
    """A trial, by its numbers: in the user's grid, on the ladder of batches, and on that of lr."""

    given: int
    batch: int
    lr: int


def step_size(rung: int) -> float:
    """…, 0.1, 0.3, 1, 3, 10, …"""
    return float(f"{3 if rung % 2 else 1}e{rung // 2}")


def usual_cost(size: int) -> int:
    """Of a step, where the search starts: the power of 2 nearest to √n/3.5, so 64 for 50,000."""
    return max(4, 2 ** round(math.log2(math.sqrt(size) / 3.5)))


@dataclass
class Search:
    """All `given` points are tried. From the best one, the open settings are searched for.

    A line is the trials that differ in the step size alone. It grows until its best has a worse
    neighbour on each side. Then the batches next to the winner's get lines of their own.

    Attributes:
        batches: for each given point, the settings at each rung that fits. Rung 0 comes first.
        lr: the first step size, or `None` if it is not searched for.
        most: the cap on trials. The given points run in any case.
    """

    given: Sequence[Point]
    batches: Sequence[Mapping[int, Point]]
    lr: float | None
    most: int
    metric: str
    trials: dict[Place, Trial] = field(default_factory=dict)

    @property
    def is_open(self) -> bool:
        return self.lr is not None or any(len(ladder) > 1 for ladder in self.batches)

    @property
    def most_left(self) -> int:
        return max(self.most if self.is_open else 0, len(self.given)) - len(self.trials)

    def point(self, place: Place) -> Point:
        lr = {} if self.lr is None else {"lr": step_size(place.lr)}
        return {**lr, **self.batches[place.given][place.batch], **self.given[place.given]}

    def next_places(self) -> list[Place]:
        """As many as may run side by side. None, once it has ended."""
        left = self.most - len(self.trials)
        if not self.trials:
            start = 0 if self.lr is None else round(2 * math.log10(self.lr))
            places = [Place(given, 0, start) for given in range(len(self.given))]
            around = [each for place in places for each in self._beside(place)]
            return places + (around if len(places + around) <= left else [])
        winner = min(self.trials, key=self._rank)
        if urgent := self._beside(winner):
            return urgent[: max(0, left)]
        # Others may become the winner, whose neighbours then need trials too.
        reserve = 0 if self.lr is None else 2
        chosen: list[Place] = []
        for places in self._explorations(winner):
            if len(chosen) + len(places) + reserve <= left:
                chosen += places
        return chosen

    def _rank(self, place: Place) -> tuple[Any, ...]:
        """Among trials that all diverged, the smallest step size is the most promising."""
        rank = self.trials[place].rank(self.metric)
        return (rank, 0) if math.isfinite(rank[1]) else (rank[:2] * 2, place.lr)

    def _beside(self, place: Place) -> list[Place]:
        """Its untried neighbours in the step size."""
        near = [] if self.lr is None else [place._replace(lr=place.lr + d) for d in (-1, 1)]
        return [each for each in near if each not in self.trials]

    def _in_the_grid(self, place: Place) -> list[Place]:
        """It and its neighbours among the given points, as far as they are untried."""
        near = range(max(0, place.given - 1), min(len(self.given), place.given + 2))
        places = (place._replace(given=n) for n in near if place.batch in self.batches[n])
        return [each for each in places if each not in self.trials]

    def _explorations(self, winner: Place) -> Iterator[list[Place]]:
        lines: dict[tuple[int, int], Place] = {}
        for place in sorted(self.trials, key=self._rank):
            lines.setdefault(place[:2], place)
        if self.lr is None:
            yield self._in_the_grid(winner)
        for step in (-1, 1):
            place = winner._replace(batch=winner.batch + step)
            if place.batch in self.batches[place.given] and place[:2] not in lines:
                # A larger batch usually bears a larger step.
                pair = [place, place._replace(lr=place.lr + step)]
                yield self._in_the_grid(place) if self.lr is None else pair
        for best in lines.values():
            yield self._beside(best)
