"""A user's table of features and labels: CSV, xlsx, Parquet, ARFF, NPZ or LIBSVM."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from snvrg.data import files
from snvrg.data.dataset import Dataset, Split
from snvrg.data.description import Description
from snvrg.data.table import columns, preparation
from snvrg.data.table.arrays import narrowed, read_npz, read_npz_inputs
from snvrg.data.table.file_formats import Format, identify
from snvrg.data.table.libsvm import read_libsvm
from snvrg.data.table.sheet import ReadOptions, Sheet, select
from snvrg.data.table.source import FileSource, Labelled
from snvrg.data.table.text import TextFile
from snvrg.errors import UserError
from snvrg.options import ADDED, Role

DENSE_UP_TO = 2**24
"""The cells up to which a LIBSVM file is made dense, however few are not zero."""


class Table(FileSource):
    """Where a setting is `None`, it is detected.

    `first_release` reads a file by the guesses of that release, for the runs that it stored.
    """

    standardize: bool = True
    label: str | None = None
    ignore: list[str] = Field(default_factory=list)
    header: bool | None = None
    delimiter: Literal["comma", "semicolon", "tab", "pipe", "space"] | None = None
    decimal: Literal["point", "comma"] | None = None
    sheet: Annotated[str | None, ADDED] = None
    categorical: Annotated[Literal["one_hot"] | None, ADDED] = None
    missing: Annotated[Literal["drop", "mean"] | None, ADDED] = None
    first_release: Annotated[bool, Role.RECORD] = False

    def load(self, data_dir: Path, seed: int) -> Dataset:
        data = super().load(data_dir, seed)
        fill = self.missing == "mean" and not (data.is_sparse or data.has_images)
        return preparation.fit(data, fill, self.standardize)

    def read(self, data_dir: Path) -> Dataset:
        kinds, texts = zip(*(identify(path, self.encoding) for path in self.paths), strict=True)
        if len({kind if kind in ("NPZ", "LIBSVM") else "" for kind in kinds}) > 1:
            raise UserError(f"{self.path} is {kinds[0]}, and {self.test_path} is {kinds[1]}.")
        if kinds[0] in ("NPZ", "LIBSVM"):
            found = self._arrays(texts)
        else:
            found = self._columns(list(map(self._sheet, self.paths, kinds, texts)))
        found = self._without_gaps(replace(found, facts={"format": kinds[0], **found.facts}))
        return self._dataset(replace(found, decimal=None) if self.first_release else found)

    def read_features(self, path: Path, description: Description) -> Any:
        """The samples of another file like this one, with or without their labels."""
        kind, text = identify(path, self.encoding)
        if kind == "LIBSVM":
            return super().read_features(path, description)
        if kind == "NPZ":
            return read_npz_inputs(path)
        sheet = self._sheet(path, kind, text, labelled=False)
        wanted = description.columns
        return replace(sheet, frame=select(path, sheet.frame, wanted)) if wanted else sheet.frame

    def _sheet(self, path: Path, kind: Format, text: Any, labelled: bool = True) -> Sheet:
        from snvrg.data.table import delimited, typed  # pandas is slow to import

        options = ReadOptions(
            **self.model_dump(include={"label", "header", "delimiter", "decimal", "sheet"}),
            ignore=self.ignore if labelled else (),
            labelled=labelled,
            expects_missing=self.missing is not None,
            first_release=self.first_release,
        )
        if text:
            return (typed.read_arff if kind == "ARFF" else delimited.read_delimited)(text, options)
        return (typed.read_xlsx if kind == "xlsx" else typed.read_parquet)(path, options)

    def _columns(self, sheets: Sequence[Sheet]) -> Labelled:
        faults, first = columns.Faults(), sheets[0]
        labels = [columns.read_labels(sheet, faults, self.first_release) for sheet in sheets]
        features = columns.read_features(sheets, faults, self._subtracts_offsets)
        faults.refuse(first, self.categorical is not None, self.missing is not None)
        notes = [note for sheet in sheets for note in sheet.warnings]
        notes += columns.about_the_label(first) if self.label is None else ()
        notes += columns.about_the_features(first, features)
        matrices = np.split(features.matrix, [len(first.frame)])
        parts = [
            Split(matrix, y)[~gaps if gaps.any() else slice(None)]
            for matrix, (y, gaps) in zip(matrices, labels, strict=False)
        ]
        prepared = {"columns": tuple(first.features), "categories": features.categories}
        prepared |= self._offsets(features.offsets, first.features, notes)
        facts = {"label": first.label, "dropped": sum(int(gaps.sum()) for _, gaps in labels)}
        return Labelled(parts, prepared, facts, notes, first.decimal)

    def _arrays(self, texts: Sequence[TextFile]) -> Labelled:
        for setting in ("label", "ignore"):
            if getattr(self, setting) and not self.first_release:
                note = f"dataset.{setting} has no effect on {self.path}, which has no columns."
                found = self.model_copy(update={setting: None})._arrays(texts)
                return replace(found, warnings=[*found.warnings, note])
        prepared: dict[str, Any] = {}
        if texts[0] is None:
            read = [read_npz(path) for path in self.paths]
            parts = read[0] if len(read) == 1 else [read[0][0], read[1][-1]]
        else:
            parts, prepared["first_index"] = read_libsvm(texts)
            cells = sum(map(len, parts)) * parts[0].inputs.shape[1]
            mostly_zero = 4 * sum(part.inputs.nnz for part in parts) < cells
            if cells > DENSE_UP_TO and mostly_zero and not self.first_release:
                return Labelled(parts, prepared)
            files.check_size(f"{self.path}, as a dense table,", 8 * cells)
            parts = [Split(part.inputs.toarray(), part.targets) for part in parts]
        notes: list[str] = []
        parts, offsets = narrowed(self.path, parts, self._subtracts_offsets, bool(self.missing))
        prepared |= self._offsets(offsets, [str(n + 1) for n in range(len(offsets))], notes)
        return Labelled(parts, prepared, warnings=notes)

    @property
    def _subtracts_offsets(self) -> bool:
        return self.standardize and not self.first_release

    def _offsets(self, offsets: np.ndarray, names: Sequence[str], notes: list[str]) -> Any:
        if offsets.any() and not self.standardize:
            notes.append(
                f"Column {names[np.flatnonzero(offsets)[0]]!r} of {self.path} has large values "
                "close together, which float32 blurs. Set dataset.standardize=true."
            )
        return {"offsets": offsets.tolist()} if offsets.any() and self._subtracts_offsets else {}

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
        dropped = found.facts.get("dropped", 0) + sum(map(len, found.parts)) - sum(map(len, parts))
        return replace(found, parts=parts, facts={**found.facts, "dropped": dropped})
