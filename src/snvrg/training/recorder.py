"""Keeps a run's record: its rows, its checkpoint, its summary and its W&B run."""

import platform
import secrets
from functools import reduce
from importlib.metadata import version
from typing import Any

import snvrg
from snvrg.errors import UserError, first_line
from snvrg.runs import FORMAT_VERSION, RunFolder, rows_of, with_row, write_atomically, writing
from snvrg.training import checkpoint
from snvrg.training.checkpoint import Checkpoint
from snvrg.training.module import OptimizationModule
from snvrg.training.tracking import Tracker
from snvrg.training.wandb_client import agent_run


class Recorder:
    """The checkpoint holds the rows too, so a resume can neither lose nor repeat one.

    Every rank keeps the rows, and only the one with a `folder` writes.
    """

    def __init__(
        self,
        module: OptimizationModule,
        folder: RunFolder | None,
        tracker: Tracker,
        fingerprint: str,
        threads: int,
    ) -> None:
        self._module, self._folder = module, folder
        self._fingerprint, self._threads = fingerprint, threads
        self._csv, self._wandb_id = "", secrets.token_hex(5)
        self._diagnostics = ""
        self.last_row: dict[str, Any] = {}
        self.tracker = tracker

    def open(self, saved: Checkpoint | None) -> None:
        """Start the record, or bring the module and the folder back to a checkpoint."""
        module = self._module
        if saved:
            try:
                module.model.load_state_dict(saved["state_dict"])
                module.optimizer.load_state_dict(saved["optimizer_state"])
            except (RuntimeError, ValueError, KeyError) as error:
                raise UserError(
                    f"The checkpoint does not fit the model or the optimizer ({first_line(error)})."
                    " Restore the code with which the run began."
                ) from error
            progress = module.progress
            progress.step, progress.grad_evals = saved["global_step"], saved["grad_evals"]
            progress.train_seconds = saved["train_seconds"]
            self._csv, self.last_row = saved["metrics_csv"], saved["last_row"]
            self._diagnostics, self._wandb_id = saved["diagnostics_csv"], saved["wandb_id"]
            if saved["config"][module.settings.unit] != module.settings.amount:
                module.budget.check_not_overspent()
        if agent := agent_run():  # the client takes no other id
            self._wandb_id = agent[1]
        if self._folder:
            self._folder.write_config(module.settings.config)
            with writing(self._folder.summary):
                self._folder.summary.unlink(missing_ok=True)
            if saved:
                self.save()
                self._write_tables(self._folder)
            self.tracker.start(self._wandb_id, rows_of(self._csv))

    def add(self, row: dict[str, Any], diagnostics: list[dict[str, Any]]) -> None:
        """Record a row for good, together with the state that it describes."""
        self._csv = with_row(self._csv, row)
        self._diagnostics = reduce(with_row, diagnostics, self._diagnostics)
        self.last_row = row
        self.save()
        if self._folder:
            self._write_tables(self._folder)
            self.tracker.log(row, number=self._csv.count("\n") - 2)

    def _write_tables(self, folder: RunFolder) -> None:
        write_atomically(folder.metrics, self._csv)
        if self._diagnostics:
            write_atomically(folder.diagnostics, self._diagnostics)

    def save(self) -> None:
        if not self._folder:
            return
        module = self._module
        content = Checkpoint(
            format_version=FORMAT_VERSION,
            config=module.settings.config,
            data_fingerprint=self._fingerprint,
            state_dict=dict(module.model.state_dict()),
            optimizer_state=module.optimizer.state_dict(),
            global_step=module.progress.step,
            grad_evals=module.progress.grad_evals,
            train_seconds=module.progress.train_seconds,
            operator_threads=self._threads,
            metrics_csv=self._csv,
            diagnostics_csv=self._diagnostics,
            last_row=self.last_row,
            wandb_id=self._wandb_id,
        )
        checkpoint.save(self._folder.checkpoint, content)

    def save_output(self) -> None:
        """Keep the weights of a result that is not the last iterate."""
        if self._folder:
            weights = dict(self._module.model.state_dict())
            checkpoint.save(
                self._folder.output, {"format_version": FORMAT_VERSION, "state_dict": weights}
            )

    def close(self, row: dict[str, Any], status: str, extras: dict[str, Any]) -> dict[str, Any]:
        """Write the summary. A `row` that was never added closes metrics.csv until a resume."""
        module = self._module
        summary = {
            **row,
            "status": status,
            **extras,
            "weights_sha256": checkpoint.weights_sha256(module.model.state_dict()),
            "data_fingerprint": self._fingerprint,
            "train_size": module.progress.size,
            "class_names": module.problem.data.class_names or None,
            "device": module.device.type,
            "wandb_id": self._wandb_id,
            "versions": _versions(),
            "format_version": FORMAT_VERSION,
        }
        if self._folder:
            if row is not self.last_row:
                kept = self._csv
                if row["step"] == self.last_row.get("step"):
                    kept = kept[: kept.rstrip("\n").rindex("\n") + 1]
                write_atomically(self._folder.metrics, with_row(kept, row))
            self._folder.write_summary(summary)
            self.tracker.finish(summary)
        return summary


def _versions() -> dict[str, str]:
    packages = ("torch", "pytorch-lightning", "numpy", "hydra-core", "wandb")
    installed = {name: version(name) for name in packages}
    return {"snvrg": snvrg.__version__, "python": platform.python_version(), **installed}
