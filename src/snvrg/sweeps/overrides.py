"""A job is a list of Hydra's overrides. These turn a trial into one, and one into a title."""

from collections.abc import Callable

from snvrg.components import Config, Objects
from snvrg.interpolation import spelled
from snvrg.sweeps.contestant import Job
from snvrg.sweeps.trials import Point
from snvrg.training.identity import is_incidental

Compose = Callable[[Job], tuple[Config, Objects]]

_NOT_THE_OPTIMIZERS = ("decay.", "trainer.", "augment.")


def title_of(job: Job) -> str:
    return " ".join(each.lstrip("+") for each in job if not is_incidental(each))


def full_key(key: str) -> str:
    return key if key.startswith(_NOT_THE_OPTIMIZERS) else f"optimizer.{key}"


def overrides_of(point: Point) -> Job:
    return [f"++{full_key(key)}={spelled(value)}" for key, value in point.items()]
