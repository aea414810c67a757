"""How a model gets its inputs, and how one that computes its own loss gets a whole batch."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor

from snvrg.data.samples import inputs_and_targets
from snvrg.models.losses import loss_and_logits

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
            targets under that name, as Hugging Face's models do. `next_labels` first moves them one
            place on, because the dataset has shifted them, and the model would again.
        shifted: whether the logits at a position are for the next position's label.
        has_penalty: whether the loss includes the model's `penalty()`.
        blank: the key and the shape of a target, if zeros may stand in for it in a prediction.
    """

    how: Literal["training_step", "loss", "spread", "whole", "value", "labels", "next_labels"]
    shifted: bool = False
    has_penalty: bool = False
    blank: tuple[str | int | None, tuple[int, ...]] | None = None

    @property
    def method(self) -> str:
        return self.how if self.how in METHODS else "forward"

    def __call__(
        self, model: Any, batch: Any, trainer: "StandInTrainer | None" = None
    ) -> tuple[Tensor, Tensor | None]:
        """The loss, and any logits."""
        if self.how in METHODS:
            return loss_and_logits((trainer or StandInTrainer()).call(model, self.how, batch))
        if self.how not in ("labels", "next_labels"):
            return loss_and_logits(call(model, batch, self.how))
        inputs, labels = inputs_and_targets(batch)
        labels = labels if self.how == "labels" else labels.roll(1, 1)  # the first is ignored
        return loss_and_logits(call(model, inputs, "spread", labels=labels))


class _Sink:
    """Takes any call, as a logger that records nothing."""

    def __getattr__(self, name: str) -> "_Sink":
        return self

    def __call__(self, *_: Any, **__: Any) -> "_Sink":
        return self


@dataclass
class StandInTrainer:
    """All that a LightningModule sees of a trainer: counters that stand still, and a mute logger.

    `batch_idx` is not 0, at which many modules draw pictures.
    """

    batch_idx: int = 1
    current_epoch: int = 0
    global_step: int = 0
    logger, loggers, global_rank, is_global_zero = _Sink(), (), 0, True

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise RuntimeError(f"it needs trainer.{name}, and a run gives it no Trainer")

    def call(self, model: Any, name: str, batch: Any) -> Any:
        if name != "loss" and len(inspect.signature(getattr(model, name)).parameters) > 1:
            return self.hook(model, name, batch, self.batch_idx)
        return self.hook(model, name, batch)

    def hook(self, model: Any, name: str, *arguments: Any) -> Any:
        method = getattr(model, name)
        module = getattr(method, "__self__", model)  # within a compiled one
        module.trainer = self
        try:
            with shadowing(module, log=self.logger, log_dict=self.logger, print=self.logger):
                return method(*arguments)
        finally:
            module.trainer = None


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
