"""The settings of `dataset=table` and `dataset=libsvm`, and their last step, to a Dataset."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from snvrg.data.dataset import ClassificationSource, Dataset, Split, hold_out_test
from snvrg.data.description import Description
from snvrg.data.table.cells import Cells, is_number, tidy
from snvrg.data.table.file_formats import identify
from snvrg.data.table.libsvm import read_libsvm_inputs
from snvrg.data.table.ranks import equal_rows, ranks_of
from snvrg.data.table.targets import Task, read_targets
from snvrg.errors import UserError
from snvrg.options import Proportion, Role, UserPath


@dataclass
class Labelled:
    """The training and any test samples, with their labels as the files spell them.

    `groups` and `times` have a number for each training sample, or NaN.
    """

    inputs: list[Any]
    labels: list[Cells]
    preparation: dict[str, Any]
    facts: dict[str, Any] = field(default_factory=dict)
    has_classes: bool = False
    groups: np.ndarray | None = None
    times: np.ndarray | None = None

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
            It asks where whole numbers may be either.
        equal_rows: whether rows with equal features stay `together` on one side of a split, or
            are `independent`. `auto` keeps those together that chance does not explain.
        encoding: the code page of a text that is neither UTF-8 nor UTF-16. It is never guessed.
    """

    path: Annotated[UserPath, Role.PATH]
    test_path: Annotated[UserPath | None, Role.PATH] = None
    test_fraction: Proportion = 0.2
    task: Task = "auto"
    equal_rows: Literal["auto", "together", "independent"] = "auto"
    encoding: str | None = None

    @property
    def paths(self) -> list[Path]:
        return [self.path, *([self.test_path] if self.test_path else [])]

    def _divides(self, has_test: bool) -> bool:
        """Whether any of the training file's samples are held out."""
        return bool(self.val_fraction or self.train_size or (self.test_fraction and not has_test))

    def read_features(self, path: Path, description: Description) -> Any:
        """The samples of another file like this one."""
        kind, text = identify(path, self.encoding)
        if kind != "LIBSVM" or text is None or description.categories:
            raise UserError(f"{path} is {kind}, and the run was trained on another format.")
        return read_libsvm_inputs(text, description.first_index, description.input_shape[0])

    def _dataset(self, found: Labelled, shuffle: bool) -> Dataset:
        first, last = found.inputs[0].shape, found.inputs[-1].shape
        if first[1:] != last[1:]:
            raise UserError(
                f"{self.paths[-1]} has test samples of shape {last[1:]}, and the training samples "
                f"have {first[1:]}. Give both the same columns."
            )
        task = "classification" if found.has_classes and self.task == "auto" else self.task
        values, names = read_targets(self.path, found.labels, task)
        train, *tests = map(Split, found.inputs, np.split(values, first[:1]))
        test = tests[0] if tests else None
        if self._divides(bool(test)):
            groups = found.groups
            if groups is None and found.times is None and self.equal_rows != "independent":
                groups = equal_rows(train.inputs, only_copies=self.equal_rows == "auto")
            train = replace(train, ranks=ranks_of(groups, found.times))
        if shuffle:
            train, held_out = hold_out_test(train, 0 if test else self.test_fraction)
            test = test or held_out
        facts = {"file": self.path.name, **found.facts}
        data = Dataset(train, None, test, len(names) or None, names, facts=facts)
        return replace(data, preparation={**found.preparation, "from_file": True})


class TableSettings(FileSource):
    """Where a setting about the file is `None`, it is detected.

    Attributes:
        standardize: give features and numeric targets mean 0 and deviation 1 in training.
        sparse: `auto` keeps a large table that is mostly zeros sparse in memory.
        label: the label's column, by its name or its position from 1.
        ignore: columns to leave out.
        header: whether the first row has the columns' names.
        delimiter, decimal: what separates the cells, and the decimal mark.
        sheet: a workbook's sheet, by its name or its position among those that have cells.
        categorical: `one_hot` makes a feature of each category in a column of text.
        categorical_columns: columns that are categories, whatever they look like.
        numeric_columns: columns that are features with numbers, whatever they look like, or `all`
            for every column that is not in `categorical_columns`.
        missing: `drop` a row with a gap, or fill the gap with the training samples' `mean`.
        missing_marks: further spellings of a missing value, such as `-` or `-999`.
        group_by: a column, such as a patient's id, whose rows stay on one side of every split.
        order_by: a column of numbers or dates, whose latest rows are held out.
        first_release: read the file as version 0.1 did. Its stored runs get this by themselves.
    """

    standardize: bool = True
    sparse: Literal["auto", False] = "auto"
    label: str | None = None
    ignore: list[str] = Field(default_factory=list)
    header: bool | None = None
    delimiter: Literal["comma", "semicolon", "tab", "pipe", "space"] | None = None
    decimal: Literal["point", "comma"] | None = None
    sheet: str | None = None
    categorical: Literal["one_hot"] | None = None
    categorical_columns: list[str] = Field(default_factory=list)
    numeric_columns: list[str] | Literal["all"] = Field(default_factory=list)
    missing: Literal["drop", "mean"] | None = None
    missing_marks: list[str] = Field(default_factory=list)
    group_by: str | None = None
    order_by: str | None = None
    first_release: Annotated[bool, Role.RECORD] = False

    @property
    def word_marks(self) -> set[str]:
        """The user's marks for a missing value that are no numbers."""
        return {tidy(mark) for mark in self.missing_marks if not is_number(mark)}
