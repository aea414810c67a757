"""A user's table of features and labels: CSV, xlsx, Parquet, ARFF, NPZ or LIBSVM."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from snvrg.data import files
from snvrg.data.dataset import Dataset
from snvrg.data.description import Description
from snvrg.data.table import columns, first_release, preparation, questions
from snvrg.data.table.cells import Cells
from snvrg.data.table.file_formats import Format, identify
from snvrg.data.table.libsvm import read_libsvm
from snvrg.data.table.npz import read_npz, read_npz_inputs
from snvrg.data.table.schema import Schema
from snvrg.data.table.sheet import Sheet
from snvrg.data.table.source import Labelled, TableSettings
from snvrg.data.table.split_columns import groups_in, times_in
from snvrg.errors import UserError

_ABOUT_COLUMNS = ("label", "ignore", "categorical_columns", "missing_marks", "group_by", "order_by")


class Table(TableSettings):
    """Features and labels, in any of those formats."""

    def load(self, data_dir: Path, seed: int) -> Dataset:
        data = super().load(data_dir, seed)
        fill = self.missing == "mean" and not (data.is_sparse or data.has_images)
        return preparation.fit(data, fill, self.standardize, may_be_sparse=bool(self.sparse))

    def read(self, data_dir: Path) -> Dataset:
        if not self.first_release:
            return self._dataset(self._labelled(), shuffle=True)
        found = self.model_copy(update=first_release.guesses(self))._labelled()
        found.labels = first_release.merged_labels(found.labels)
        return self._dataset(found, shuffle=True)

    def _labelled(self) -> Labelled:
        kinds, texts = zip(*(identify(path, self.encoding) for path in self.paths), strict=True)
        has_arrays = {"NPZ", "LIBSVM"}.intersection(kinds)
        if has_arrays and kinds[0] != kinds[-1]:
            raise UserError(f"{self.path} is {kinds[0]}, and {self.test_path} is {kinds[1]}.")
        found = self._arrays(kinds[0], texts) if has_arrays else self._columns(kinds, texts)
        found.facts = {"format": kinds[0], **found.facts, "dropped": self._drop_gaps(found)}
        return found

    def read_features(self, path: Path, description: Description) -> Any:
        """The samples of another file like this one, with or without their labels."""
        kind, text = identify(path, self.encoding)
        if kind in ("NPZ", "LIBSVM"):
            return super().read_features(path, description) if text else read_npz_inputs(path)
        schema = Schema.of(description)
        decimal = None if schema.decimal else self.decimal  # the schema's holds for one delimiter
        changes = {"missing": None if self.missing == "drop" else self.missing, "decimal": decimal}
        return self.model_copy(update=changes)._sheet(path, kind, text, schema)

    def _sheet(self, path: Path, kind: Format, text: Any, known: Schema | None = None) -> Sheet:
        from snvrg.data.table import delimited, typed  # pandas is slow to import

        readers: Any = {
            "CSV": delimited.read_delimited,
            "ARFF": typed.read_arff,
            "xlsx": typed.read_xlsx,
            "Parquet": typed.read_parquet,
        }
        try:
            return readers[kind](text or path, self, known)
        except ModuleNotFoundError:
            raise UserError(
                f"{path} needs an extra: pip install 'snvrg[{kind.lower()}]'."
            ) from None

    def _columns(self, kinds: Sequence[Format], texts: Sequence[Any]) -> Labelled:
        first = self._sheet(self.path, kinds[0], texts[0])
        schema = columns.with_types(first)
        test = self._sheet(self.test_path, kinds[1], texts[1], schema) if self.test_path else None
        found = Labelled([], [], schema.stored(), {"label": schema.label})
        for sheet in filter(None, (first, test)):
            asked = list(self._questions(sheet, first, schema))
            found.inputs.append(columns.training_features(sheet, schema, self, asked))
            found.labels.append(sheet.cells[schema.label])
        row_names = sorted(set(first.schema.columns) - set(schema.columns))
        if row_names:
            found.facts["row_names"] = row_names
        if schema.group_by:
            found.groups = groups_in(first, schema.group_by, test)
        if schema.order_by:
            found.times = times_in(first, schema.order_by)
        found.has_classes = schema.label in schema.categories
        self._narrow(found, found.inputs, schema.columns)
        return found

    def _questions(self, sheet: Sheet, training: Sheet, schema: Schema) -> Iterator[str]:
        if sheet is training:
            if self.label is None:
                yield from questions.about_the_label(sheet, schema)
            is_shuffled = self._divides(bool(self.test_path)) and not schema.order_by
            yield from questions.about_the_features(sheet, schema, is_shuffled)
            if self.missing == "mean" and schema.label not in schema.categories:
                yield from questions.about_notes(sheet, schema)
        texts = [name for name in schema.undeclared if name in schema.categories]
        if schema.label not in schema.categories and training.cells[schema.label].words.any():
            texts.append(schema.label)
        for name in texts:
            yield from questions.about_spellings(sheet, name, training.cells[name].counts())

    def _arrays(self, kind: Format, texts: Sequence[Any]) -> Labelled:
        given = {name: getattr(self, name) for name in _ABOUT_COLUMNS}
        if kind == "LIBSVM" and self.label == "1":  # which is where its label is
            del given["label"]
        for name, value in given.items():
            if value:
                raise UserError(
                    f"dataset.{name}={value} cannot apply to {self.path}, since {kind} has no "
                    "columns of cells. Leave the setting out, or save the data as CSV or Parquet."
                )
        if kind == "NPZ":
            read = [read_npz(path) for path in self.paths]
            found = Labelled.of(read[0] if len(read) == 1 else [read[0][0], read[1][-1]])
        else:
            found = Labelled.of(*read_libsvm(texts))
            cells = sum(each.shape[0] * each.shape[1] for each in found.inputs)
            nonzeros = sum(each.nnz for each in found.inputs)
            if self.sparse and preparation.stays_sparse(cells, nonzeros):
                return found
            files.check_size(f"{self.path}, as a dense table,", 8 * cells)
            found.inputs = [each.toarray() for each in found.inputs]
        shape = found.inputs[0].shape[1:]
        if len(shape) > 1 or shape != found.inputs[-1].shape[1:]:  # images, or `_dataset` refuses
            return found
        self._narrow(found, [each.T for each in found.inputs], range(1, shape[0] + 1))
        for matrix in found.inputs:
            wrong = np.isinf(matrix) if self.missing else ~np.isfinite(matrix)
            if wrong.any():
                raise UserError(
                    f"{self.path}: sample {wrong.any(1).argmax() + 1} has a value that is "
                    "missing or too large. Correct it, or set dataset.missing=drop or mean."
                )
        return found

    def _narrow(self, found: Labelled, tables: Sequence[Any], names: Sequence[Any]) -> None:
        """Make each file's columns its inputs, in float32."""
        blurs, medians = preparation.blurs(tables)
        offsets = np.zeros(len(blurs))
        if self.first_release:  # its runs were trained on the blurred values
            blurs[:] = 0
        if self.standardize:
            offsets = np.where(blurs > 1e-4, medians, 0)
        elif blurs.max() > 0.01:
            worst = int(blurs.argmax())
            raise UserError(
                f"Column {names[worst]!r} of {self.path} has large values close together, "
                "which float32 blurs under dataset.standardize=false. Set that to true, or "
                f"subtract {medians[worst]:.15g} from the column."
            )
        if offsets.any():
            found.preparation["offsets"] = offsets.tolist()
        found.inputs = [preparation.narrowed(table, offsets) for table in tables]

    def _drop_gaps(self, found: Labelled) -> int:
        if not self.missing:
            return 0
        dropped = 0
        for number, labels in enumerate(found.labels):
            inputs, kept = found.inputs[number], ~labels.missing
            if self.missing == "drop" and isinstance(inputs, np.ndarray):
                kept &= ~np.isnan(inputs).reshape(len(kept), -1).any(1)
            for values in (found.groups, found.times):
                if number == 0 and values is not None:
                    kept &= ~np.isnan(values)
            if not kept.any():
                raise UserError(
                    f"dataset.missing={self.missing} leaves no row of {self.path}. Leave out the "
                    "emptiest columns with dataset.ignore, or see that dataset.label is right."
                )
            if not kept.all():
                found.labels[number] = Cells(labels.column[kept], labels.decimal, labels.gaps)
                found.inputs[number] = inputs[kept]
                dropped += int((~kept).sum())
            if number == 0 and found.groups is not None:
                found.groups = found.groups[kept]
            if number == 0 and found.times is not None:
                found.times = found.times[kept]
        return dropped
