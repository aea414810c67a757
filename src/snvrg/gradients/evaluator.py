"""The interface of the fast paths. `LoadedObjective` is the general path that they must match."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from snvrg.gradients.problem import Batch
from snvrg.optim.closures import Descent
from snvrg.optim.vectors import Vector

Evaluation = Callable[[Any], tuple[Tensor, Vector]]


class Evaluator:
    """A pure model's loss and gradient at any point, from any thread, without moving its weights.

    Attributes:
        load: the batch with these indices, in whatever form the evaluations take.
        forward: the model, for measuring it.
        chunk_size: large enough to hide the interpreter, and small enough for the cache.
        worth_a_thread: the fewest samples whose gradient pays for handing it to another thread.
        can_descend: whether it has `descend`.
    """

    chunk_size = 256
    worth_a_thread = 1
    can_descend = False

    def __init__(self, model: nn.Module, load: Callable[[Tensor], Batch]) -> None:
        self.load: Callable[[Tensor], Any] = load
        self.forward: Callable[..., Tensor] = model.__call__

    def at(self, point: Vector | None) -> Evaluation:
        """What evaluates loaded batches at `point`, or at the current point."""
        raise NotImplementedError

    def descend(self, batch: Any, descent: Descent) -> Tensor:
        """Take that step on a loaded batch without forming a gradient, and return its loss."""
        raise NotImplementedError
