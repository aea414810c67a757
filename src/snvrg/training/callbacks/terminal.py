"""What the terminal shows of a run's progress: loss, gradient evaluations and the time left."""

import sys
import time
from typing import Any

import pytorch_lightning as pl
from tqdm import tqdm

from snvrg.training.loop import TrainingModule

FORMAT = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}, {remaining} left]"
SECONDS_BETWEEN_LINES = 10


class ProgressBar(pl.Callback):
    """A live bar on a terminal. Anywhere else, such as in a log file, a line now and then."""

    def __init__(self, module: TrainingModule) -> None:
        self._module = module
        self._bar: tqdm[Any] | None = None

    def on_train_start(self, *_: Any) -> None:
        self._started, self._printed = time.monotonic(), 0.0
        budget = self._module.budget
        self._look: Any = {"total": budget.limit, "initial": budget.spent, "bar_format": FORMAT}
        if sys.stderr.isatty() and not self._module.outcome:
            self._bar = tqdm(**self._look, smoothing=0, dynamic_ncols=True)

    def on_train_batch_end(self, trainer: pl.Trainer, _: Any, outputs: Any, *__: Any) -> None:
        progress, budget = self._module.progress, self._module.budget
        spent = min(budget.spent, budget.limit)
        text = (
            f"epoch {progress.amount('epochs'):.1f}, {progress.grad_evals:,} grad evals, "
            f"batch loss {outputs['loss'].item():.4g}"
        )
        now = time.monotonic()
        if self._bar is not None:
            self._bar.set_description_str(text, refresh=False)
            self._bar.update(spent - self._bar.n)
        elif now - self._printed > SECONDS_BETWEEN_LINES or self._module.outcome:
            elapsed = now - self._started
            line = tqdm.format_meter(spent, elapsed=elapsed, prefix=text, ascii=True, **self._look)
            print(line, file=sys.stderr, flush=True)
            self._printed = now

    def on_train_end(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()


class Events(pl.Callback):
    """A line for each of the optimizer's events, such as a step off a saddle point."""

    def on_train_start(self, _: Any, module: Any) -> None:
        self._told = len(module.stepper.events())

    def on_train_batch_end(self, _: Any, module: Any, *__: Any) -> None:
        for event in module.stepper.events()[self._told :]:
            tqdm.write(event)
            self._told += 1
