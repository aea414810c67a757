"""The dataset that a process has loaded for one job of a sweep, kept for the next."""

import json

from snvrg.data.dataset import Dataset
from snvrg.data.user_dataset import UserDataset
from snvrg.training import run
from snvrg.training.identity import is_generated
from snvrg.training.settings import Settings


class SharedData:
    def __init__(self) -> None:
        self._key: str | None = None
        self._data: Dataset | None = None

    def __call__(self, settings: Settings) -> Dataset:
        config, kind = settings.config, type(settings.dataset)
        ours = kind.__module__.startswith("snvrg.")
        seeded = not ours or is_generated(f"{kind.__module__}.{kind.__name__}")
        key = json.dumps(
            [config["dataset"], config["data_dir"], seeded and settings.seed], default=str
        )
        if key != self._key:
            self.clear()  # so that two are never in memory
            self._key, self._data = key, run.load_data(settings)
            if isinstance(self._data, UserDataset):
                # With random numbers of its own, each run has to find them as they were made.
                self._data = self._data.for_many_runs() if self._data.is_repeatable else None
        return self._data or run.load_data(settings)

    def clear(self) -> None:
        self._key = self._data = None
