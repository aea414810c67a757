"""How a model gets its inputs, and how one that computes its own loss gets a whole batch."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor

from snvrg.data.samples import inputs_and_targets
from snvrg.models.losses import logits_in, of_model

METHODS = ("training_step", "loss")
"""Those of a LightningModule that give a batch's loss."""


def call(model: Callable[..., Any], inputs: Any, how: str | None, **more: Any) -> Any:
    """`how` is a `Description.call`."""
    if how == "value":
        return model(*inputs.values(), **more)
    if how == "spread" and isinstance(inputs, Mapping):
        return model(**inputs, **more)
    spread = how == "spread" and isinstance(inputs, tuple | list)
    return model(*inputs, **more) if spread else model(inputs, **more)


@dataclass(frozen=True)
class OwnLoss:
    """A run finds these out before it trains, and stores them.

    Attributes:
        how: one of `METHODS`, or how `forward` takes the whole batch. With `labels` it takes the
            targets under that name, as Hugging Face's models do, and with `inputs_as_labels` the
            inputs again.
        shifted: whether the logits at a position are for the next position's label.
        has_penalty: whether the loss includes the model's `penalty()`.
        blank: the key and the shape of a target, if zeros may stand in for it in a prediction.
    """

    how: Literal["training_step", "loss", "spread", "whole", "value", "labels", "inputs_as_labels"]
    shifted: bool = False
    has_penalty: bool = False
    blank: tuple[str | int | None, tuple[int, ...]] | None = None

    @property
    def method(self) -> str:
        return self.how if self.how in METHODS else "forward"

    def __call__(self, model: Any, batch: Any, batch_idx: int = 1) -> tuple[Tensor, Tensor | None]:
        """The loss, and any logits. `batch_idx` is not 0, at which many modules log pictures."""
        if self.how in METHODS:
            method = getattr(model, self.how)
            numbered = self.how != "loss" and len(inspect.signature(method).parameters) > 1
            # Lightning allows `self.log` only to the module that it trains.
            with shadowing(getattr(method, "__self__", model), log=_ignore, log_dict=_ignore):
                returned = method(batch, batch_idx) if numbered else method(batch)
        elif self.how in ("labels", "inputs_as_labels"):
            inputs, targets = inputs_and_targets(batch)
            labels = targets if self.how == "labels" else inputs
            returned = call(model, inputs, "spread", labels=labels)
        else:
            returned = call(model, batch, self.how)
        return of_model(returned, None), logits_in(returned, place=1)


@contextmanager
def shadowing(module: Any, **methods: Callable[..., Any]) -> Iterator[None]:
    """Give this one instance other methods for a while."""
    before = {name: vars(module)[name] for name in methods if name in vars(module)}
    vars(module).update(methods)
    try:
        yield
    finally:
        for name in methods:
            del vars(module)[name]
        vars(module).update(before)


def _ignore(*_: Any, **__: Any) -> None:
    pass
