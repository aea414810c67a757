"""What this process's samplers have drawn. An optimizer cannot see its sampler."""

from dataclasses import dataclass

from snvrg.optim.ranks import ranks
from snvrg.optim.schedule import Schedule


@dataclass
class Iteration:
    """One iteration over a sampler: the step of its first batch, and how many it has yielded."""

    schedule: Schedule
    first: int
    drawn: int = 0


count = 0
"""The batches drawn so far, by iteration or by their step."""
latest: Iteration | None = None
"""The iteration that the last of them came from, if it came from one."""


def note_drawn() -> None:
    global count, latest
    count += 1
    latest = None


def note_yielded(iteration: Iteration) -> None:
    global latest
    latest = iteration
    iteration.drawn += 1


def serves(drawn: int, due: int) -> bool:
    """Whether so many samples are the batch that is due, or one rank's share of it."""
    return drawn in (due, due // ranks(), -(-due // ranks()))


def other_schedule(drawn: Schedule, due: Schedule, step: int) -> ValueError:
    return ValueError(
        f"The sampler follows {drawn}, and the optimizer {due}. At step {step} they have batches "
        f"of {drawn.batch_size(step)} and {due.batch_size(step)}. Give both the same schedule."
    )
