"""The settings along which a study is swept. Runs compete only at the same value of each."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from snvrg.analysis.labels import Settings, differing
from snvrg.analysis.problem import RunResult, Selection
from snvrg.training.budget import UNITS

BATCH = "optimizer.batch_size"


def model_sizes(objectives: Sequence[Settings]) -> list[str]:
    """The model's settings that are numbers, and differ among these objectives."""

    def is_a_size(value: Any) -> bool:
        numbers = value if isinstance(value, list) else [value]
        return all(type(each) in (int, float) for each in numbers)

    of_the_model = [key for key in differing(objectives) if key.startswith("model.")]
    return [key for key in of_the_model if all(is_a_size(each.get(key)) for each in objectives)]


def positions(runs: Sequence[RunResult], selections: Sequence[Selection]) -> list[Settings]:
    """For each run of one objective, its budget and its fixed batch size, if those are swept.

    A setting is swept if some optimizer was given several values of it. If each has but one, they
    are rivals, as they are at the batch sizes that their tunings chose.
    """
    budgets: list[Settings] = [{unit: run.config.get(unit) for unit in UNITS} for run in runs]
    units = [unit for unit in UNITS if _is_swept(runs, [each[unit] for each in budgets])]
    found: list[Settings] = [
        {unit: each[unit] for unit in units if each[unit] is not None} for each in budgets
    ]

    fixed = [run for run in runs if _has_a_fixed_batch(run, selections)]
    if _is_swept(fixed, [run.config[BATCH] for run in fixed]):
        # A trial goes with the winners in its folder that have its batch size.
        places = {(run.path.parent, run.config[BATCH]) for run in fixed}
        for run, position in zip(runs, found, strict=True):
            if (run.path.parent, run.config.get(BATCH)) in places:
                position[BATCH] = run.config[BATCH]
    return found


def in_order(axes: Settings) -> list[tuple[str, bool, Any]]:
    """A key that sorts siblings by their values. A batch size may be a word."""
    return [
        (key, isinstance(value, str), value if isinstance(value, list) else [value])
        for key, value in axes.items()
    ]


def _is_swept(runs: Sequence[RunResult], values: Sequence[Any]) -> bool:
    by_optimizer = defaultdict(set)
    for run, value in zip(runs, values, strict=True):
        by_optimizer[run.optimizer].add(value)
    return any(len(own) > 1 for own in by_optimizer.values())


def _has_a_fixed_batch(run: RunResult, selections: Sequence[Selection]) -> bool:
    """Only tuning.json says so of a winner. Of a trial it is not known."""
    if run.config.get(BATCH) is None:
        return False
    if run.config.get("sweep.stage") is None:
        return True
    winners = [each["winner"] for each in selections if run.path in each["paths"]]
    return any("batch_size" not in winner for winner in winners)
