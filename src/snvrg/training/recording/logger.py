"""W&B among Lightning's loggers, for what callbacks log."""

from collections.abc import Mapping
from typing import Any

from pytorch_lightning.loggers import Logger

from snvrg.training.recording.tracking import Tracker


class TrackerLogger(Logger):
    """The latest value of each metric goes to W&B with the next row, and so at its cost."""

    def __init__(self, tracker: Tracker) -> None:
        super().__init__()
        self._tracker = tracker

    @property
    def name(self) -> str:
        return "wandb"

    @property
    def version(self) -> int:
        return 0

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._tracker.extras.update(metrics)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The run has them from its start."""
