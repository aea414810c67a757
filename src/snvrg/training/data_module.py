"""train.py's `NestedDataModule`: the loader over the method's sampler."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from snvrg.batches.collated import bytes_in
from snvrg.batches.readers import Reader
from snvrg.lightning.loader import InOrder, NestedLoader, Packing, Step
from snvrg.lightning.standalone import NestedDataModule
from snvrg.training.loop import TrainingModule

BYTES = 2**23
"""The most that is read for one Lightning batch, unless a single step has more."""
OF_UNKNOWN_SIZE = 256
"""The samples that stand in for so many bytes, if their own cannot be told."""


class TrainingData(NestedDataModule):
    """With `packs`, each Lightning batch is a list of `Step`s, and otherwise one step's samples."""

    def __init__(self, module: TrainingModule, packs: bool) -> None:
        readers, sampler = module.parts.readers, module.sampler
        self._module, self._packs = module, packs
        self._reads = sampler is not None and not (packs and module.workers)
        workers: dict[str, Any] = {"num_workers": readers.num_workers, "persistent_workers": True}
        super().__init__(
            readers.training if self._reads else _Indices(readers.training),
            sampler or _Numbers(module.progress.steps_per_epoch),
            module.settings.seed,
            val=readers.splits.get("val", readers.splits["train"]),
            chunk_size=module.objective.chunk_size or 1,
            **(workers if readers.num_workers and self._reads else {}),
        )

    def train_dataloader(self) -> NestedLoader:
        chunk_size = self.chunk_size if self._reads else None
        packing = self._packing() if self._packs else None
        return NestedLoader(
            self._train, self.sampler, chunk_size, self.seed, self.size, packing, **self._options
        )

    def val_dataloader(self) -> NestedLoader:
        """A row is measured in one `validation_step`, whose batch is just a few samples."""
        count = min(len(self._val), 16)
        return NestedLoader(self._val, InOrder(count, count), None, 0, count)

    def transfer_batch_to_device(self, batch: Any, *_: Any, **__: Any) -> Any:
        prepare = self._module.pipeline.prepare
        if self._module.trainer.training and not self._reads:
            return batch
        if isinstance(batch, list) and isinstance(batch[0], Step):
            return [step._replace(batch=prepare(step.batch)) for step in batch]
        return prepare(batch)

    def _packing(self) -> Packing:
        module, most = self._module, self._module.packing
        if not self._reads:
            return most
        pair = bytes_in(module.parts.batch(torch.arange(2) % len(module.parts.data.train)))
        room = 2 * BYTES // pair if pair else OF_UNKNOWN_SIZE
        return Packing(most.steps, min(most.samples, room))


class _Indices(Reader):
    """For steps that gather their samples themselves, such as compiled loops."""

    def __init__(self, reader: Reader) -> None:
        self.samples = reader.samples

    def read(self, indices: Tensor, step: int = 0) -> Tensor:
        return indices


@dataclass(frozen=True)
class _Numbers:
    """Stands in for the sampler of an optimizer that draws its own batches."""

    steps_per_epoch: int

    def batch(self, step: int) -> np.ndarray:
        return np.array([step])

    def __len__(self) -> int:
        return self.steps_per_epoch
