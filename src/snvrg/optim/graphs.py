"""What a loss's autograd graph tells."""

from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor
from torch.autograd.function import once_differentiable

_ONCE_DIFFERENTIABLE = once_differentiable(print).__code__


def depends_on(loss: Any, parameters: Sequence[Tensor]) -> bool:
    wanted = set(map(id, parameters))
    return any(id(getattr(node, "variable", None)) in wanted for node in _nodes(loss))


def require_second_derivative(loss: Tensor) -> None:
    """`autograd.grad` takes that of a `once_differentiable` function for zero, in silence."""
    for node in _nodes(loss):
        function = getattr(node, "_forward_cls", None)
        if function and getattr(function.backward, "__code__", None) is _ONCE_DIFFERENTIABLE:
            raise RuntimeError(
                f"the derivative for {function.__name__}.backward is not implemented, because it "
                "is once_differentiable"
            )


def _nodes(loss: Any) -> Iterator[Any]:
    seen, waiting = set(), [getattr(loss, "grad_fn", None)]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            yield node
            waiting += [following for following, _ in node.next_functions]
