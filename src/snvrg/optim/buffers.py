"""Undoing what a forward pass does to buffers, such as BatchNorm's running statistics."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from snvrg.optim.loops.calls import module_calls


class BufferGuard:
    """`restoring_buffers`, also for the modules that an evaluation calls and nobody has named.

    If it `searches` for those, it does so by watching the first evaluation.
    """

    def __init__(self, searches: bool) -> None:
        self._found: list[nn.Module] | None = None if searches else []

    def restoring(self, named: nn.Module | None) -> AbstractContextManager[None]:
        return restoring_buffers(named) if self._found == [] else self._with_others(named)

    @contextmanager
    def _with_others(self, named: nn.Module | None) -> Iterator[None]:
        found = list(self._found or ())
        covered = set() if named is None else set(named.modules())

        def see(module: nn.Module, _: Any) -> None:
            if module not in covered:
                covered.update(module.modules())
                found.append(module)
                stack.enter_context(restoring_buffers(module))

        with ExitStack() as stack:
            for module in [named, *found]:
                stack.enter_context(restoring_buffers(module))
            with module_calls(see) if self._found is None else nullcontext():
                yield
        self._found = found


@contextmanager
def restoring_buffers(module: nn.Module | None) -> Iterator[None]:
    """On exit, undo changes to the module's buffers, and to the attributes that describe them."""
    restore = saved_buffers(module)
    try:
        yield
    finally:
        restore()


def saved_buffers(module: nn.Module | None) -> Callable[[], None]:
    """What undoes those changes, from now until it is called.

    A layer whose buffer has changed gets its attributes back too. If a buffer has another shape,
    so do the whole numbers of all layers, because a cache's length may be kept anywhere.
    """
    layers = [] if module is None else list(module.modules())
    for layer in layers:
        reshard = getattr(type(layer), "reshard", None)
        if callable(reshard):
            reshard(layer)  # after a validation FSDP2 keeps gathered weights, and would use them
    saved = list(map(_Layer, layers)) if any(layer._buffers for layer in layers) else []

    def restore() -> None:
        reshaped = any(each.reshaped() for each in saved)
        for each in saved:
            each.restore(whole_numbers=reshaped)

    return restore


class _Layer:
    """One module's buffers and attributes, as they are now."""

    def __init__(self, layer: nn.Module) -> None:
        self._layer, self._attributes = layer, dict(vars(layer))
        self._buffers = dict(layer._buffers.items())
        self._lazy = any(isinstance(x, nn.UninitializedBuffer) for x in self._buffers.values())
        self._values = {
            name: (buffer.detach().clone(), _version(buffer))
            for name, buffer in self._buffers.items()
            if buffer is not None and not self._lazy
        }

    def reshaped(self) -> bool:
        before = {name: value.shape for name, (value, _) in self._values.items()}
        now = {name: x.shape for name, x in self._layer._buffers.items() if x is not None}
        return not self._lazy and now != before

    def restore(self, whole_numbers: bool) -> None:
        if self._lazy:
            return
        buffers, attributes, changed = self._layer._buffers, vars(self._layer), False
        for name, buffer in list(buffers.items()):
            if name not in self._buffers:
                del buffers[name]
                changed = True
            elif buffer is not self._buffers[name]:
                buffers[name], changed = self._buffers[name], True
        for name, (value, version) in self._values.items():
            changed |= _put_back(self._buffers[name], value, version)
        for name, value in list(attributes.items()) if changed or whole_numbers else ():
            if changed or type(value) is int:
                del attributes[name]
                if name in self._attributes:
                    attributes[name] = self._attributes[name]
        if changed:
            attributes.update(self._attributes)


def _version(buffer: Tensor) -> int:
    return 0 if buffer.is_inference() else buffer._version


def _put_back(buffer: Any, value: Tensor, version: int) -> bool:
    """Returns whether the buffer had changed. Batch normalisation leaves its version as it was."""
    changed = _version(buffer) != version
    if buffer.is_inference() or (buffer.layout != torch.strided and not changed):
        return False
    if buffer.shape != value.shape or buffer.dtype != value.dtype or buffer.layout != torch.strided:
        buffer.data = value
        return True
    if any(stride == 0 and n > 1 for stride, n in zip(buffer.stride(), buffer.shape, strict=True)):
        return False  # expanded, and so not writable
    if buffer.is_cpu and not changed:
        if torch.equal(buffer, value):
            return False
        changed = True
    buffer.data.copy_(value)  # on a GPU, comparing first would make the host wait
    return changed
