"""The one place that decides when a run is measured, saved and stopped, and with what status."""

import math
import signal
import time
from typing import Any

import pytorch_lightning as pl
import torch
import torch.distributed as dist

from snvrg.runs.checkpoint import Checkpoint
from snvrg.training.diagnostics import estimator_errors
from snvrg.training.launch.signals import StopSignals
from snvrg.training.loop import TrainingModule
from snvrg.training.recording.recorder import Recorder


class Driver(pl.callbacks.Checkpoint):
    """Acts between steps, with the training clock stopped.

    A row is due at a cost and not at a number of batches, so Lightning offers validation after
    each batch, and this switches it on when a row is due. Lightning calls a `Checkpoint` last, so
    what is saved includes what the other callbacks made of the row.
    """

    def __init__(
        self,
        module: TrainingModule,
        recorder: Recorder,
        signals: StopSignals,
        saved: Checkpoint | None,
    ) -> None:
        self._module, self._recorder, self._signals, self._saved = module, recorder, signals, saved
        self._status: str | None = None
        self._interrupted = False
        self._closing_row: dict[str, Any] | None = None
        self._diagnostics: list[dict[str, Any]] = []
        self.summary: dict[str, Any] = {}
        module.stop_requested = lambda: signals.received is not None

    def on_fit_start(self, *_: Any) -> None:
        if self._saved:
            self._recorder.restore(self._saved)

    def on_train_start(self, trainer: pl.Trainer, *_: Any) -> None:
        module, recorder = self._module, self._recorder
        self._signals.catch()
        self._deadline = time.monotonic() + module.settings.trainer.max_seconds
        recorder.open(resumed=self._saved is not None)
        self._saved, self._status = None, module.outcome
        if not recorder.last_row:
            module.decay()
            self._record_unvalidated()
        elif self._reached_target() or recorder.stopped_by_callback:
            self._status = self._status or "finished"
        row = recorder.last_row.items()  # for a callback that looks before the next row
        trainer.callback_metrics.update({k: torch.tensor(v) for k, v in row if v is not None})
        self._intervals = module.budget.intervals
        trainer.should_stop |= self._status is not None

    def on_train_epoch_start(self, *_: Any) -> None:
        self._module.progress.start_clock()

    def on_train_batch_end(self, trainer: pl.Trainer, _: Any, outputs: Any, *__: Any) -> None:
        module = self._module
        # Reading the loss also waits for a GPU, so that the clock is right.
        finite = math.isfinite(outputs["loss"].item())
        if not finite and module.pipeline.own_loss:  # a mean over no masked token is harmless
            finite = self._weights_are_finite()
        self._interrupted = self._agree_on_stopping(trainer)
        module.progress.stop_clock()
        if module.budget.is_timed:
            module.progress.charge_time()
            module.progress.microseconds = trainer.strategy.broadcast(module.progress.microseconds)
        self._status = module.outcome if finite else "diverged"
        self._notice_a_callbacks_stop(trainer)
        due = finite and (module.budget.intervals > self._intervals or self._status is not None)
        trainer.limit_val_batches = int(due)
        if due:
            self._intervals = module.budget.intervals
            self._diagnose()
            return
        if finite and self._recorder.save_is_due and self._weights_are_finite():
            self._recorder.save()
        self._go_on_or_stop(trainer)

    def on_validation_end(self, trainer: pl.Trainer, *_: Any) -> None:
        if trainer.world_size > 1:
            self._interrupted |= self._agree_on_stopping(trainer)
        self._notice_a_callbacks_stop(trainer)
        self._record(self._module.row)
        self._go_on_or_stop(trainer)

    def on_train_epoch_end(self, *_: Any) -> None:
        self._module.progress.stop_clock()

    def on_train_end(self, trainer: pl.Trainer, *_: Any) -> None:
        module, recorder = self._module, self._recorder
        self._notice_a_callbacks_stop(trainer)
        self._status = self._status or "finished"
        if self._status == "interrupted":
            self._save_last()  # first, because a measurement can be slow
        if recorder.last_row.get("step") != module.progress.step and not self._closing_row:
            if self._status in ("interrupted", "diverged"):
                self._closing_row = module.measure()
            else:
                self._record_unvalidated()
        if self._status in ("finished", "converged"):
            self._save_last()
        module.modes.eval()
        row = self._closing_row or recorder.last_row
        extras: dict[str, Any] = (
            {"stopped_by_callback": True} if recorder.stopped_by_callback else {}
        )
        extras |= module.stepper.summary(self._status == "diverged", module.budget.exhausted)
        if self._status in ("finished", "converged"):
            result = module.stepper.adopt_result(*self._losses_now_and_at_first(row))
            if result:  # last.ckpt keeps the last iterate, to go on from
                row, extras = module.measure(), extras | result
                recorder.save_output()
            if module.settings.stop_at:
                reached = self._reached_target()
                extras["grad_evals_to_target"] = row["grad_evals"] if reached else None
            if module.global_rank == 0:
                extras |= {k: v for k, v in self._check().items() if k not in row}
        self.summary = recorder.close(row, self._status, extras)

    def _losses_now_and_at_first(self, row: dict[str, Any]) -> tuple[float, Any]:
        """Of the whole training set, as far as the rows have them."""
        module, readers = self._module, self._module.parts.readers
        if readers.splits["train"] is not readers.whole:
            return math.inf, None
        loss = self._recorder.minimised(row) if row["step"] == module.progress.step else math.inf
        return loss, self._recorder.first_loss

    def _notice_a_callbacks_stop(self, trainer: pl.Trainer) -> None:
        if trainer.should_stop and self._status is None:
            self._status, self._recorder.stopped_by_callback = "finished", True

    def _go_on_or_stop(self, trainer: pl.Trainer) -> None:
        if self._interrupted and not self._status:
            self._status = "interrupted"
        trainer.should_stop = self._status is not None
        if not trainer.should_stop:
            self._module.progress.start_clock()

    def _check(self) -> dict[str, Any]:
        """The check can be slow, so a signal cuts it short. The run is finished all the same."""
        self._signals.release()
        try:
            return self._module.measurer.check(self._module.method.tolerances())
        except KeyboardInterrupt as interrupt:
            self._signals.received = interrupt.args[0] if interrupt.args else signal.SIGINT
            return {"check_error": "interrupted"}
        finally:
            self._signals.catch()

    def _diagnose(self) -> None:
        """Its look ahead trains, so it comes before validation changes the model's mode."""
        if self._module.settings.diagnose == "estimator" and self._weights_are_finite():
            self._diagnostics = estimator_errors(self._module)

    def _record_unvalidated(self) -> None:
        """A row before the first batch or after the last, where Lightning allows no `self.log`."""
        self._diagnose()
        row = self._module.measure()
        values = {key: value for key, value in row.items() if value is not None and key != "step"}
        for logger in self._module.loggers:
            logger.log_metrics(values, row["step"])
        self._record(row)

    def _record(self, row: dict[str, Any]) -> None:
        """An optimizer that recovers from a loss that is not finite just misses the row."""
        if math.isfinite(row["train_loss"]) and self._weights_are_finite():
            self._recorder.add(row, self._diagnostics)
            self._status = self._status or ("finished" if self._reached_target() else None)
        elif not (self._module.stepper.recovers and row["step"] and self._status != "diverged"):
            self._status, self._closing_row = "diverged", row
            self._recorder.stopped_by_callback = False

    def _reached_target(self) -> bool:
        row, targets = self._recorder.last_row, self._module.settings.stop_at
        measured = self._module.parts.measured
        return any(measured[key].reaches(row.get(key), value) for key, value in targets.items())

    def _save_last(self) -> None:
        if self._weights_are_finite():  # or else the last good checkpoint stays
            self._recorder.save_last(interrupted=self._status == "interrupted")

    def _weights_are_finite(self) -> bool:
        return all(p.isfinite().all() for p in self._module.parameters())

    def _agree_on_stopping(self, trainer: pl.Trainer) -> bool:
        """Whether any rank has had a signal or is out of time. A callback's stop spreads too."""
        late, signals = time.monotonic() >= self._deadline, self._signals
        if trainer.world_size > 1:
            own = [signals.received or 0, late + 2 * trainer.should_stop]
            wishes = torch.tensor(own, device=self._module.device)
            dist.all_reduce(wishes, dist.ReduceOp.MAX)
            number, other = wishes.tolist()
            signals.received, trainer.should_stop = number or signals.received, other >= 2
            return bool(number or other)
        return late or signals.received is not None
