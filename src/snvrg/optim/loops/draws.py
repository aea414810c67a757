"""When this process last drew a batch of each size. An optimizer cannot see its sampler."""

import itertools

from snvrg.optim.ranks import ranks
from snvrg.optim.schedule import Schedule

clock = itertools.count()
last_drawn: dict[int, int] = {}
last_iterated: list[tuple[int, Schedule]] = []


def note_drawn(size: int) -> None:
    last_drawn[size] = next(clock)


def note_iterated(schedule: Schedule) -> None:
    last_iterated[:] = [(next(clock), schedule)]


def serves(drawn: int, due: int) -> bool:
    """Whether so many samples are the batch that is due, or one rank's share of it."""
    return drawn in (due, due // ranks(), -(-due // ranks()))


def other_schedule(drawn: Schedule, due: Schedule, step: int) -> ValueError:
    return ValueError(
        f"The sampler follows {drawn}, and the optimizer {due}. At step {step} they have batches "
        f"of {drawn.batch_size(step)} and {due.batch_size(step)}. Give both the same schedule."
    )
