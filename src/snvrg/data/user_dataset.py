"""A user's map-style Dataset or LightningDataModule as a run's data, and its settings."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np

from snvrg.components import Config, Objects, Target, validate
from snvrg.data.dataset import Dataset, Source
from snvrg.data.description import Description
from snvrg.data.user_description import describe
from snvrg.data.user_fingerprint import QUICK, fingerprint_of, glimpse_of
from snvrg.data.user_loaders import splits_of
from snvrg.data.user_split import UserSplit
from snvrg.errors import UserError, first_line, warn
from snvrg.options import Count, Proportion, Role, Whole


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
        return self._glimpse is not None

    def for_many_runs(self) -> "UserDataset":
        splits = self._own_splits
        return replace(self, **{name: replace(each, kept={}) for name, each in splits.items()})

    def fingerprint(self, quick: bool = False) -> str:
        """A `quick` one reads only a thousand of the samples that have to be loaded."""
        if not self.is_repeatable:
            warn(
                "the dataset's samples change from one reading to the next, whatever the "
                "seeds of torch, NumPy and Python, so this run cannot be repeated bit for bit."
            )
        return self._fingerprint(quick)

    def has_fingerprint(self, stored: str) -> bool:
        """A run may have stored a mere glimpse, which no migration can complete."""
        if stored == (self._glimpse or glimpse_of(self._own_splits, values=False)):
            return True
        return stored == self._fingerprint(quick=stored.startswith(QUICK))

    def _fingerprint(self, quick: bool) -> str:
        known = self._fingerprints
        if quick not in known:
            known[quick] = fingerprint_of(self._own_splits, self.files, self.is_repeatable, quick)
        return known[quick]

    @cached_property
    def _fingerprints(self) -> dict[bool, str]:
        return {}

    @cached_property
    def _glimpse(self) -> str | None:
        """`None` if two readings differ."""
        first, second = glimpse_of(self._own_splits), glimpse_of(self._own_splits)
        return first if first == second else None

    @property
    def _own_splits(self) -> dict[str, Any]:
        return self.splits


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
            splits: dict[str, Any] = splits_of(title, made)
            description = describe(made, splits, self.task, self.num_classes)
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
        fractions = {"test": self.test_fraction, "val": self.val_fraction}
        wanted = [n for n in fractions if n not in splits and round(fractions[n] * len(train))]
        if not wanted:
            return {}
        order = np.random.RandomState(0).permutation(len(train))
        for name in wanted:
            count = round(fractions[name] * len(train))
            if count >= len(order):
                raise UserError(
                    f"dataset.{name}_fraction={fractions[name]} leaves none of the {len(train)} "
                    "samples for training. Lower it."
                )
            parts[name], order = train.subset(np.sort(order[-count:])), order[:-count]
        return parts | {"train": train.subset(np.sort(order))}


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
