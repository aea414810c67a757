"""What must hold among a sweep's jobs for their results to be comparable."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass

from snvrg.components import Config
from snvrg.errors import UserError
from snvrg.sweeps.contestant import Contestant
from snvrg.training.methods.weight_decay import Term, is_part_of_the_problem


@dataclass(frozen=True)
class Measuring:
    """How a job's runs would measure their losses.

    Attributes:
        problem: its data, model and loss.
        terms: the weight decays that their losses include.
        batch_sizes: theirs, if the loss depends on the batch.
        samples: the most that are measured of a split, or `None` for all.
    """

    problem: str
    terms: set[Term | None]
    batch_sizes: set[int]
    samples: int | None


def problem_of(config: Config) -> str:
    return json.dumps([config[group] for group in ("dataset", "model", "loss")], default=str)


def check_one_batch_size(sizes: set[int]) -> None:
    if len(sizes) > 1:
        raise UserError(
            "The loss depends on which samples share a batch, so each batch size has another "
            f"objective, and these jobs have batches of {', '.join(map(str, sorted(sizes)))}. "
            "Give all the same optimizer.batch_size, or make the loss a mean over the samples."
        )


def report_one_loss(rivals: Sequence[tuple[Contestant, Measuring]]) -> None:
    """Leave the weight decay out of the training loss, if it is tuned or not the same for all."""
    terms = [(plan.optimizer, term) for plan, measuring in rivals for term in measuring.terms]
    tuned = len(terms) > len(rivals)
    if tuned or not is_part_of_the_problem(terms):
        for plan, measuring in rivals:
            if any(measuring.terms):
                plan.base.append("++optimizer.report_weight_decay=false")


def measure_alike(rivals: Sequence[tuple[Contestant, Measuring]]) -> None:
    """Smaller budgets would measure fewer samples, and their results could not be compared."""
    most = max((measuring.samples for _, measuring in rivals), key=lambda count: count or math.inf)
    for plan, measuring in rivals:
        if measuring.samples != most:
            plan.base.append(f"++measured_samples={most or 'all'}")


def check_equal_trials(plans: Sequence[Contestant], cap: int | None) -> None:
    """Whole grids must be of one size, and none may exceed the cap of those who search."""
    searches = {plan.optimizer: plan.search for plan in plans}
    counts = {name: each.fewest for name, each in searches.items() if each.fewest > 1}
    whole = {count for name, count in counts.items() if not searches[name].is_open}
    capped = cap and any(each.is_open for each in searches.values()) and len(searches) > 1
    if len(whole) > 1 or (capped and max(counts.values(), default=0) > (cap or 0)):
        listed = ", ".join(f"{name} {count}" for name, count in counts.items())
        others = f"; a search has at most {cap}" if capped else ""
        raise UserError(
            f"sweep.grids gives unequal numbers of trials ({listed}{others}). Even them out, or "
            "set sweep.equal_trials=false."
        )
