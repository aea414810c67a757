"""One split of a user's map-style dataset, whose samples are read only when needed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

PROBED = 64
"""How many evenly spaced samples of a split are read to describe it."""


@dataclass(frozen=True)
class UserSplit:
    """One split, and how a list of its samples becomes a batch.

    Attributes:
        kept: if runs share it, the batches on which they are measured, by their indices.
    """

    dataset: Any
    collate: Callable[[list[Any]], Any] | None = None
    kept: dict[range, Any] | None = None

    def __len__(self) -> int:
        return len(self.dataset)

    def batch(self, indices: list[int]) -> Any:
        from torch.utils.data import default_collate

        tensors = None if self.collate else tensors_of(self.dataset, indices)
        if tensors:
            return tensors
        several = getattr(self.dataset, "__getitems__", None)
        samples = several(indices) if several else [self.dataset[index] for index in indices]
        return (self.collate or default_collate)(samples)

    def seeded_batch(self, indices: list[int], seed: int = 0) -> Any:
        """The same batch whenever it is read, if the dataset uses the global generators."""
        from snvrg.optim.isolation import rewinding_randomness, seed_generators

        with rewinding_randomness(()):
            seed_generators(seed)
            return self.batch(indices)

    def as_read(self, indices: list[int]) -> "UserSplit":
        """These samples, read once, so that no random transform changes them."""
        from snvrg.optim.isolation import rewinding_randomness

        with rewinding_randomness(()):
            return replace(self, dataset=[self.dataset[index] for index in indices])

    def subset(self, indices: Any) -> "UserSplit":
        from torch.utils.data import Subset

        return UserSplit(Subset(self.dataset, [int(index) for index in indices]), self.collate)


def unwrapped(dataset: Any, indices: Sequence[int]) -> tuple[Any, Sequence[int]]:
    """The dataset of which this one is a `Subset`, and these samples' indices in it."""
    from torch.utils.data import Subset

    while type(dataset) is Subset:
        dataset, indices = dataset.dataset, [dataset.indices[index] for index in indices]
    return dataset, indices


def tensors_of(dataset: Any, indices: list[int]) -> list[Any] | None:
    """A `TensorDataset`'s batch, gathered at once. A subclass may read its samples otherwise."""
    import torch
    from torch.utils.data import TensorDataset

    dataset, places = unwrapped(dataset, indices)
    if type(dataset) is not TensorDataset or any(
        t.layout != torch.strided for t in dataset.tensors
    ):
        return None
    rows = torch.as_tensor(np.asarray(places, np.int64))
    return [each[rows].contiguous() for each in dataset.tensors]


def spread(size: int, count: int = PROBED) -> list[int]:
    return np.unique(np.linspace(0, size - 1, count).round()).astype(int).tolist()
