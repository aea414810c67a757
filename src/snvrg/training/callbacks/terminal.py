"""What the terminal shows of a run's progress: loss, gradient evaluations and the time left."""

from typing import Any

import pytorch_lightning as pl
from tqdm import tqdm

from snvrg.training.loop import TrainingModule

FORMAT = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}, {remaining} left]"


class ProgressBar(pl.Callback):
    """It is drawn at most once a second, because a log file keeps every drawing."""

    def __init__(self, module: TrainingModule) -> None:
        self._module = module
        self._bar: tqdm[Any] | None = None

    def on_train_start(self, *_: Any) -> None:
        budget = self._module.budget
        self._bar = tqdm(
            desc=self._cost(),
            total=budget.limit,
            initial=budget.spent,
            bar_format=FORMAT,
            mininterval=1,
            miniters=0,
            smoothing=0,
            dynamic_ncols=True,
            disable=bool(self._module.outcome),  # nothing is left to train
        )

    def on_train_batch_end(self, trainer: pl.Trainer, _: Any, outputs: Any, *__: Any) -> None:
        assert self._bar is not None
        budget = self._module.budget
        text = f"{self._cost()}, batch loss {outputs['loss'].item():.4g}{self._own_metrics()}"
        self._bar.set_description_str(text, refresh=False)
        self._bar.update(min(budget.spent, budget.limit) - self._bar.n)

    def _cost(self) -> str:
        progress = self._module.progress
        text = f"epoch {progress.amount('epochs'):.1f}, {progress.grad_evals:,} grad evals"
        return f"{text}, {progress.tokens:,} tokens" if self._module.counts_tokens else text

    def _own_metrics(self) -> str:
        """The user's, as of the last row."""
        module, text = self._module, ""
        split = "val" if "val" in module.parts.readers.splits else "test"
        for name in (f"{split}_{name}" for name in module.settings.metrics):
            if module.row.get(name) is not None:
                text += f", {name} {module.row[name]:.4g}"
        if text and len(module.parts.readers.splits[split]) < len(module.parts.data.splits[split]):
            text += " on a sample"
        return text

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
