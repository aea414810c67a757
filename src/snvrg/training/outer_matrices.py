"""Which of a model's matrices are not hidden: its embeddings and its head.

An *embedding* is a matrix whose rows are looked up or added to the activations, or a convolution of
the inputs. The *head* is each matrix whose result reaches the loss without meeting another matrix.
Both are found by following one evaluation of the loss, so names, tied weights and the order of
layers do not matter.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from snvrg.batches.intercepting import Arguments, Function, Intercepting
from snvrg.errors import UserError
from snvrg.objectives.parts import Parts, spread
from snvrg.optim.buffers import restoring_buffers
from snvrg.optim.isolation import rewinding_randomness

_LOOK_UPS = {"embedding", "embedding_bag", "getitem", "index_select", "add", "radd", "iadd"}
_CASTS = {"to", "type_as", "view_as", "expand_as", "reshape_as"}
"""These take no values from their second tensor."""


def outer_matrices(parts: Parts) -> frozenset[str]:
    """Their names, as `named_parameters` gives them."""
    model, pipeline = parts.model, parts.pipeline
    with rewinding_randomness(model.parameters()), restoring_buffers(model), pipeline.measuring():
        batch = parts.batch(torch.tensor(spread(len(parts.data.train), pipeline.fixed_batch or 2)))
        with _Following(model) as following:
            loss = pipeline.evaluate(model, batch)[0]
    found = following.embeddings | following.last_met.get(loss, set())
    if not found:
        raise UserError(
            "optimizer.only_hidden=true finds no head in this model: no matrix is seen on the way "
            "to its loss, as under TorchScript. Set optimizer.only_hidden=false."
        )
    return frozenset(found)


class _Following(Intercepting):
    """A *weight* is computed from parameters and buffers alone. Any other tensor is an activation.

    Attributes:
        last_met: for each activation, the last matrix on each of the ways that lead to it.
    """

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.embeddings: set[str] = set()
        self.last_met: Any = WeakIdKeyDictionary()
        self._made_of: Any = WeakIdKeyDictionary()  # for each weight, the matrices in it
        for buffer in model.buffers():
            self._made_of[buffer] = set()
        for name, parameter in model.named_parameters():
            self._made_of[parameter] = {name} if parameter.dim() >= 2 else set()

    def call(self, func: Function, args: Any, kwargs: Arguments) -> Any:
        result = func(*args, **kwargs)
        name = getattr(func, "__name__", "").strip("_")
        inputs = list(_tensors_in(args[:1] if name in _CASTS else [args, kwargs]))
        outputs = list(_tensors_in(args[:1] if name == "setitem" else result))
        matrices = set().union(*(self._made_of.get(each, ()) for each in inputs))
        activations = [each for each in inputs if each not in self._made_of]

        if inputs and not activations:
            for each in outputs:  # a penalty is made of matrices, and is none
                self._made_of.setdefault(each, matrices if each.dim() >= 2 else set())
            return result

        before = set().union(*(self.last_met.get(each, ()) for each in activations))
        if name in _LOOK_UPS or (name.startswith("conv") and not before):
            self.embeddings |= matrices
        last = matrices if matrices and name not in _LOOK_UPS else before
        for each in outputs:
            if not isinstance(each, nn.Parameter):
                self._made_of.pop(each, None)  # it may have been written to
                self.last_met[each] = last
        return result


def _tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, dict):
        yield from _tensors_in(list(value.values()))
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _tensors_in(each)
