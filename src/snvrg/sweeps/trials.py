"""How a trial ended, how it ranks, and what is suspect about a winner."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from snvrg.metrics import LOSS, Metric
from snvrg.runs.folder import RunFolder, blew_up
from snvrg.runs.metrics import metrics_of
from snvrg.runs.race import cost_unit, crossing
from snvrg.sweeps.job import JobResult

Point = dict[str, Any]
"""Settings of the optimizer by their short names, such as `lr`, and others by their full ones."""

LEARNT = 0.05
"""The share of its starting value by which the training loss must fall to have learnt anything."""
VAL_LOSS = LOSS.on("val")
_COSTS = ("grad_evals_to_target", "train_seconds_to_target")


@dataclass(frozen=True)
class Trial:
    """`summary` has its last values, its `starting_loss`, and its cost if it reached `stop_at`."""

    point: Point
    status: str
    summary: dict[str, Any]
    blew_up: bool = False
    weights: tuple[str, ...] = ()  # their hash, for each seed
    error: str = ""

    @classmethod
    def over_seeds(cls, point: Point, results: Sequence[JobResult], metric: Metric) -> "Trial":
        """The means. It has finished, or reached a target, only if all its seeds have."""
        for result in results:
            if not result.complete:
                return cls(point, result.status, {}, error=result.error)
        seeds = [_values(result, metric) for result in results]
        shared = (key for key in seeds[0] if all(key in each for each in seeds))
        return cls(
            point,
            "finished",
            {key: statistics.fmean(each[key] for each in seeds) for key in shared},
            any(blew_up(each["starting_loss"], each["train_loss"]) for each in seeds),
            tuple(result.summary["weights_sha256"] for result in results),
        )

    @property
    def start(self) -> float:
        return self.summary.get("starting_loss", math.nan)

    @property
    def loss(self) -> float:
        return self.summary.get("train_loss", math.inf)

    @property
    def cost(self) -> float:
        return next((self.summary[key] for key in _COSTS if key in self.summary), math.inf)

    @property
    def has_learnt(self) -> bool:
        return self.cost < math.inf or self.loss < self.start - LEARNT * abs(self.start)

    def is_clearly_behind(self, best: "Trial") -> bool:
        """In the training loss, by more than the bumps of a plateau."""
        margin = max(0.1 * (best.start - best.loss), LEARNT * abs(best.start))
        return self.loss > best.loss + (min(margin, best.loss) if best.loss > 0 else margin)

    def selected_by(self, metric: Metric) -> tuple[str, float]:
        for key in self.summary.keys() & _COSTS:
            return key.removesuffix("_to_target"), self.cost
        return metric.name, self.summary[metric.name]

    def rank(self, metric: Metric) -> tuple[float, ...]:
        """Lower is better: the cost to reach `stop_at`, then `metric`, then the losses."""
        if self.status not in ("finished", "converged") or metric.name not in self.summary:
            return (math.inf,) * 4
        if self.blew_up:
            return math.inf, math.inf, math.inf, self.loss
        tie = self.summary.get("val_loss", 0) if metric.name.startswith("val_") else 0
        # A mean of equal errors must stay a tie, whatever the order of its sum.
        return self.cost, metric.sign * float(f"{self.summary[metric.name]:.12g}"), tie, self.loss


def _values(result: JobResult, metric: Metric) -> dict[str, float]:
    assert result.folder  # since it is complete
    summary, folder = result.summary, RunFolder(result.folder)
    values = {}
    for key in ("train_loss", "val_loss", metric.name):
        if summary.get(key) is not None and math.isfinite(summary[key]):
            values[key] = summary[key]
    rows = folder.read_rows()
    values["starting_loss"] = rows[0]["train_loss"] if rows else math.nan
    if summary.get("grad_evals_to_target") is not None:
        config, measured = folder.read_config(), metrics_of(folder)
        unit = cost_unit(config)
        costs = [row[unit] for row in rows]
        crossings = (
            crossing(
                costs, [row.get(name) for row in rows], target, measured[name].higher_is_better
            )
            for name, target in config["stop_at"].items()
            if name in measured
        )
        values[f"{unit}_to_target"] = min(summary[unit], *crossings)
    return values


def select(trials: Sequence[Trial], metric: Metric) -> Trial | None:
    finished = (trial for trial in trials if trial.rank(metric)[-1] < math.inf)
    return min(finished, key=lambda trial: trial.rank(metric), default=None)


def fault(winner: Trial, trials: Sequence[Trial]) -> str | None:
    """Why the winner says little about its optimizer, if so."""
    if winner.blew_up:
        return "every trial ended far above its starting loss."
    if not winner.has_learnt and math.isfinite(winner.start):
        return (
            f"the winner has learnt next to nothing: its training loss went from "
            f"{winner.start:.4g} to {winner.loss:.4g}."
        )
    line = _along("lr", winner, trials) if "lr" in winner.point else []
    if _ignores_lr(winner, line):
        sizes = [trial.point["lr"] for trial in line]
        return f"it ignores lr: from {min(sizes):g} to {max(sizes):g}, that made no difference."
    return None


def edges(winner: Trial, trials: Sequence[Trial]) -> dict[str, str]:
    """In words, the settings of which the winner has the least or the greatest value tried."""
    found = {}
    for key, value in winner.point.items():
        tried = [t.point[key] for t in (_along(key, winner, trials) if key == "lr" else trials)]
        if all(type(each) in (int, float) for each in tried) and len(set(tried)) > 1:
            if value == min(tried) != 0:
                found[key] = f"{key}={value} is the smallest tried"
            if value == max(tried):
                found[key] = f"{key}={value} is the largest tried"
    return found


def same_weights(trials: Sequence[Trial]) -> bool:
    """Whether several trials all ended at one point, bit for bit."""
    return len(trials) > 1 and all(t.weights and t.weights == trials[0].weights for t in trials)


def _along(key: str, winner: Trial, trials: Sequence[Trial]) -> list[Trial]:
    return [trial for trial in trials if trial.point | {key: winner.point[key]} == winner.point]


def _ignores_lr(winner: Trial, line: Sequence[Trial]) -> bool:
    """Equal weights show it. Where runs are not repeatable, equal losses far apart have to."""
    sizes = [trial.point["lr"] for trial in line]
    if len(set(sizes)) < 2 or not all(type(each) in (int, float) for each in sizes):
        return False
    if same_weights(line):
        return True
    return max(sizes) > 1e8 * min(sizes) and not any(t.is_clearly_behind(winner) for t in line)
