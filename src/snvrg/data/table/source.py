"""What `dataset=table` and `dataset=libsvm` share: a file, perhaps a test file, and a task."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from snvrg.data.dataset import ClassificationSource, Dataset, Split, hold_out_test, shuffled
from snvrg.data.description import Description
from snvrg.data.table.file_formats import identify
from snvrg.data.table.libsvm import read_libsvm_inputs
from snvrg.data.table.targets import Task, read_targets
from snvrg.errors import UserError
from snvrg.options import ADDED, Proportion, Role, UserPath


@dataclass(frozen=True)
class Labelled:
    """The training and any test samples, with their labels as the files spell them."""

    parts: Sequence[Split]
    preparation: dict[str, Any] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    decimals: Sequence[str | None] = ("point", "point")  # with `None`, a comma is like a point
    has_classes: bool = False


class FileSource(ClassificationSource):
    """Labelled samples in a file.

    Attributes:
        path: the training file.
        test_path: a file of test samples.
        test_fraction: the share to hold out for testing, if there are no test samples.
        task: `auto` takes text and whole numbers for classes, unless nearly all numbers differ.
        encoding: the code page of a text that is neither UTF-8 nor UTF-16. It is never guessed.
    """

    path: Annotated[UserPath, Role.PLACE]
    test_path: Annotated[UserPath | None, Role.PLACE] = None
    test_fraction: Proportion = 0.2
    task: Annotated[Task, ADDED] = "auto"
    encoding: str | None = None

    @property
    def paths(self) -> list[Path]:
        return [self.path, *([self.test_path] if self.test_path else [])]

    def read_features(self, path: Path, description: Description) -> Any:
        """The samples of another file like this one."""
        kind, text = identify(path, self.encoding)
        if kind != "LIBSVM" or text is None or description.categories:
            raise UserError(f"{path} is {kind}, and the run was trained on another format.")
        return read_libsvm_inputs(text, description.first_index, description.input_shape[0])

    def _dataset(self, found: Labelled, shuffle: bool = True, as_released: bool = False) -> Dataset:
        parts = found.parts
        if len({part.inputs.shape[1:] for part in parts}) > 1:
            raise UserError(
                f"{self.paths[-1]} has test samples of shape {parts[1].inputs.shape[1:]}, and the "
                f"training samples have {parts[0].inputs.shape[1:]}. Give both the same columns."
            )
        task = "classification" if found.has_classes and self.task == "auto" else self.task
        labels = [part.targets for part in parts]
        targets = read_targets(self.path, labels, found.decimals, task, as_released)
        pairs = zip(parts, np.split(targets.values, [len(parts[0])]), strict=False)
        train, *tests = (replace(part, targets=values) for part, values in pairs)
        test = tests[0] if tests else None
        if shuffle:
            train, test = (
                (shuffled(train), test) if test else hold_out_test(train, self.test_fraction)
            )
        return Dataset(
            train,
            None,
            test,
            len(targets.names) or None,
            targets.names,
            preparation={**found.preparation, "from_file": True},
            facts={"file": self.path.name, **found.facts},
            warnings=(*found.warnings, *targets.warnings),
        )
