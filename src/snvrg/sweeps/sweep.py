"""A sweep's stages: its jobs, or its trials and then its winners on fresh seeds."""

import json
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from snvrg.components import Config, Objects, Target
from snvrg.data.dataset import Source
from snvrg.runs.identity import is_incidental, key_of
from snvrg.sweeps.job import JobResult, forget_signals
from snvrg.sweeps.tuning import Trial, Tuning, describe, edges, select, write_selection
from snvrg.training.methods.base import Recipe

Job = list[str]
"""A job's overrides."""


class Sweep:
    """`launch` runs jobs, and never raises for one that fails. `compose` gives a job's settings."""

    def __init__(
        self,
        folder: Path,
        tuning: Tuning,
        launch: Callable[[list[Job]], list[JobResult]],
        compose: Callable[[Job], tuple[Config, Objects]],
    ) -> None:
        self.folder, self._tuning, self._launcher, self._compose = folder, tuning, launch, compose
        self.results: list[tuple[Job, JobResult]] = []
        self.selections: list[dict[str, Any]] = []
        forget_signals()

    def run(self, jobs: list[Job]) -> None:
        if self._tuning.grids:
            self.tune(jobs)
        else:
            self._launch(jobs)

    @property
    def counts(self) -> Counter[str]:
        return Counter(result.status for _, result in self.results)

    @property
    def was_cut_short(self) -> bool:
        return any(result.signal or result.status == "interrupted" for _, result in self.results)

    def _launch(self, jobs: list[Job]) -> list[JobResult]:
        results = self._launcher(jobs)
        self.results += zip(jobs, results, strict=True)
        return results

    def tune(self, bases: list[Job]) -> None:
        """Try each optimizer's grid on one seed, then repeat the winners on fresh ones."""
        plans = [self._plan(base) for base in bases]
        jobs = [
            [*base, *_overrides(point), "++sweep.stage=tuning", *quicker]
            for base, points, _, quicker in plans
            for point in points
        ]
        results = iter(self._launch(jobs))
        if self.was_cut_short:
            return
        finals = []
        for base, points, metric, _ in plans:
            outcomes = [next(results) for _ in points]
            trials = [Trial(p, r.status, r.summary) for p, r in zip(points, outcomes, strict=True)]
            if metric == "val_error" and any(
                "val_loss" in t.summary and metric not in t.summary for t in trials
            ):
                metric = "val_loss"
            title = title_of(base)
            winner = select(trials, metric)
            if winner is None:
                print(
                    f"Warning: {title}: no trial finished, so there is no winner.", file=sys.stderr
                )
                continue
            print(f"Winner for {title}: {title_of(_overrides(winner.point))}")
            if warning := edges(winner, trials):
                print(f"Warning: {title}: {warning}", file=sys.stderr)
            self.selections.append(describe(title, winner, trials, metric))
            chosen = [*base, *_overrides(winner.point), "++sweep.stage=final"]
            finals += [[*chosen, f"seed={seed}"] for seed in self._tuning.seeds]
        write_selection(self.folder, self.selections)
        if finals:
            self._launch(finals)

    def _plan(self, base: Job) -> tuple[Job, list[dict[str, Any]], str, Job]:
        """The job with validation data held out, its trials, their metric, and what they skip."""
        (config, objects), tuning = self._compose(base), self._tuning
        if not Target.of("optimizer", config, objects).is_a(Recipe):
            tuning = tuning.with_grid_for(config["optimizer"])
        fixed = {key_of(override).removeprefix("optimizer.") for override in base}
        points = tuning.points(config["optimizer"]["name"], config["seed"], fixed)
        # Trials are ranked by their last row, unless something watches the others.
        watched = config["stop_at"] or config["trainer"].get("callbacks")
        quicker = ["check=false", *([] if watched else ["log_every=1e18"])]
        ours = Target.of("dataset", config, objects).is_a(Source)
        held_out, metric = (
            config["dataset"].get("val_fraction", None if ours else 0),
            tuning.select_by,
        )
        if metric.startswith("val_") and held_out is None:
            metric = "train_loss"
        elif metric.startswith("val_") and not held_out:
            base = [*base, "++dataset.val_fraction=0.1"]
        return base, points, metric, quicker


def title_of(job: Job) -> str:
    return " ".join(each.lstrip("+") for each in job if not is_incidental(each))


def _overrides(point: dict[str, Any]) -> Job:
    texts = {key: json.dumps(value, separators=(",", ":")) for key, value in point.items()}
    return [f"++optimizer.{key}={text}" for key, text in texts.items()]
