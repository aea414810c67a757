"""A model's large weights that training does not change, which a checkpoint only refers to."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypedDict

import torch
from torch import Tensor, nn

from snvrg.runs.store import Store, fetch, name_of

LEAST_BYTES = 2**16
"""A smaller tensor is not worth a file."""


class StoredTensor(TypedDict):
    file: str
    dtype: str
    shape: list[int]


class FrozenWeights:
    """The tensors that take no gradient, as long as they are as they were when first seen.

    Their content is compared at each save, since a moving average or BatchNorm changes such
    tensors too. Each has its own file, so models that share only some of them share those.
    """

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._first_seen: dict[str, str] = {}

    def look(self) -> None:
        """See them now, before a resume replaces them."""
        for key, value in self._untrained(self._model.state_dict()):
            self._first_seen[key] = name_of(bytes_of(value))

    def split_off(self, store: Store) -> tuple[dict[str, Any], dict[str, StoredTensor]]:
        """Put them into the store. Returns the rest of the `state_dict`, and references to them."""
        weights, references = self._model.state_dict(), {}
        for key, value in self._untrained(weights):
            content = bytes_of(value)
            name = name_of(content)
            if self._first_seen.setdefault(key, name) == name:
                store.put(name, content)
                dtype = str(value.dtype).removeprefix("torch.")
                references[key] = StoredTensor(file=name, dtype=dtype, shape=list(value.shape))
        return {key: value for key, value in weights.items() if key not in references}, references

    def _untrained(self, weights: Mapping[str, Any]) -> Iterator[tuple[str, Tensor]]:
        parameters = filter(is_plain, self._model.parameters())
        trained = {p.data_ptr() for p in parameters if p.requires_grad}
        for key, value in weights.items():
            is_large = is_plain(value) and value.numel() * value.element_size() >= LEAST_BYTES
            if is_large and value.data_ptr() not in trained:
                yield key, value


def fetch_weights(references: Mapping[str, StoredTensor], checkpoint: Path) -> dict[str, Tensor]:
    weights = {}
    for key, reference in references.items():
        content, dtype = fetch(reference["file"], checkpoint), getattr(torch, reference["dtype"])
        weights[key] = torch.frombuffer(content, dtype=dtype).view(reference["shape"])
    return weights


def is_plain(value: Any) -> bool:
    """Whether it is a tensor of which its bytes, its dtype and its strides tell all."""
    if type(value) not in (Tensor, nn.Parameter) or value.layout != torch.strided:
        return False
    is_special = value.is_quantized or value.is_nested or value.is_meta
    return not (is_special or value.is_conj() or value.is_neg())


def bytes_of(value: Tensor) -> memoryview:
    """In row-major order. Those of a contiguous tensor on the CPU are not copied."""
    return value.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().data
