"""What the training loop needs from an optimizer."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from snvrg.errors import UserError
from snvrg.optim.sampler import NestedBatchSampler
from snvrg.optim.sampler import Sampler as Sampler
from snvrg.optim.schedule import Schedule
from snvrg.options import Count, NonNegative, Options, Positive

if TYPE_CHECKING:
    from torch import nn

BatchSize = Count | Literal["full"]


@dataclass(frozen=True)
class Setup:
    """What an optimizer is built for. `size` is n, or `None` for a stream.

    `samples` gives the whole problem, for a solver.
    """

    model: "nn.Module"
    size: int | None
    seed: int
    max_grad_norm: float | None
    samples: Callable[[], Any] | None = None


class Recipe(Options):
    """What a file in `conf/optimizer` describes: a `Method`, once the data's size is known."""

    @property
    def depends_on_budget(self) -> bool:
        return False

    @abstractmethod
    def method(self, size: int | None) -> "tuple[Method, str]":
        """The method, and anything that the user should know about how it was derived."""


class Method(Recipe):
    """An optimizer's settings."""

    lr: Positive
    weight_decay: NonNegative = 0.0

    def method(self, size: int | None) -> "tuple[Method, str]":
        return self, ""

    def descent(self, setup: Setup) -> dict[str, Any]:
        """The arguments that the variance-reduced optimizers share."""
        return {"weight_decay": self.weight_decay, "max_grad_norm": setup.max_grad_norm}

    def examine(self, setup: Setup, decays: bool) -> str:
        """Refuse a model before anything is written, or say what the user should know of it."""
        return ""

    def adjust(self, optimizer: Any, fraction: float) -> None:
        """Set whatever follows a schedule, before a step at this fraction of the budget."""

    def batches(self, cost: int, size: int | None) -> dict[str, Any]:
        """For a search: the settings at which a step costs about so many gradient evaluations."""
        return {"batch_size": cost} if isinstance(getattr(self, "batch_size", None), int) else {}

    def could_reshuffle(self, size: int | None) -> bool:
        """Whether it does not, and would with `reshuffle=true`."""
        return size is not None and getattr(self, "reshuffle", None) is False

    def total_steps(self, size: int | None) -> int | None:
        """The steps after which the algorithm itself ends, if it does."""
        return None

    def tolerances(self) -> tuple[float, float] | None:
        """ε and ε_H, if the method aims at a local minimum."""
        return None

    @abstractmethod
    def plan(self, size: int | None) -> str:
        """Say what will run on `size` samples and what it costs, or raise `UserError`."""

    @abstractmethod
    def sampler(self, size: int | None, seed: int) -> Sampler:
        """The source of each step's batch."""

    @abstractmethod
    def build(self, setup: Setup) -> Any:
        """The torch optimizer."""

    @abstractmethod
    def smallest_batch(self, size: int | None) -> int:
        """The fewest samples that a step can draw."""


def check_batch(setting: str, batch_size: int, size: int | None) -> None:
    if size is not None and batch_size > size:
        raise UserError(
            f"optimizer.{setting} asks for a batch of {batch_size:,}, but the training set has "
            f"only {size:,} samples. Use at most {size}."
        )


def resolve_batch(setting: str, value: BatchSize, size: int | None) -> int:
    if value != "full":
        check_batch(setting, value, size)
        return value
    if size is None:
        raise UserError(f"optimizer.{setting}: a stream has no full batch. Give a number.")
    return size


def drawing(size: int | None, schedule: Schedule, seed: int, reshuffle: bool) -> Sampler:
    try:
        return NestedBatchSampler(size, schedule, seed, reshuffle=reshuffle)
    except ValueError as error:
        reason = "A stream has no shuffles" if size is None else "Its loops have random lengths"
        raise UserError(f"{reason}: set optimizer.reshuffle=false.") from error
