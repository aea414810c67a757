"""The one place that decides when a run is measured, saved and stopped, and with what status."""

import math
import signal
import time
from typing import Any

import pytorch_lightning as pl
import torch
import torch.distributed as dist

from snvrg.optim.neon import SNVRGNeon
from snvrg.optim.random_output import SNVRGRandomOutput
from snvrg.training.check import check_result
from snvrg.training.checkpoint import Checkpoint
from snvrg.training.diagnostics import estimator_errors, full_gradient_norm
from snvrg.training.module import OptimizationModule
from snvrg.training.recorder import Recorder
from snvrg.training.signals import StopSignals


class Driver(pl.Callback):
    """Acts between steps only, with the training clock stopped."""

    def __init__(
        self,
        module: OptimizationModule,
        recorder: Recorder,
        signals: StopSignals,
        saved: Checkpoint | None,
    ) -> None:
        self._module, self._recorder, self._signals, self._saved = module, recorder, signals, saved
        self._status: str | None = None
        self._closing_row: dict[str, Any] | None = None
        self.summary: dict[str, Any] = {}
        module.stop_requested = lambda: signals.received is not None

    def on_train_start(self, trainer: pl.Trainer, *_: Any) -> None:
        self._signals.catch()
        self._deadline = time.monotonic() + self._module.settings.trainer.max_seconds
        self._recorder.open(self._saved)
        self._saved = None
        self._status = self._module.outcome
        if not self._recorder.last_row:
            self._record()
        elif self._reached_target():
            self._status = self._status or "finished"
        self._intervals, self._saved_at = self._module.budget.intervals, time.monotonic()
        trainer.should_stop = self._status is not None
        self._module.progress.start_clock()

    def on_train_batch_end(self, trainer: pl.Trainer, _: Any, outputs: Any, *__: Any) -> None:
        module = self._module
        # Reading the loss also waits for a GPU, so that the clock is right.
        finite = math.isfinite(outputs["loss"].item())
        stop = self._anyone_wants_to_stop(trainer)
        with module.progress.clock_stopped():
            self._status = module.outcome if finite else "diverged"
            if finite and module.budget.intervals > self._intervals:
                self._intervals = module.budget.intervals
                self._record()
            elif finite and time.monotonic() - self._saved_at >= module.settings.checkpoint_seconds:
                self._save()
        if stop and not self._status:
            self._status = "interrupted"
        trainer.should_stop |= self._status is not None

    def on_train_end(self, *_: Any) -> None:
        module, recorder = self._module, self._recorder
        module.progress.stop_clock()
        status = self._status = self._status or "interrupted"  # by a user's callback, say
        if recorder.last_row.get("step") != module.progress.step and not self._closing_row:
            if status == "interrupted":
                self._save()  # first, because a measurement can be slow
            if status in ("interrupted", "diverged"):
                self._closing_row = self._measure()
            else:
                self._record()
        row = self._closing_row or recorder.last_row
        extras: dict[str, Any] = {}
        if isinstance(module.optimizer, SNVRGNeon):
            extras["escape_log"] = module.optimizer.escapes
        if self._status in ("finished", "converged"):
            if type(module.optimizer) is SNVRGRandomOutput:
                module.optimizer.adopt_output()  # the checkpoint keeps the last, to go on from
                row, extras["output_step"] = self._measure(), module.optimizer.output_step
                recorder.save_output()
            if module.settings.stop_at:
                extras["grad_evals_to_target"] = (
                    row["grad_evals"] if self._reached_target() else None
                )
            if module.global_rank == 0:
                extras |= {k: v for k, v in self._check().items() if k not in row}
        self.summary = recorder.close(row, self._status, extras)

    def _check(self) -> dict[str, Any]:
        """The check can be slow, so a signal cuts it short. The run is finished all the same."""
        self._signals.release()
        try:
            return check_result(self._module)
        except KeyboardInterrupt as interrupt:
            self._signals.received = interrupt.args[0] if interrupt.args else signal.SIGINT
            return {"check_error": "interrupted"}
        finally:
            self._signals.catch()

    def _measure(self) -> dict[str, Any]:
        module = self._module
        row = module.measure()
        if module.settings.logs_gradient:
            row["grad_norm"] = full_gradient_norm(module)
        return row

    def _record(self) -> None:
        row = self._measure()
        if math.isfinite(row["train_loss"]) and self._weights_are_finite():
            diagnosing = self._module.settings.diagnose == "estimator"
            self._recorder.add(row, estimator_errors(self._module) if diagnosing else [])
            self._status = self._status or ("finished" if self._reached_target() else None)
            self._saved_at = time.monotonic()
        else:
            self._status, self._closing_row = "diverged", row

    def _reached_target(self) -> bool:
        row, targets = self._recorder.last_row, self._module.settings.stop_at
        return any(row.get(key) is not None and row[key] <= value for key, value in targets.items())

    def _save(self) -> None:
        if self._weights_are_finite():  # keep the last good checkpoint
            self._recorder.save()
        self._saved_at = time.monotonic()

    def _weights_are_finite(self) -> bool:
        return all(p.isfinite().all() for p in self._module.parameters())

    def _anyone_wants_to_stop(self, trainer: pl.Trainer) -> bool:
        late = time.monotonic() >= self._deadline
        if trainer.world_size > 1:
            wishes = torch.tensor([self._signals.received or 0, late], device=self._module.device)
            dist.all_reduce(wishes, dist.ReduceOp.MAX)
            self._signals.received = int(wishes[0]) or self._signals.received
            return bool(wishes.any())
        return late or self._signals.received is not None
