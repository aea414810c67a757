"""What the training loop needs from an optimizer."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from snvrg.errors import UserError
from snvrg.options import NonNegative, Options, Positive

if TYPE_CHECKING:
    from torch import nn


class Sampler(Protocol):
    def batch(self, step: int) -> np.ndarray: ...

    def __len__(self) -> int:
        """The steps in an epoch."""


@dataclass(frozen=True)
class Setup:
    """What an optimizer is built for. `size` is n, or `None` for a stream."""

    model: "nn.Module"
    size: int | None
    seed: int
    max_grad_norm: float | None


class Method(Options):
    """An optimizer's settings."""

    lr: Positive
    weight_decay: NonNegative = 0.0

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
