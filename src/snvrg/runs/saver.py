"""Writes a run's checkpoints, without writing again what has not changed."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from torch import nn

from snvrg.runs import checkpoint
from snvrg.runs.folder import RunFolder, writing
from snvrg.runs.frozen import FrozenWeights
from snvrg.runs.rows import Rows
from snvrg.runs.store import Store


class Saver:
    """While the run goes on, frozen weights and earlier rows are in a store beside last.ckpt.

    The last checkpoint takes them in. Frozen weights that a run `shares` with the other runs of
    its sweep stay in the sweep's store.
    """

    def __init__(self, folder: RunFolder, model: nn.Module, shares: bool) -> None:
        self._folder, self._model = folder, model
        self._own = Store(folder.checkpoint.parent)
        self._shared = Store(folder.path.parent) if shares else None
        self.frozen = FrozenWeights(model)

    @property
    def has_files_beside(self) -> bool:
        return self._own.path.exists()

    def save(self, state: Mapping[str, Any], tables: Mapping[str, Rows], last: bool) -> None:
        content = {**state, **self._weights(last)}
        for key, rows in tables.items():
            content[key], last_block = (rows.text, "") if last else rows.split_off(self._own)
            if last_block:
                content.setdefault("earlier_rows", {})[key] = last_block
        checkpoint.save(self._folder.checkpoint, content)
        if last:
            self._own.remove()

    def save_output(self, identity: Mapping[str, Any]) -> None:
        checkpoint.save(self._folder.output, {**identity, **self._weights(last=True)})

    def remove(self) -> None:
        """What a user's callback has saved stays."""
        with writing(self._folder.checkpoint):
            self._folder.checkpoint.unlink(missing_ok=True)
        self._own.remove()
        with suppress(OSError):
            self._folder.checkpoint.parent.rmdir()

    def _weights(self, last: bool) -> dict[str, Any]:
        if last and not self._shared:
            return {"state_dict": dict(self._model.state_dict())}
        weights, references = self.frozen.split_off(self._shared or self._own)
        if not references:
            return {"state_dict": weights}
        return {"state_dict": weights, "frozen_weights": references}
