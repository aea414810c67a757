"""A LIBSVM file as the papers use it: sparse, with its values as given."""

from pathlib import Path

from snvrg.data.dataset import Dataset
from snvrg.data.table.file_formats import identify
from snvrg.data.table.libsvm import read_libsvm
from snvrg.data.table.source import FileSource, Labelled
from snvrg.errors import UserError
from snvrg.options import Count, Proportion


class Libsvm(FileSource):
    """Its samples stay sparse.

    Attributes:
        features: the width, for a file that never sets its last features.
    """

    test_fraction: Proportion = 0.0
    features: Count | None = None

    def read(self, data_dir: Path) -> Dataset:
        texts = []
        for path in self.paths:
            kind, text = identify(path, self.encoding)
            if text is None or (kind != "LIBSVM" and ":" not in "".join(text.head)):
                raise UserError(f"{path} is not LIBSVM. If it is {kind}, use dataset=table.")
            texts.append(text)
        found = Labelled.of(*read_libsvm(texts, self.features))
        found.facts["format"] = "LIBSVM"
        return self._dataset(found, shuffle=self._divides(has_test=False))
