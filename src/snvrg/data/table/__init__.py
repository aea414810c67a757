"""A user's table of features and labels: CSV, xlsx, Parquet, ARFF, NPZ or LIBSVM."""

from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from snvrg.data import files
from snvrg.data.dataset import Dataset, Split
from snvrg.data.description import Description
from snvrg.data.table import columns, preparation
from snvrg.data.table.arrays import read_npz, read_npz_inputs
from snvrg.data.table.file_formats import Format, identify
from snvrg.data.table.libsvm import read_libsvm
from snvrg.data.table.schema import Schema
from snvrg.data.table.sheet import ReadOptions, Sheet
from snvrg.data.table.source import FileSource, Labelled
from snvrg.data.table.text import TextFile
from snvrg.errors import UserError
from snvrg.options import ADDED, Role

DENSE_UP_TO = 2**24
"""The cells up to which a table is made dense, however few are not zero."""


class Table(FileSource):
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

    def load(self, data_dir: Path, seed: int) -> Dataset:
        data = super().load(data_dir, seed)
        fill = self.missing == "mean" and not (data.is_sparse or data.has_images)
        dense_up_to = np.inf if self._is_as_released else DENSE_UP_TO
        return preparation.fit(data, fill, self.standardize, dense_up_to)

    def read(self, data_dir: Path) -> Dataset:
        kinds, texts = zip(*(identify(path, self.encoding) for path in self.paths), strict=True)
        if len({kind if kind in ("NPZ", "LIBSVM") else "" for kind in kinds}) > 1:
            raise UserError(f"{self.path} is {kinds[0]}, and {self.test_path} is {kinds[1]}.")
        found = (
            self._arrays(texts) if kinds[0] in ("NPZ", "LIBSVM") else self._columns(kinds, texts)
        )
        found = self._without_gaps(replace(found, facts={"format": kinds[0], **found.facts}))
        return self._dataset(found, as_released=self._is_as_released)

    def read_features(self, path: Path, description: Description) -> Any:
        """The samples of another file like this one, with or without their labels."""
        kind, text = identify(path, self.encoding)
        if kind == "LIBSVM":
            return super().read_features(path, description)
        if kind == "NPZ":
            return read_npz_inputs(path)
        schema = Schema.of(description)
        learnt = {"decimal": None} if schema.decimal else {}  # it holds for the same delimiter
        return self._sheet(path, kind, text, schema=schema, labelled=False, **learnt)

    def _sheet(self, path: Path, kind: Format, text: Any, **changes: Any) -> Sheet:
        from snvrg.data.table import delimited, typed  # pandas is slow to import

        given = self.model_dump(include={each.name for each in fields(ReadOptions)})
        fills = self.missing == "mean" or (self.missing is not None and "labelled" not in changes)
        given |= {"expects_missing": fills, "second_release": self._is_as_released}
        options = ReadOptions(**given | changes)
        if text:
            return (typed.read_arff if kind == "ARFF" else delimited.read_delimited)(text, options)
        return (typed.read_xlsx if kind == "xlsx" else typed.read_parquet)(path, options)

    def _columns(self, kinds: Sequence[Format], texts: Sequence[Any]) -> Labelled:
        first, faults = self._sheet(self.path, kinds[0], texts[0]), columns.Faults()
        schema = columns.with_types(first, faults, not self._is_as_released)
        sheets, labels, vectors = [first], [], []
        if self.test_path:
            sheets.append(self._sheet(self.test_path, kinds[1], texts[1], schema=schema))
        for sheet in sheets:
            labels.append(columns.read_labels(sheet, faults, self.first_release))
            vectors.append(list(columns.feature_vectors(sheet, schema, faults)))
            faults.refuse(sheet, self.categorical is not None, self.missing is not None)
        notes = [note for sheet in sheets for note in sheet.warnings]
        notes += columns.about_the_label(first) if self.label is None else ()
        notes += columns.about_the_features(first, schema, not self._is_as_released)
        matrices, offsets = self._narrowed(vectors, schema.columns, notes)
        parts, prepared = list(map(Split, matrices, labels)), schema.stored() | offsets
        marks = [None if self.first_release else each.schema.decimal or "point" for each in sheets]
        facts, has_classes = {"label": schema.label}, schema.label in schema.categories
        return Labelled(parts, prepared, facts, notes, marks, has_classes)

    def _arrays(self, texts: Sequence[TextFile]) -> Labelled:
        notes = [
            f"dataset.{setting} has no effect on {self.path}, which has no columns."
            for setting in ("label", "ignore", "categorical_columns")
            if getattr(self, setting)
        ]
        prepared: dict[str, Any] = {}
        if texts[0] is None:
            read = [read_npz(path) for path in self.paths]
            parts = read[0] if len(read) == 1 else [read[0][0], read[1][-1]]
        else:
            parts, prepared["first_index"] = read_libsvm(texts)
            cells = sum(map(len, parts)) * parts[0].inputs.shape[1]
            nonzeros = sum(part.inputs.nnz for part in parts)
            if cells > max(DENSE_UP_TO, 4 * nonzeros) and not self.first_release:
                return Labelled(parts, prepared, warnings=notes)
            files.check_size(f"{self.path}, as a dense table,", 8 * cells)
            parts = [Split(part.inputs.toarray(), part.targets) for part in parts]
        if parts[0].inputs.ndim == 2 and len({part.inputs.shape[1:] for part in parts}) == 1:
            names = range(1, parts[0].inputs.shape[1] + 1)
            matrices, offsets = self._narrowed([part.inputs.T for part in parts], names, notes)
            for matrix in matrices:
                if (wrong := (np.isinf(matrix) if self.missing else ~np.isfinite(matrix))).any():
                    raise UserError(
                        f"{self.path}: sample {wrong.any(1).argmax() + 1} has a value that is "
                        "missing or too large. Correct it, or set dataset.missing=drop or mean."
                    )
            parts, prepared = (
                list(map(Split, matrices, (p.targets for p in parts))),
                prepared | offsets,
            )
        return Labelled(parts, prepared, warnings=notes)

    @property
    def _is_as_released(self) -> bool:
        return self.first_release or self.second_release

    def _narrowed(self, tables: Sequence[Any], names: Sequence[Any], notes: list[str]) -> Any:
        subtract = self.standardize and not self.first_release
        matrices, offsets = preparation.narrowed(tables, subtract)
        if offsets.any() and not self.standardize:
            notes.append(
                f"Column {names[np.flatnonzero(offsets)[0]]!r} of {self.path} has large values "
                "close together, which float32 blurs. Set dataset.standardize=true."
            )
        return matrices, {"offsets": offsets.tolist()} if offsets.any() and subtract else {}

    def _without_gaps(self, found: Labelled) -> Labelled:
        parts = list(found.parts)
        for number, part in enumerate(parts if self.missing else ()):
            gaps = part.targets != part.targets
            if self.missing == "drop" and isinstance(part.inputs, np.ndarray):
                gaps |= np.isnan(part.inputs).reshape(len(part), -1).any(1)
            parts[number] = part[~gaps] if gaps.any() else part
        if not all(parts):
            raise UserError(
                f"dataset.missing={self.missing} leaves no row of {self.path}. Leave out the "
                "emptiest columns with dataset.ignore, or use dataset.missing=mean."
            )
        dropped = sum(map(len, found.parts)) - sum(map(len, parts))
        return replace(found, parts=parts, facts={**found.facts, "dropped": dropped})
