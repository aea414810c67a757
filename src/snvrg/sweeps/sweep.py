"""A sweep's stages: its jobs, or its trials and then its winners on fresh seeds."""

import json
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from snvrg.runs.folder import SELECTION_FILE, locked, write_atomically
from snvrg.sweeps.job import JobResult, forget_signals
from snvrg.sweeps.planning import Compose, Job, Plan, Planner, overrides_of, title_of
from snvrg.sweeps.progress import Progress
from snvrg.sweeps.trials import Trial, edges, select
from snvrg.sweeps.tuning import Tuning
from snvrg.training.processes import cluster


class Sweep:
    """`launch` yields its jobs' results in order, and never raises for one that fails.

    `compose` gives a job's settings, and `command` the command that runs it without the sweep.
    """

    def __init__(
        self,
        folder: Path,
        tuning: Tuning,
        launch: Callable[[list[Job]], Iterable[JobResult]],
        compose: Compose,
        command: Callable[[Job], str] | None = None,
    ) -> None:
        self.folder, self._tuning, self._launcher = folder, tuning, launch
        self._planner, self._command = Planner(tuning, compose), command
        self.results: list[tuple[Job, JobResult]] = []
        self.selections: list[dict[str, Any]] = []
        forget_signals()

    def run(self, jobs: list[Job]) -> None:
        if problems := [each for each in self._tuning.problems.values() if each]:
            jobs = [[*problem, *job] for problem in problems for job in jobs]
        if self._tuning.tunes:
            self.tune(jobs)
        else:
            with self._claiming_folder():
                for job, result in zip(jobs, self._launcher(jobs), strict=True):
                    self.results.append((job, result))

    @property
    def counts(self) -> Counter[str]:
        return Counter(result.status for _, result in self.results)

    @property
    def was_cut_short(self) -> bool:
        return any(result.signal or result.status == "interrupted" for _, result in self.results)

    def tune(self, jobs: list[Job], lines: bool = True) -> None:
        """Search for each job's settings, then repeat the winners on fresh seeds."""
        plans = self._planner.plans(jobs)
        with (
            self._claiming_folder(),
            closing(Progress(self._runs_left(plans, plans), lines)) as self._progress,
        ):
            for note in self._planner.notes:
                if note.startswith("Warning"):
                    print(note, file=sys.stderr)
                else:
                    self._progress.say(note)
            while searching := [plan for plan in plans if plan.search.next_places()]:
                self._progress.expect(self._runs_left(plans, searching))
                self._round(searching)
                if self.was_cut_short:
                    return
            self._progress.expect(self._runs_left(plans, []))
            self._repeat_winners(plans)

    @contextmanager
    def _claiming_folder(self) -> Iterator[None]:
        """Ranks and nodes that were launched together all run the sweep. The first one claims."""
        if cluster.rank() or cluster.node_to_launch():
            yield
            return
        with locked(lock := self.folder / ".sweep.lock", "running a sweep"):
            try:
                yield
            finally:
                with suppress(OSError):
                    lock.unlink()

    def _runs_left(self, plans: Sequence[Plan], searching: Sequence[Plan]) -> int:
        trials = (plan.search.most_left * len(plan.seeds or [0]) for plan in searching)
        return sum(trials) + len(plans) * len(self._tuning.seeds)

    def _round(self, plans: Sequence[Plan]) -> None:
        wanted = [(plan, place) for plan in plans for place in plan.search.next_places()]
        runs = [
            (
                plan,
                [*overrides_of(plan.search.point(place)), *seed],
                ["++sweep.stage=tuning", *plan.of_trials],
            )
            for plan, place in wanted
            for seed in [[f"seed={seed}"] for seed in plan.seeds] or [[]]
        ]
        results = iter(self._launch(runs))
        for plan, place in () if self.was_cut_short else wanted:
            own = [next(results) for _ in plan.seeds or [0]]
            plan.search.trials[place] = Trial.over_seeds(plan.search.point(place), own)

    def _repeat_winners(self, plans: Sequence[Plan]) -> None:
        runs, seeds = [], self._tuning.seeds
        for plan in plans:
            trials, metric = list(plan.search.trials.values()), plan.search.metric
            if (winner := select(trials, metric)) is None:
                print(f"Warning: {plan.title}: no trial finished.", file=sys.stderr)
                continue
            chosen = overrides_of(winner.point)
            runs += [(plan, [*chosen, f"seed={seed}"], ["++sweep.stage=final"]) for seed in seeds]
            shown = "grad_evals" if winner.summary.get("grad_evals_to_target") else metric
            self.selections.append(
                {
                    "job": plan.title,
                    "trials": len(trials),
                    "winner": winner.point,
                    "selected_by": shown,
                    "value": winner.summary[shown],
                    "warning": edges(winner, trials),
                    "command": self._command and self._command([*plan.base, *chosen]),
                }
            )
        self._write_selections()
        folders = iter([result.folder and result.folder.name for result in self._launch(runs)])
        for selection in () if self.was_cut_short else self.selections:
            selection["runs"] = [next(folders) for _ in seeds]
        self._write_selections()

    def _write_selections(self) -> None:
        write_atomically(self.folder / SELECTION_FILE, json.dumps(self.selections, indent=2) + "\n")

    def _launch(self, runs: Sequence[tuple[Plan, Job, Job]]) -> list[JobResult]:
        """Each run's plan, the overrides that are its own, and those of its stage."""
        jobs, results = [[*plan.base, *own, *stage] for plan, own, stage in runs], []
        for (plan, own, _), job, result in zip(runs, jobs, self._launcher(jobs), strict=True):
            results.append(result)
            self.results.append((job, result))
            if result.status != "not started":
                words = f"{plan.title} {title_of(own)}".replace("optimizer.", "")
                self._progress.ended(
                    words.replace("optimizer=", "").strip(), result, plan.search.metric
                )
        return results
