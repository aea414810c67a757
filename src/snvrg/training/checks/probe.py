"""What the checks share: a few samples, and calls that leave the model as it was."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import nn

from snvrg.batches.pipeline import Batch
from snvrg.objectives.parts import Parts
from snvrg.optim.buffers import restoring_buffers

Value = TypeVar("Value")


@dataclass(frozen=True)
class Probe(Parts):
    """What it finds out goes into the pipeline's description. The titles are for messages."""

    model_title: str
    loss_title: str

    def spread(self, count: int) -> list[int]:
        """Evenly spaced samples, since the data may be sorted by class."""
        return np.linspace(0, len(self.data.train) - 1, count).round().astype(int).tolist()

    def samples(self, count: int) -> Batch:
        return self.batch(torch.tensor(self.spread(count)))

    @contextmanager
    def trying(self) -> Iterator[None]:
        lazy = any(map(nn.parameter.is_lazy, self.model.buffers()))
        with self.pipeline.measuring(), restoring_buffers(None if lazy else self.model):
            yield

    def settle(self, **facts: Any) -> None:
        self.pipeline.description = replace(self.pipeline.description, **facts)

    def first_that_works(
        self, ways: Sequence[dict[str, Any]], attempt: Callable[[], Value]
    ) -> Value:
        """Settle on one of them, with autograd only if need be, or raise the most telling error."""
        before = self.pipeline.description
        for needs_grad in dict.fromkeys((before.needs_grad, True)):
            errors = []
            for way in ways:
                self.settle(**way, needs_grad=needs_grad)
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
    return ["spread", *["value"] * (isinstance(inputs, Mapping) and len(inputs) == 1), "whole"]
