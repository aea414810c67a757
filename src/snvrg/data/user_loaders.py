"""The splits of what a user's `_target_` gives: a Dataset, a dict of them, or a data module."""

import hashlib
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from filelock import FileLock

from snvrg.data.user_split import UserSplit
from snvrg.errors import UserError


def splits_of(title: str, made: Any) -> dict[str, UserSplit]:
    from torch.utils.data import IterableDataset

    if hasattr(made, "train_dataloader"):
        splits = _from_data_module(title, made)
    else:
        named = made if isinstance(made, Mapping) else {"train": made}
        if "train" not in named or named.keys() - {"train", "val", "test"}:
            raise UserError(
                f"{title} gave the splits {', '.join(map(str, named))}. Name them train, and "
                "optionally val and test."
            )
        splits = {
            name: UserSplit(each, getattr(each, "collate_fn", None))
            for name, each in named.items()
            if each is not None
        }
    for split in splits.values():
        sized = hasattr(split.dataset, "__len__") and hasattr(split.dataset, "__getitem__")
        if not sized or isinstance(split.dataset, IterableDataset):
            raise UserError(
                f"{title} gave a {type(split.dataset).__name__}. Batches are drawn by index, so "
                "it needs __len__ and __getitem__."
            )
    if not splits.get("train"):
        raise UserError(f"{title} has no training samples.")
    return {name: split for name, split in splits.items() if split}


def _from_data_module(title: str, module: Any) -> dict[str, UserSplit]:
    """Its loaders' datasets and collation. Their batch sizes and order give way to the run's."""
    from torch.utils import data

    def defines(hook: str) -> bool:
        function = getattr(module, hook, None)
        owner = getattr(function, "__module__", None) or ""
        return function is not None and not owner.endswith("core.hooks")

    kind = hashlib.sha256(f"{Path.home()} {title}".encode()).hexdigest()[:16]
    with FileLock(Path(tempfile.gettempdir(), f"snvrg-{kind}.lock")):  # ranks, and parallel jobs
        module.prepare_data()
    hooks = [h for h in ("on_before_batch_transfer", "on_after_batch_transfer") if defines(h)]
    splits = {}
    module.setup("fit")
    for name in ("train", "val", "test"):
        if not defines(f"{name}_dataloader"):
            continue
        if name == "test":
            module.setup("test")
        loader = getattr(module, f"{name}_dataloader")()
        if isinstance(loader, list | tuple) and len(loader) < 2:
            loader = loader[0] if loader else None
        if loader is None:
            continue
        order = type(getattr(getattr(loader, "batch_sampler", None), "sampler", None))
        whole = order in (data.SequentialSampler, data.RandomSampler, data.DistributedSampler)
        if not whole and order is not data.SubsetRandomSampler:
            raise UserError(
                f"{title}: {name}_dataloader must give one DataLoader with a batch_size, over a "
                "map-style dataset in order or shuffled. The run draws the batches itself, and "
                "would ignore any other sampler."
            )
        collate = None if loader.collate_fn is data.default_collate else loader.collate_fn
        split = UserSplit(
            loader.dataset, _Hooked(module, hooks, collate, name) if hooks else collate
        )
        splits[name] = split if whole else split.subset(loader.batch_sampler.sampler.indices)
    return splits


@dataclass(frozen=True)
class _Hooked:
    """Collation, and then a data module's batch hooks, which ask the trainer for the stage."""

    module: Any
    hooks: list[str]
    collate: Callable[[list[Any]], Any] | None
    split: str

    def __call__(self, samples: list[Any]) -> Any:
        from torch.utils.data import default_collate

        stages = {"training": "train", "validating": "val", "testing": "test", "predicting": ""}
        self.module.trainer = SimpleNamespace(**{k: v == self.split for k, v in stages.items()})
        batch = (self.collate or default_collate)(samples)
        for hook in self.hooks:
            batch = getattr(self.module, hook)(batch, 0)
        return batch
