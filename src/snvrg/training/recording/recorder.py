"""Keeps a run's record: its rows, its checkpoint, its summary and its W&B run."""

import secrets
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pytorch_lightning as pl

from snvrg import environment
from snvrg.compat import resume_progress
from snvrg.errors import UserError, first_line, warn
from snvrg.lightning.hooks import Hooks
from snvrg.runs import checkpoint
from snvrg.runs.checkpoint import Checkpoint, State
from snvrg.runs.folder import RunFolder, is_a_trial, rows_of, writing
from snvrg.runs.migrations import FORMAT_VERSION, with_format
from snvrg.runs.rows import Rows
from snvrg.runs.saver import Saver
from snvrg.training.loop import TrainingModule
from snvrg.training.recording import optimizer_state
from snvrg.training.recording.summary import record_of_data, summary_of
from snvrg.training.recording.tracking import Tracker
from snvrg.training.recording.wandb_client import agent_run
from snvrg.training.resume import UNSAVED


class Recorder:
    """The checkpoint holds the rows too, so a resume can neither lose nor repeat one.

    Every rank keeps the rows, and only the one with a `folder` writes. Lightning's own saving is
    neither atomic across disks nor open to one rank's clock, so last.ckpt is written here.

    A run saves at each row. A trial saves only on the clock or when it is stopped, and removes its
    checkpoint when it ends.
    """

    def __init__(
        self,
        module: TrainingModule,
        folder: RunFolder | None,
        tracker: Tracker,
        fingerprint: str,
        threads: int,
        warnings: list[str],
        in_a_sweep: bool,
    ) -> None:
        self._module, self._folder, self._tracker = module, folder, tracker
        self._fingerprint, self._threads, self._warnings = fingerprint, threads, warnings
        self._is_a_trial = is_a_trial(module.config)
        shares = in_a_sweep and not self._is_a_trial
        self._saver = Saver(folder, module.model, shares) if folder else None
        self._saved_step: int | None = None
        self._saved_at = time.monotonic()
        self._rows, self._diagnostics = Rows(), Rows()
        self._wandb_id = secrets.token_hex(5)
        self._loadable, self._resumable = checkpoint.LoadableCheck(), True
        self._unsaved: set[str] = set()  # callbacks whose state a checkpoint cannot hold
        self.last_row: dict[str, Any] = {}
        self.stopped_by_callback = False

    @property
    def first_loss(self) -> float:
        return self.minimised(self._rows.first)

    @property
    def save_is_due(self) -> bool:
        seconds = time.monotonic() - self._saved_at
        return self._saver is not None and seconds >= self._module.settings.checkpoint_seconds

    def minimised(self, row: dict[str, Any]) -> float:
        """A row's value of what the optimizer minimises, which `train_loss` may be a part of."""
        if self._module.method.report_weight_decay:
            return row["train_loss"]
        return row["train_loss"] + row.get("weight_decay_term", 0.0)

    def restore(self, saved: Checkpoint) -> None:
        """Bring the module, the callbacks and the record back to a checkpoint."""
        module, progress = self._module, self._module.progress
        can_fuse = any(group.get("fused") for group in module.optimizer.param_groups)
        if self._saver:
            self._saver.frozen.look()
        try:
            module.model.load_state_dict(saved["state_dict"])
            if saved["optimizer_state"] is not None:  # or else it has taken no step
                module.optimizer.load_state_dict(saved["optimizer_state"])
        except Exception as error:
            raise UserError(
                f"The checkpoint does not fit the model or the optimizer ({first_line(error)})."
                " Restore the code with which the run began."
            ) from error
        for group in module.optimizer.param_groups:
            if group.get("fused") and not can_fuse:  # it was saved on another torch or device
                group["fused"] = None
        if saved["optimizer_state"] is not None and not module.method.is_ours:
            self._restore_the_rest(saved)
        if self._folder and "warning" in saved:
            warn(saved["warning"])
        module.step_sizes.restore(saved["step_sizes"])
        progress.step, module.gradient_evaluations = saved["global_step"], saved["grad_evals"]
        progress.train_seconds = saved["train_seconds"]
        progress.charge_time()
        resume_progress(module.trainer, progress.step, progress.steps_per_epoch)
        self._rows, self._diagnostics = Rows(saved["metrics_csv"]), Rows(saved["diagnostics_csv"])
        self.last_row, self._wandb_id = saved["last_row"], saved["wandb_id"]
        same_budget = saved["config"][module.settings.unit] == module.settings.amount
        if not same_budget:
            module.budget.check_not_overspent()
        before, now = (c["trainer"].get("callbacks") for c in (saved["config"], module.config))
        self.stopped_by_callback = saved["stopped_by_callback"] and same_budget and before == now
        for callback in self._callbacks:
            if isinstance(callback, Hooks):
                callback.training_point = saved["training_point"]
            elif before == now and saved["callback_states"].get(callback.state_key):
                callback.load_state_dict(saved["callback_states"][callback.state_key])
        # Its callers hold the checkpoint until the run ends.
        saved.update({"state_dict": {}, "optimizer_state": None, "optimizer_attributes": {}})

    def open(self, resumed: bool) -> None:
        module = self._module
        agent = agent_run()
        if agent:  # the client takes no other id
            self._wandb_id = agent[1]
        if self._folder:
            self._folder.write_config(module.config)
            self._folder.write_data(record_of_data(module))
            with writing(self._folder.summary):
                self._folder.summary.unlink(missing_ok=True)
            if resumed:
                self.save()
                self._write_tables(self._folder)
            self._tracker.start(self._wandb_id, rows_of(self._rows.text))
            for logger in module.loggers:
                logger.log_hyperparams(environment.public(environment.stored(module.config)))

    def add(self, row: dict[str, Any], diagnostics: list[dict[str, Any]]) -> None:
        """Record a row for good, together with the state that it describes."""
        self._rows.add(row)
        for each in diagnostics:
            self._diagnostics.add(each)
        self.last_row = row
        if not self._is_a_trial or (self.save_is_due and not self._module.outcome):
            self.save()
        if self._folder:
            self._write_tables(self._folder)
            self._tracker.log(row, number=len(self._rows) - 1)

    def save_last(self, interrupted: bool) -> None:
        """Leave a checkpoint of this step that needs no other file of the run."""
        if not self._saver or (self._is_a_trial and not interrupted):
            return
        if self._saved_step != self._module.progress.step or self._saver.has_files_beside:
            self.save(last=True)

    def save(self, last: bool = False) -> None:
        if not self._saver:
            return
        module = self._module
        with module.modes.evaluating():
            state, attributes = self._optimizer_state()
            content = State(
                format_version=FORMAT_VERSION,
                config=with_format(environment.stored(module.config)),
                description=module.description,
                data_fingerprint=self._fingerprint,
                optimizer_state=state,
                optimizer_attributes=attributes,
                step_sizes=module.step_sizes.scheduled,
                training_point=module.modes.training_point,
                callback_states=self._callback_states(),
                stopped_by_callback=self.stopped_by_callback,
                global_step=module.progress.step,
                grad_evals=module.progress.grad_evals,
                train_seconds=module.progress.train_seconds,
                operator_threads=self._threads,
                last_row=self.last_row,
                wandb_id=self._wandb_id,
            )
            tables = {"metrics_csv": self._rows, "diagnostics_csv": self._diagnostics}
            self._saver.save({**self._for_lightning(), **content}, tables, last)
        self._saved_step, self._saved_at = module.progress.step, time.monotonic()

    def save_output(self) -> None:
        """Keep the weights of a result that is not the last iterate."""
        if self._saver and not self._is_a_trial:
            self._saver.save_output(self._for_lightning())

    def close(self, row: dict[str, Any], status: str, extras: dict[str, Any]) -> dict[str, Any]:
        """Write the summary. A `row` that was never added closes metrics.csv until a resume."""
        for_a_verdict = self._folder is not None and not self._is_a_trial
        summary = summary_of(self._module, row, status, extras, for_a_verdict)
        summary["data_fingerprint"] = self._fingerprint
        summary["warnings"] = list(self._warnings)
        summary["wandb_id"] = self._wandb_id
        if not self._resumable:
            summary["resumable"] = False
        if self._folder:
            if row is not self.last_row:
                if row["step"] == self.last_row.get("step"):
                    self._rows = self._rows.without_the_last()
                self._rows.add(row)
                self._rows.write(self._folder.metrics)
            self._folder.write_summary(summary)
            if self._saver and self._is_a_trial and status != "interrupted":
                self._saver.remove()
            with ThreadPoolExecutor(1) as beside:  # W&B mostly waits
                drawn = beside.submit(self._draw, self._folder)
                self._tracker.finish(summary)
            drawn.result()
        return summary

    def _draw(self, folder: RunFolder) -> None:
        if not self._is_a_trial:  # which has two rows
            from snvrg.runs.curves import draw_curves

            draw_curves(folder)

    @property
    def _callbacks(self) -> list[pl.Callback]:
        return self._module.trainer.callbacks  # type: ignore[attr-defined]

    def _for_lightning(self) -> dict[str, Any]:
        return {**self._module.identity(), "pytorch-lightning_version": pl.__version__}

    def _write_tables(self, folder: RunFolder) -> None:
        self._rows.write(folder.metrics)
        self._diagnostics.write(folder.diagnostics)

    def _restore_the_rest(self, saved: Checkpoint) -> None:
        optimizer, name = self._module.optimizer, self._module.settings.name_of("optimizer")
        optimizer_state.restore_dtypes(optimizer.state_dict(), saved["optimizer_state"])
        lost = optimizer_state.restore_attributes(optimizer, saved["optimizer_attributes"])
        if lost:
            raise UserError(
                f"optimizer={name} keeps {lost[0]} outside its state_dict, with objects that a "
                "checkpoint cannot hold. Start a new run; load_run still opens this one."
            )

    def _optimizer_state(self) -> tuple[dict[str, Any] | None, dict[str, Any]]:
        """Its `state_dict` and its other attributes.

        There are none if they are more than tensors and plain values, as may come at any step.
        """
        optimizer, attributes = self._module.optimizer, {}
        try:
            state = optimizer.state_dict()
        except Exception:  # the run can do without
            state = None
        if not self._module.method.is_ours:
            attributes = optimizer_state.attributes_of(optimizer)
        could = self._resumable
        self._resumable = state is not None and self._loadable((state, attributes))
        if could and not self._resumable and not self._module.settings.quiet:
            warn(UNSAVED.format(f"optimizer={self._module.settings.name_of('optimizer')}"))
        return (state, attributes) if self._resumable else (None, {})

    def _callback_states(self) -> dict[str, Any]:
        """`None` stands for one that is more than tensors and plain values."""
        states: dict[str, Any] = {}
        for callback in self._callbacks:
            key, state = callback.state_key, callback.state_dict()
            if not state:
                continue
            states[key] = state if self._loadable(state) else None
            if states[key] is None and key not in self._unsaved:
                self._unsaved.add(key)
                warn(
                    f"the state of {key} is more than tensors and plain values, so this run can "
                    "be resumed only with new trainer.callbacks."
                )
        return states
