"""What `state_dict` and `load_state_dict` lose of a user's optimizer, which a resume needs."""

from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from snvrg.training.methods.weight_decay import optimizers_in

_TORCHS = ("state", "param_groups", "defaults")
_NUMBERS = (bool, int, float)
_ABSENT = object()


def state_bytes(optimizer: Any) -> int:
    """The memory of the tensors that it keeps beside the weights. Views of one count once."""
    try:
        state = optimizer.state_dict()
    except Exception:  # a user's optimizer need not have one
        state = None
    attributes = [vars(part) for _, part in optimizers_in(optimizer)]
    kept = _Tensors(optimizer).besides_weights([state, attributes])
    return sum({_memory(each): each.untyped_storage().nbytes() for each in kept}.values())


def attributes_of(optimizer: Any) -> dict[str, Any]:
    """Those that are numbers, such as a count of steps, and those that hold tensors."""
    found: dict[str, Any] = {}
    tensors = _Tensors(optimizer)
    for prefix, part in optimizers_in(optimizer):
        for name, value in vars(part).items():
            if type(value) in _NUMBERS:
                found[prefix + name] = value
            elif name not in _TORCHS and tensors.besides_weights(value):
                found[prefix + name] = tensors.packed(value)
    return found


def restore_attributes(optimizer: Any, stored: Mapping[str, Any]) -> list[str]:
    """Put them back, and name those that cannot be."""
    parts, tensors, lost = dict(optimizers_in(optimizer)), _Tensors(optimizer), []
    for path, value in stored.items():
        prefix, dot, name = path.rpartition(".")
        try:
            attributes = vars(parts[prefix + dot])
            built = attributes.get(name, _ABSENT)
            if type(value) in _NUMBERS:
                attributes[name] = value
            else:
                attributes[name] = tensors.unpacked(value, built)
        except KeyError:
            lost.append(path)
    return lost


class _Tensors:
    """Packs an attribute as plain values, in which a weight or a tensor of `state` is its name."""

    def __init__(self, optimizer: Any) -> None:
        weights = [p for group in optimizer.param_groups for p in group["params"]]
        self._memory, self._device = set(map(_memory, weights)), weights[0].device
        self._named = {str(number): p for number, p in enumerate(weights)}
        for prefix, part in optimizers_in(optimizer):
            for number, p in enumerate(weights):
                state = getattr(part, "state", {}).get(p)
                for key, value in state.items() if isinstance(state, Mapping) else ():
                    if isinstance(value, Tensor):
                        self._named[f"{prefix}{number}.{key}"] = value
        self._names = {id(tensor): name for name, tensor in self._named.items()}

    def besides_weights(self, value: Any) -> list[Tensor]:
        return [each for each in _tensors_in(value) if _memory(each) not in self._memory]

    def packed(self, value: Any) -> tuple[str, Any]:
        if id(value) in self._names:
            return "named", self._names[id(value)]
        if isinstance(value, Tensor) and self.besides_weights(value):
            return "host" if value.device.type == "cpu" else "device", value.detach()
        if value is None or type(value) in (*_NUMBERS, str):
            return "plain", value
        if isinstance(value, dict):
            return "dict", [(self.packed(key), self.packed(each)) for key, each in value.items()]
        if type(value) in (list, tuple):
            return type(value).__name__, [self.packed(each) for each in value]
        if isinstance(value, deque):
            return "deque", [self.packed(each) for each in (value.maxlen, *value)]
        return "as built", None

    def unpacked(self, packed: tuple[str, Any], built: Any = _ABSENT) -> Any:
        """Into what a new optimizer has `built`, where that fits, so that a view stays one.

        It raises `KeyError` for what neither the checkpoint nor the new optimizer has.
        """
        kind, content = packed
        if kind == "named":
            return self._named[content]
        if kind == "plain":
            return content
        if kind == "as built":
            if built is _ABSENT or built is None:
                raise KeyError(kind)
            return built
        if kind in ("host", "device"):
            tensor = content.to("cpu" if kind == "host" else self._device)
            form = tensor.shape, tensor.dtype, tensor.device
            if not isinstance(built, Tensor) or (built.shape, built.dtype, built.device) != form:
                return tensor
            if not torch.equal(built, tensor):
                built.detach().copy_(tensor)
            return built
        if kind == "dict":
            mapping = built if isinstance(built, dict) else {}
            for packed_key, each in content:
                key = self.unpacked(packed_key)
                mapping[key] = self.unpacked(each, mapping.get(key, _ABSENT))
            return mapping
        if kind == "deque":
            longest, *items = map(self.unpacked, content)
            return deque(items, longest)
        fits = isinstance(built, list | tuple) and len(built) == len(content)
        items = list(map(self.unpacked, content, built if fits else [_ABSENT] * len(content)))
        return items if kind == "list" else tuple(items)


def restore_dtypes(loaded: Any, stored: Any) -> None:
    """torch casts all that it loads to the parameter's dtype: masks, counters, float64 sums."""
    if isinstance(loaded, Tensor) and isinstance(stored, Tensor):
        if loaded.dtype != stored.dtype:
            loaded.data = stored.to(loaded.device)
    elif isinstance(loaded, Mapping) and isinstance(stored, Mapping):
        for key in loaded.keys() & stored.keys():
            restore_dtypes(loaded[key], stored[key])
    elif isinstance(loaded, list | tuple) and isinstance(stored, list | tuple):
        for pair in zip(loaded, stored, strict=False):
            restore_dtypes(*pair)


def _tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        if value.layout == torch.strided:
            yield value
    elif isinstance(value, Mapping | list | tuple | deque):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _tensors_in(each)


def _memory(tensor: Tensor) -> int:
    try:
        return tensor.untyped_storage().data_ptr()
    except RuntimeError:  # a subclass that wraps other tensors
        return id(tensor)
