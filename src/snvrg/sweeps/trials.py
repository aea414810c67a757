"""How a trial ended, and how it ranks."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from snvrg.runs.folder import RunFolder, blew_up
from snvrg.sweeps.job import RANKED, JobResult


@dataclass(frozen=True)
class Trial:
    point: dict[str, Any]
    status: str
    summary: dict[str, Any]
    blew_up: bool = False

    @classmethod
    def over_seeds(cls, point: dict[str, Any], results: Sequence[JobResult]) -> "Trial":
        """The means. It has finished, or reached a target, only if all its seeds have."""
        for result in results:
            if not result.complete:
                return cls(point, result.status, {})
        means = {
            key: statistics.fmean(result.summary[key] for result in results)
            for key in (*RANKED, "grad_evals", "grad_evals_to_target")
            if all(result.summary.get(key) is not None for result in results)
        }
        starts = (RunFolder(r.folder).starting_loss() if r.folder else math.nan for r in results)
        ends = (result.summary["train_loss"] for result in results)
        return cls(point, "finished", means, any(map(blew_up, starts, ends)))

    def rank(self, metric: str) -> tuple[float, ...]:
        """Lower is better: the cost to reach `stop_at`, then `metric`, then the losses."""
        if self.status not in ("finished", "converged") or self.summary.get(metric) is None:
            return (math.inf,) * 4
        if self.blew_up:
            return math.inf, math.inf, math.inf, self.summary["train_loss"]
        cost, summary = self.summary.get("grad_evals_to_target"), self.summary
        tie = summary.get("val_loss", 0) if metric == "val_error" else 0
        # A mean of equal errors must stay a tie, whatever the order of its sum.
        value = float(f"{summary[metric]:.12g}")
        return math.inf if cost is None else cost, value, tie, summary["train_loss"]


def select(trials: Sequence[Trial], metric: str) -> Trial | None:
    finished = (trial for trial in trials if trial.rank(metric)[-1] < math.inf)
    return min(finished, key=lambda trial: trial.rank(metric), default=None)


def edges(winner: Trial, trials: Sequence[Trial]) -> str | None:
    """A warning if the winner has the least or the greatest value tried of some setting."""
    if winner.blew_up:
        return "every trial ended far above its starting loss."
    found = []
    for key, value in winner.point.items():
        line = [t for t in trials if key != "lr" or t.point | {key: value} == winner.point]
        tried = [trial.point[key] for trial in line]
        if all(type(each) in (int, float) for each in tried) and len(set(tried)) > 1:
            if value == min(tried):
                found.append(f"{key}={value} is the smallest tried")
            if value == max(tried):
                found.append(f"{key}={value} is the largest tried")
    return f"the winner is on the edge of the grid: {', '.join(found)}." if found else None
