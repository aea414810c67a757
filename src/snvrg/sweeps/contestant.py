"""One optimizer's way through a tuning sweep: its searches, and what runs on the fresh seeds."""

import math
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from snvrg.sweeps.search import Retuning, Search
from snvrg.sweeps.trials import Point, Trial, edges, fault

Job = list[str]
"""A job's overrides."""

GOLDEN = (math.sqrt(5) - 1) / 2
USUAL_RETUNING = 5
"""About so many trials, for the progress bar."""


@dataclass
class Contestant:
    """A search picks its winner with some luck, which fresh seeds of that winner would not show.

    So for each fresh seed the tuning is repeated, near the first search's winner, on a seed and a
    ladder of its own. Only then is it by chance alone that two equal optimizers differ.

    Attributes:
        title: what tells it from the sweep's other jobs.
        base: the overrides that its trials and its final runs share. `of_trials` has the trials'.
        seed: the job's, which the first search uses unless there are `trial_seeds`.
        repeats: whether the tuning is repeated.
        of_runs: what its runs get, and the printed command only if it `depends_on_threads`.
        loss: what the summaries of its runs must say of their loss.
    """

    title: str
    optimizer: str
    base: Job
    of_trials: Job
    search: Search
    seed: int
    trial_seeds: Sequence[int]
    fresh_seeds: Sequence[int]
    repeats: bool
    of_runs: Job = field(default_factory=list)
    depends_on_threads: bool = False
    shares_the_machine: bool = False
    is_timed: bool = False
    loss: dict[str, Any] = field(default_factory=dict)
    retunings: dict[int, Retuning] = field(default_factory=dict)

    def open_searches(self) -> list[tuple[Search, Sequence[int]]]:
        """Those that want more trials, with their seeds. None, once the tuning has ended."""
        if self.search.next_places():
            return [(self.search, self.trial_seeds)]
        if self.repeats and self.search.winner and not self.retunings:
            self.retunings = {
                seed: Retuning.after(self.search, self._offset(number))
                for number, seed in enumerate(self.fresh_seeds)
            }
        return [
            (search, self._tuning_seeds(seed))
            for seed, search in self.retunings.items()
            if search.next_places()
        ]

    @property
    def runs_left(self) -> int:
        """An estimate."""
        trials = self.search.most_left if self.search.next_places() else 0
        if self.repeats and not self.retunings:
            trials += min(USUAL_RETUNING, self.search.most) * len(self.fresh_seeds)
        for search in self.retunings.values():
            trials += len(search.next_places())
        return trials * len(self.trial_seeds or [0]) + len(self.fresh_seeds)

    def choices(self) -> dict[int, Point]:
        """For each fresh seed, the settings to run. None, if no trial has finished."""
        found = {seed: self._search_for(seed).winner for seed in self.fresh_seeds}
        return {seed: winner.point for seed, winner in found.items() if winner}

    def record(self) -> dict[str, Any]:
        """Its entry in tuning.json, whose `winner` is that of the most typical tuning, if any."""
        trials = [
            t for each in (self.search, *self.retunings.values()) for t in each.trials.values()
        ]
        failed = [trial for trial in trials if trial.status == "failed"]
        entry = {
            "job": self.title,
            "optimizer": self.optimizer,
            "seeds": list(self.fresh_seeds),
            "trials": len(trials),
            "failed_trials": [{"point": trial.point, "error": trial.error} for trial in failed],
        }
        typical = min(map(self._search_for, self.fresh_seeds or [0]), key=self._distance)
        if typical.winner and self.search.winner:
            return entry | self._about_the_winner(typical, typical.winner, self.search.winner)
        errors = Counter(trial.error for trial in failed).most_common(1)
        reason = f"no trial finished: {errors[0][0]}" if errors else "no trial finished."
        return entry | {"winner": {}, "warning": reason}

    def _about_the_winner(self, typical: Search, winner: Trial, first: Trial) -> dict[str, Any]:
        own, earlier = list(typical.trials.values()), list(self.search.trials.values())
        found = fault(winner, own) or (fault(first, earlier) if first.has_learnt else None)
        at_edges = edges(winner, own + earlier)
        edge = f"the winner is on the edge of the grid: {', '.join(at_edges.values())}."
        batch = at_edges.get("batch_size") or at_edges.get("inner_batch_size")
        selected_by, value = winner.selected_by(typical.metric)
        return {
            "winner": winner.point,
            "metric": typical.metric.name,
            "selected_by": selected_by,
            "value": value,
            "warning": found or (edge if at_edges else None),
            "fault": found,
            "batch_edge": batch and f"the winner's {batch}",
            "tunings": [
                {"seed": seed, "trials": len(self.retunings[seed].trials), "winner": point}
                for seed, point in self.choices().items()
                if self.retunings
            ],
        }

    def _search_for(self, seed: int) -> Search:
        again = self.retunings.get(seed)
        return again if again and again.winner else self.search

    def _distance(self, search: Search) -> tuple[int, float]:
        """From the other tunings' winners: in the other settings, and then in the step size."""
        own: Trial | None = search.winner
        others = list(self.choices().values()) if own and self.retunings else []
        point = own.point if own else {}
        unlike = sum(each | {"lr": 0} != point | {"lr": 0} for each in others)
        return unlike, round(sum(abs(math.log(each["lr"] / point["lr"])) for each in others), 9)

    def _offset(self, number: int) -> float:
        """Within a rung either way. It is each optimizer's own, and repeats spread it evenly."""
        own = zlib.crc32(f"{self.optimizer} {self.seed}".encode()) / 2**32
        return 2 * ((own + number * GOLDEN) % 1) - 1

    def _tuning_seeds(self, fresh_seed: int) -> list[int]:
        """The same for all optimizers, and none of the fresh ones."""
        seeds = [(10_000 * (fresh_seed + 1) + t) % 2**62 for t in self.trial_seeds or [self.seed]]
        while not set(seeds).isdisjoint(self.fresh_seeds):
            seeds = [seed + 1 for seed in seeds]
        return seeds
