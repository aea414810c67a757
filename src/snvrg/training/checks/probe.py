"""What the checks share: a few samples, and calls that leave the model as it was."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from snvrg.batches.assertions import CheckedIndices
from snvrg.batches.own_loss import StandInTrainer
from snvrg.batches.pipeline import Batch
from snvrg.data.samples import inputs_and_targets, with_targets
from snvrg.models import losses
from snvrg.objectives.parts import Parts, spread
from snvrg.optim.buffers import restoring_buffers
from snvrg.optim.isolation import rewinding_randomness

Value = TypeVar("Value")
FEW = 5
"""More than 2, or a batch of inputs could be unpacked as an input and a target."""


@dataclass(frozen=True)
class Probe(Parts):
    """What it finds out goes into the pipeline's description. The titles are for messages."""

    model_title: str
    loss_title: str

    @property
    def has_our_loss(self) -> bool:
        return type(self.pipeline.known_loss).__module__ == losses.__name__

    def samples(self, count: int) -> Batch:
        return self.batch(torch.tensor(spread(len(self.data.train), count)))

    @contextmanager
    def trying(self) -> Iterator[None]:
        lazy = any(map(nn.parameter.is_lazy, self.model.buffers()))
        checked = CheckedIndices() if self.pipeline.device.type == "cuda" else nullcontext()
        with self.pipeline.measuring(), restoring_buffers(None if lazy else self.model), checked:
            yield

    def rewinding(self) -> rewinding_randomness:
        return rewinding_randomness(self.model.parameters())

    def update_description(self, **facts: Any) -> None:
        self.pipeline.description = replace(self.pipeline.description, **facts)

    def update_own_loss(self, **facts: Any) -> None:
        self.update_description(own_loss={**(self.pipeline.description.own_loss or {}), **facts})

    def whole(self) -> Any:
        """A few samples, as a model with its own loss gets them."""
        return self.pipeline.whole(self.samples(FEW))

    def own_loss(
        self, targets: Tensor | None = None, trainer: StandInTrainer | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """Its loss and logits on those, perhaps with other targets. Its random numbers repeat."""
        batch = self.whole() if targets is None else with_targets(self.whole(), targets)
        own: Any = self.pipeline.own_loss
        with self.rewinding(), self.trying():
            return own(self.model, batch, trainer)

    def ignores_targets(self) -> bool:
        targets = inputs_and_targets(self.whole())[1]
        try:
            return same(*(self.own_loss(torch.full_like(targets, n))[0] for n in (0, 1)))
        except Exception:
            return False

    def first_that_works(
        self, ways: Sequence[dict[str, Any]], attempt: Callable[[], Value]
    ) -> Value:
        """Settle on one of them, with autograd only if need be, or raise the most telling error."""
        before = self.pipeline.description
        for needs_grad in dict.fromkeys((before.needs_grad, True)):
            errors = []
            for way in ways:
                self.update_description(**way, needs_grad=needs_grad)
                try:
                    with self.trying():
                        return attempt()
                except Exception as error:
                    errors.append(error)
        self.pipeline.description = before
        raise next((each for each in errors if not isinstance(each, TypeError)), errors[0])


def calls_for(inputs: Any) -> list[str]:
    """The ways in which a model might take them."""
    if not isinstance(inputs, Mapping | tuple | list):
        return ["whole"]
    if isinstance(inputs, Mapping) and len(inputs) == 1:
        return ["spread", "value", "whole"]
    return ["spread", "whole"]


def same(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and torch.allclose(first, second, 1e-7, 0, equal_nan=True)
