"""`load_run`: a stored run's settings, metrics, model and predictions."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import nn

from snvrg import environment
from snvrg.batches.pipeline import Pipeline
from snvrg.components import DEFAULT_LOSS, Config, Objects
from snvrg.data.dataset import Dataset
from snvrg.data.description import Description
from snvrg.data.user_dataset import stored_source
from snvrg.errors import UserError, first_line
from snvrg.optim.isolation import evaluation_mode, rewinding_randomness
from snvrg.runs import checkpoint, prediction
from snvrg.runs.folder import RunFolder
from snvrg.runs.metrics import read_metrics
from snvrg.runs.model import build
from snvrg.runs.trust import check_own

AnyPath = str | os.PathLike[str]
_FILES = ("data_dir", "dataset.path", "dataset.test_path")
"""Where the data is. Most predictions do without it."""


class Run:
    """What `load_run` gives.

    Attributes:
        folder: where it is stored.
        config: its settings, as in config.yaml.
        summary: summary.json, which is empty while the run is going on or if it was killed.
        metrics: metrics.csv, as a DataFrame.

    Examples:
        After `python train.py output_dir=outputs/first`:

        >>> run = load_run("outputs/first")
        >>> run.config["optimizer"]["name"], run.metrics.epoch.tolist()[:3]
        ('snvrg', [0.0, 1.0, 2.0])
    """

    def __init__(
        self,
        folder: Path,
        weights: Path | None = None,
        data: Path | None = None,
        objects: Objects | None = None,
        trust: bool = False,
    ) -> None:
        self.folder, self._files = folder, RunFolder(folder)
        if not self._files.config.is_file():
            raise UserError(f"{folder} has no config.yaml. Give the folder of one run.")
        self.config = self._files.read_stored_config()
        self.summary = self._files.read_summary() or {}
        self.metrics: pd.DataFrame = read_metrics(self._files, self.summary)
        self._weights, self._data, self._objects = weights, data, objects
        self._trust = trust

    @property
    def model(self) -> nn.Module:
        """The trained network, in evaluation mode and at first on the CPU."""
        return self._built[0]

    @property
    def class_names(self) -> list[str]:
        """The classes of a table or an image folder, in the order of the model's outputs."""
        return list(self._built[1].description.class_names)

    def predict(self, samples: Any) -> np.ndarray:
        """Labels as the data spells them, or values, for samples as the data has them.

        Args:
            samples: for a table, a file like it, a DataFrame or rows of features. For images,
                pixels from 0 to 255, or for an image folder a list of files. For your own
                dataset, a list of inputs, a batch of them, or a Dataset.
        """
        model, pipeline = self._built
        pipeline.move_to(next(model.parameters()).device)
        with evaluation_mode(model), pipeline.measuring():
            batches = prediction.batches(samples, pipeline, self._source, self._load_data)
            results = [prediction.decide(model, inputs, pipeline) for inputs in batches]
        if not results:
            raise UserError("There are no samples to predict.")
        return prediction.named(prediction.joined(results), pipeline.description)

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    @cached_property
    def _built(self) -> tuple[nn.Module, Pipeline]:
        if not self._files.checkpoint.is_file():
            self._files.check_keeps_weights()
            raise UserError(f"{self.folder} has no checkpoints/last.ckpt, and so no model.")
        saved = checkpoint.load(self._files)
        arguments = "trust=True"
        if "model" in saved["config"].get("digests", {}):  # `compare` may have been given a lambda
            arguments = "model=make_model"
        self._check(saved["config"], "model", arguments)
        has_output = self.summary.keys() & {"output_step", "fell_back"}
        path = self._weights or (self._files.output if has_output else None)
        weights = (checkpoint.read(path) if path else saved)["state_dict"]
        stored = saved["description"]
        description = Description(**stored) if stored else self._describe(saved["data_fingerprint"])
        config = saved["config"] | {"loss": DEFAULT_LOSS}  # the run's own may not be at hand
        with rewinding_randomness(()):  # building draws weights, and must not disturb the caller
            model, pipeline = build(config, description, self._objects)
        try:
            model.load_state_dict(weights)
        except RuntimeError as error:
            raise UserError(
                f"The weights in {path or self._files.checkpoint} do not fit the model "
                f"({' '.join(str(error).split())[:300]}). Restore the code that trained them."
            ) from error
        return model.eval(), pipeline

    def _check(self, config: Config, group: str, arguments: str = "trust=True") -> None:
        """Whether this section can and may be built."""
        environment.check(config, lambda key: key.startswith(f"{group}.") and key not in _FILES)
        if not self._trust:
            check_own(config, group, f"load_run(..., {arguments})", self._objects)

    def _describe(self, fingerprint: str | None) -> Description:
        """Format 1 kept neither the shape of the samples nor their standardisation."""
        self._source()  # whose refusal has nothing to do with the data's place
        advice = (
            f"{self.folder} is of format 1, so its model and its preprocessing have to be rebuilt "
            "from its data. Give their place as load_run(..., data=)."
        )
        try:
            data = self._load_data()
        except UserError as error:
            raise UserError(f"{advice} {first_line(error)}.") from error
        if fingerprint and not data.has_fingerprint(fingerprint):
            raise UserError(f"{advice} The data that was found has other samples.")
        return data.describe()

    def _source(self) -> Any:
        config = dict(environment.in_use(self.config))
        section = config["dataset"] = dict(config["dataset"])
        if self._data and "path" in section:
            section["path"] = str(self._data)
            if section.get("test_path") and not Path(section["test_path"]).exists():
                section["test_path"] = str(self._data.with_name(Path(section["test_path"]).name))
        self._check(config, "dataset")
        return stored_source(section, self._objects)

    def _load_data(self) -> Dataset:
        config = environment.in_use(self.config)
        if not self._data:
            environment.check(config, lambda key: key in _FILES)
        with rewinding_randomness(()):
            return self._source().load(self._data or Path(config["data_dir"]), config["seed"])


def load_run(
    folder: AnyPath,
    *,
    checkpoint: AnyPath | None = None,
    data: AnyPath | None = None,
    model: Any = None,
    trust: bool = False,
) -> Run:
    """Open a run. Without `trust`, its model and its predictions call only snvrg's own parts.

    Args:
        folder: the run's folder.
        checkpoint: the weights to take in place of the run's result, such as those that a
            ModelCheckpoint kept.
        data: the `data_dir` or `dataset.path`, if it has moved. Only a run of format 1 needs it.
        model: what builds the network, if the run's `_target_` cannot be imported.
        trust: import and call any `_target_` that the run names, such as your own model or
            dataset. A run can name any code, so trust it only as you would a program.

    Examples:
        After `python train.py output_dir=outputs/first`:

        >>> from sklearn.datasets import load_digits
        >>> run = load_run("outputs/first")
        >>> run.summary["status"], run.predict(load_digits().images[:2]).tolist()
        ('finished', [0, 1])
    """

    def path(given: AnyPath | None) -> Any:
        return None if given is None else Path(given).expanduser()

    objects = {"model": model} if model else None
    return Run(path(folder), path(checkpoint), path(data), objects, trust)
