"""A user's map-style Dataset or LightningDataModule, whose samples are read only when needed."""

import hashlib
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any, Literal

import numpy as np
from filelock import FileLock

from snvrg.components import Config, Objects, Target, validate
from snvrg.data.dataset import Dataset, Source
from snvrg.data.description import Description
from snvrg.data.samples import WHERE_TARGETS_ARE, inputs_and_targets, to_reconstruct
from snvrg.errors import UserError, first_line, warn
from snvrg.options import Count, Proportion, Role, Whole

PROBED = 64
"""How many evenly spaced samples of a split are read to describe it."""
MOST_SAMPLES, MOST_BYTES = 200_000, 2**28
"""The bounds on what a fingerprint reads of each split whose samples have to be loaded."""
UNREPEATABLE = "unrepeatable-"
"""It begins a fingerprint that cannot cover the samples, because they differ at each reading."""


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

        if self.collate is None and (tensors := _tensors_of(self.dataset, indices)):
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

        return replace(self, dataset=Subset(self.dataset, [int(index) for index in indices]))


def _unwrapped(dataset: Any, indices: Sequence[int]) -> tuple[Any, Sequence[int]]:
    """The dataset of which this one is a `Subset`, and these samples' indices in it."""
    from torch.utils.data import Subset

    while type(dataset) is Subset:
        dataset, indices = dataset.dataset, [dataset.indices[index] for index in indices]
    return dataset, indices


def _tensors_of(dataset: Any, indices: list[int]) -> list[Any] | None:
    """A `TensorDataset`'s batch, gathered at once. A subclass may read its samples otherwise."""
    import torch
    from torch.utils.data import TensorDataset

    dataset, unwrapped = _unwrapped(dataset, indices)
    if type(dataset) is not TensorDataset or any(
        t.layout != torch.strided for t in dataset.tensors
    ):
        return None
    rows = torch.as_tensor(np.asarray(unwrapped, np.int64))
    return [each[rows].contiguous() for each in dataset.tensors]


@dataclass(frozen=True)
class UserDataset(Dataset):
    """Its splits are `UserSplit`. Its `files` are those that its settings name."""

    description: Description = field(kw_only=True)
    num_workers: int = field(kw_only=True)
    files: tuple[Path, ...] = field(default=(), kw_only=True)

    @property
    def has_images(self) -> bool:
        return False

    @property
    def input_shape(self) -> Any:
        return self.description.input_shape

    def describe(self) -> Description:
        return self.description

    @property
    def is_repeatable(self) -> bool:
        return self._repeatable_digest is not None

    def for_many_runs(self) -> "UserDataset":
        splits: dict[str, Any] = self.splits
        return replace(self, **{name: replace(each, kept={}) for name, each in splits.items()})

    def fingerprint(self) -> str:
        if not self.is_repeatable:
            warn(
                "the dataset's samples change from one reading to the next, whatever the "
                "seeds of torch, NumPy and Python, so this run cannot be repeated bit for bit."
            )
        return self._fingerprint

    def has_fingerprint(self, stored: str) -> bool:
        released = self._repeatable_digest or self._digest(values=False)  # up to version 0.3
        return stored in (self._fingerprint, released)

    @cached_property
    def _fingerprint(self) -> str:
        """Of the splits' own `fingerprint()`, or else of their samples and of the files."""
        digest, mark, undeclared = hashlib.sha256(), "", False
        splits: dict[str, Any] = self.splits
        for name, split in splits.items():
            whole, rows = _unwrapped(split.dataset, range(len(split)))
            digest.update(f"{name} {len(split)}".encode())
            if whole is not split.dataset:
                digest.update(np.asarray(rows, np.int64).data)
            if callable(own := getattr(whole, "fingerprint", None)):
                digest.update(str(own()).encode())
                continue
            undeclared = True
            digest.update(_labels_at_hand(whole))
            if self.is_repeatable:
                digest.update(_checksum_of_samples(name, split))
            else:
                mark = UNREPEATABLE
        if undeclared:
            digest.update(b"".join(map(_checksum_of_file, self.files)))
        return mark + digest.hexdigest()

    @cached_property
    def _repeatable_digest(self) -> str | None:
        """`None` if two readings differ."""
        first, second = self._digest(values=True), self._digest(values=True)
        return first if first == second else None

    def _digest(self, values: bool) -> str:
        digest = hashlib.sha256()
        splits: dict[str, Any] = self.splits
        for name, split in splits.items():
            digest.update(f"{name} {len(split)}".encode())
            if callable(own := getattr(split.dataset, "fingerprint", None)):
                digest.update(str(own()).encode())
            elif values:
                batch = split.seeded_batch(_spread(len(split)))
                digest.update(b"".join(_contents(batch, lambda tensor: tensor.double())))
        return digest.hexdigest()


def _checksum_of_samples(name: str, split: UserSplit) -> bytes:
    """Of all of a `TensorDataset`, and otherwise of as many as are quick to read."""
    size = max(1, sum(map(len, _contents(split.seeded_batch([0, 0]), _as_stored))) // 2)
    count, at_once = min(len(split), MOST_SAMPLES, max(PROBED, MOST_BYTES // size)), PROBED
    if split.collate is None and _tensors_of(split.dataset, [0]):
        count, at_once = len(split), max(1, 2**22 // size)
    digest, indices = hashlib.sha256(), _spread(len(split), count)
    for start in range(0, len(indices), at_once):
        try:
            batch = split.seeded_batch(indices[start : start + at_once])
        except Exception as error:
            raise UserError(
                f"A sample of the dataset's {name} split cannot be read: {type(error).__name__}: "
                f"{first_line(error)}."
            ) from error
        for part in _contents(batch, _as_stored):
            digest.update(part)
    return digest.digest()


def _labels_at_hand(dataset: Any) -> bytes:
    """Its `targets`, where torchvision's datasets keep a number for each sample."""
    with suppress(AttributeError, LookupError, TypeError, ValueError, RuntimeError):
        if np.ndim(dataset.targets[0]) == 0:
            return np.asarray(dataset.targets, np.float64).tobytes()
    return b""


def _checksum_of_file(path: Path) -> bytes:
    """Of its size, and of all of it or else of 1,024 evenly spaced MiB."""
    size = path.stat().st_size
    digest = hashlib.sha256(str(size).encode())
    with path.open("rb") as stream:
        for block in _spread(size // 2**20 + 1, 1024):
            stream.seek(block * 2**20)
            digest.update(stream.read(2**20))
    return digest.digest()


def _as_stored(tensor: Any) -> Any:
    import torch

    return tensor.reshape(-1).contiguous().view(torch.uint8)


def _contents(batch: Any, convert: Callable[[Any], Any]) -> list[bytes]:
    """The values of each of its tensors."""
    from lightning_utilities import apply_to_collection
    from torch import Tensor

    found = []

    def add(tensor: Tensor) -> Tensor:
        found.append(convert(tensor.detach().to_dense().cpu()).numpy().tobytes())
        return tensor

    apply_to_collection(batch, Tensor, add, allow_frozen=True)
    return found


class UserSource(Source):
    """The settings of a user's dataset that are ours.

    Attributes:
        task: `auto` takes whole-number targets for classes from 0, and floats for `regression`.
            With `other`, targets and outputs go to your loss as they are.
        num_classes: by default the dataset's `num_classes` or `classes`. Without either, every
            target is read once.
        val_fraction, test_fraction: the share to hold out, if the dataset lacks that split.
        num_workers: the processes that load samples. The result does not depend on it.
    """

    target: Any
    task: Literal["auto", "classification", "regression", "other"] = "auto"
    num_classes: Count | None = None
    val_fraction: Proportion = 0.0
    test_fraction: Proportion = 0.0
    num_workers: Annotated[Whole, Role.RECORD] = 0

    def load(self, data_dir: Path, seed: int) -> Dataset:
        from snvrg.optim.isolation import seed_generators

        title = f"dataset._target_={self.target.path}"
        seed_generators(0)  # so that every run of a comparison has the same samples and splits
        try:
            made = self.target(data_dir=str(data_dir))
            splits: dict[str, Any] = _splits(title, made)
            description = self._describe(made, splits)
        except UserError:
            raise
        except Exception as error:
            cause = error.__cause__ or error
            raise UserError(
                f"{title} failed: {type(cause).__name__}: {first_line(cause)}."
            ) from error
        splits |= self._held_out(splits)
        return UserDataset(
            **splits,
            classes=description.classes,
            description=description,
            num_workers=self.num_workers,
            files=tuple(_named_files(self.target)),
        )

    def _held_out(self, splits: dict[str, UserSplit]) -> dict[str, UserSplit]:
        train, parts = splits["train"], {}
        order = np.random.RandomState(0).permutation(len(train))
        for name, fraction in (("test", self.test_fraction), ("val", self.val_fraction)):
            if name not in splits and (count := round(fraction * len(train))):
                if count >= len(order):
                    raise UserError(
                        f"dataset.{name}_fraction={fraction} leaves none of the {len(train)} "
                        "samples for training. Lower it."
                    )
                parts[name], order = train.subset(np.sort(order[-count:])), order[:-count]
        return parts | {"train": train.subset(np.sort(order))} if parts else {}

    def _describe(self, made: Any, splits: dict[str, UserSplit]) -> Description:
        import torch

        train = splits["train"]
        inputs, targets = inputs_and_targets(train.seeded_batch(_spread(len(train))))
        task, has_targets = self.task, targets is not None
        if not has_targets:
            if task == "classification":
                raise UserError(f"dataset.task=classification needs labels. {WHERE_TARGETS_ARE}")
            targets = to_reconstruct(inputs)
            numbers = isinstance(targets, torch.Tensor) and targets.is_floating_point()
            task = "regression" if numbers and task != "other" else "other"
        elif not isinstance(targets, torch.Tensor):
            if task != "other":
                raise UserError(
                    f"The dataset's targets are not numbers, but {str(targets)[:60]}. Number the "
                    "classes from 0, or set dataset.task=other to give them to the loss."
                )
        elif task == "auto":
            task = "regression" if targets.is_floating_point() else "classification"
        classes, outputs, stray = None, 1, []
        if task == "classification":
            classes = outputs = self.num_classes or _declared_classes(made, train.dataset) or 0
            labels = _labels(splits, everywhere=not classes)
            classes = outputs = classes or max(2, labels[-1] + 1)
            stray = [label for label in labels if label != -100 and not 0 <= label < classes]
        elif task == "regression":
            outputs = targets[0].numel()
        return Description(
            "own",
            _shape(inputs),
            classes,
            outputs=outputs,
            other_task=task == "other",
            floating=isinstance(inputs, torch.Tensor) and inputs.is_floating_point(),
            own_batches=train.collate is not None,
            has_targets=has_targets,
            stray_labels=tuple(stray[:1] + stray[1:][-1:]),  # of two, a loss ignores only one
            **(_about_tokens(inputs, targets) if classes else {}),
        )


def _about_tokens(inputs: Any, labels: Any) -> dict[str, Any]:
    """Fields of `Description`, from a batch."""
    if isinstance(inputs, Mapping):
        inputs = list(inputs.values())
    given = inputs if isinstance(inputs, tuple | list) else [inputs]
    return {
        "is_language_model": _are_tokens(labels) and any(map(_are_tokens, given)),
        "targets_per_sample": max(1, int((labels != -100).sum())) / len(labels),
    }


def _are_tokens(values: Any) -> bool:
    """Whether a batch has a sequence of whole numbers for each sample."""
    import torch

    if not isinstance(values, torch.Tensor) or values.is_floating_point():
        return False
    return values.dim() == 2 and values.shape[1] > 1


def _named_files(target: Target) -> Iterator[Path]:
    for _, value in sorted(target.arguments.items()):
        with suppress(OSError, ValueError):  # a text that could be no path
            if isinstance(value, str) and Path(value).is_file():
                yield Path(value)


def source_of(target: Target) -> Source:
    """The settings of one of our readers or of a subclass, or else of whatever `target` gives."""
    if target.is_a(Source):
        return target.validated(Source)
    ours = [key for key in UserSource.model_fields if key != "target"]
    settings = target.take(ours, share=ours)
    if "task" in target.parameters:  # the word is common, and then means something else
        settings.pop("task", None)
    target.check_keys(also=ours)
    return validate(UserSource, {**settings, "target": target}, "dataset.")


def stored_source(section: Config, objects: Objects | None = None) -> Source:
    """That of a run's `dataset` section, for a look at the run, which downloads nothing."""
    section = section | {"download": False} if "download" in section else section
    return source_of(Target.of("dataset", {"dataset": section}, objects))


def _spread(size: int, count: int = PROBED) -> list[int]:
    return np.unique(np.linspace(0, size - 1, count).round()).astype(int).tolist()


def _shape(inputs: Any) -> Any:
    if isinstance(inputs, Mapping):
        shapes = {key: _shape(value) for key, value in inputs.items()}
        return shapes if len(shapes) > 1 else next(iter(shapes.values()))
    if isinstance(inputs, tuple | list) and not isinstance(inputs[0], str):
        return tuple(map(_shape, inputs))
    return tuple(getattr(inputs, "shape", ())[1:])


def _declared_classes(*owners: Any) -> int | None:
    for owner in owners:
        while owner is not None:
            if type(count := getattr(owner, "num_classes", None)) is int:
                return count
            if isinstance(names := getattr(owner, "classes", None), list | tuple):
                return len(names)
            owner = owner.dataset if hasattr(owner, "indices") else None  # a Subset's
    return None


def _labels(splits: dict[str, UserSplit], everywhere: bool) -> list[int]:
    def batches(size: int) -> Iterator[list[int]]:
        if not everywhere:
            return iter([_spread(size)])
        return (list(range(start, min(size, start + 256))) for start in range(0, size, 256))

    found: set[int] = set()
    for split in splits.values():
        for indices in batches(len(split)):
            labels = inputs_and_targets(split.seeded_batch(indices))[1].double()
            if len(odd := labels[labels % 1 != 0]):
                raise UserError(
                    f"The dataset has the label {odd[0]:g}, which is not a class. Number the "
                    "classes from 0, or set dataset.task=regression or other."
                )
            found.update(labels.long().unique().tolist())
    return sorted(found)


def _splits(title: str, made: Any) -> dict[str, UserSplit]:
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
