"""The settings of `dataset=table` and `dataset=libsvm`, and their last step, to a Dataset."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from snvrg.data.dataset import ClassificationSource, Dataset, Split, hold_out_test
from snvrg.data.description import Description
from snvrg.data.table.cells import Cells
from snvrg.data.table.file_formats import identify
from snvrg.data.table.libsvm import read_libsvm_inputs
from snvrg.data.table.targets import Task, read_targets
from snvrg.errors import UserError
from snvrg.options import ADDED, Proportion, Role, UserPath


@dataclass
class Labelled:
    """The training and any test samples, with their labels as the files spell them."""

    inputs: list[Any]
    labels: list[Cells]
    preparation: dict[str, Any]
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    has_classes: bool = False

    @classmethod
    def of(cls, parts: Sequence[Split], first_index: int = 1) -> "Labelled":
        from pandas import Series

        labels = [Cells(Series(part.targets)) for part in parts]
        return cls([part.inputs for part in parts], labels, {"first_index": first_index})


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

    def _dataset(self, found: Labelled, shuffle: bool, release: int | None = None) -> Dataset:
        first, last = found.inputs[0].shape, found.inputs[-1].shape
        if first[1:] != last[1:]:
            raise UserError(
                f"{self.paths[-1]} has test samples of shape {last[1:]}, and the training samples "
                f"have {first[1:]}. Give both the same columns."
            )
        task = "classification" if found.has_classes and self.task == "auto" else self.task
        values, names, notes = read_targets(self.path, found.labels, task, release)
        train, *tests = map(Split, found.inputs, np.split(values, first[:1]))
        test = tests[0] if tests else None
        if shuffle:
            train, held_out = hold_out_test(train, 0 if test else self.test_fraction)
            test = test or held_out
        facts = {"file": self.path.name, **found.facts}
        data = Dataset(train, None, test, len(names) or None, names, facts=facts)
        preparation = {**found.preparation, "from_file": True}
        return replace(data, preparation=preparation, warnings=(*found.warnings, *notes))


class TableSettings(FileSource):
    """Where a setting about the file is `None`, it is detected.

    Attributes:
        standardize: give features and numeric targets mean 0 and deviation 1 in training.
        label: the label's column, by its name or its position from 1.
        ignore: columns to leave out.
        header: whether the first row has the columns' names.
        delimiter, decimal: what separates the cells, and the decimal mark.
        sheet: a workbook's sheet. By default the first that has cells.
        categorical: `one_hot` makes a feature of each category in a column of text.
        categorical_columns: columns that are categories, whatever they look like.
        missing: `drop` a row with a gap, or fill the gap with the training samples' `mean`.
        first_release, second_release: read the file as version 0.1 or 0.2 did. Their stored runs
            get this by themselves.
    """

    standardize: bool = True
    label: str | None = None
    ignore: list[str] = Field(default_factory=list)
    header: bool | None = None
    delimiter: Literal["comma", "semicolon", "tab", "pipe", "space"] | None = None
    decimal: Literal["point", "comma"] | None = None
    sheet: Annotated[str | None, ADDED] = None
    categorical: Annotated[Literal["one_hot"] | None, ADDED] = None
    categorical_columns: Annotated[list[str], ADDED] = Field(default_factory=list)
    missing: Annotated[Literal["drop", "mean"] | None, ADDED] = None
    first_release: Annotated[bool, Role.RECORD] = False
    second_release: Annotated[bool, Role.RECORD] = False

    @property
    def release(self) -> int | None:
        """The earlier one whose reading is kept."""
        return 1 if self.first_release else 2 if self.second_release else None
