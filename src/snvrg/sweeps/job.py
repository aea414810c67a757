"""One job of a sweep: it finds its own folder, does what is left to do, and never raises."""

import itertools
import math
import os
import re
import socket
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from snvrg import environment
from snvrg.components import COMPONENTS, Config, Objects, flatten_config, key_of
from snvrg.data.dataset import Dataset
from snvrg.errors import UserError, describe_error
from snvrg.failures import is_of_the_machine
from snvrg.runs.folder import JOB_FOLDERS, RunFolder, safe_name, stored_jobs, writing
from snvrg.runs.migrations import as_asked_for
from snvrg.sweeps import memory
from snvrg.sweeps.outdated import set_aside_outdated
from snvrg.sweeps.tuning import check_select_by, measure_for
from snvrg.training import run
from snvrg.training.identity import defining, job_hash
from snvrg.training.launch import cluster
from snvrg.training.launch.signals import StopSignals
from snvrg.training.settings import Settings

_RECORDED = ("name", "stage", "retuned", "baseline")
SLOTS = ".slots"
"""While a sweep goes on, the folder of the locks by which its jobs take turns on the GPUs."""
LONGEST_NAME = 64
"""In bytes, of the words in a folder's name. Windows allows a path 259, and W&B's files take 75."""


@dataclass(frozen=True)
class JobResult:
    """`status` is a run's, or `failed`. `signal` is set if one stopped the job.

    As a float, for Hydra's Optuna sweeper, it is the run's last value of `select_by`, negated if
    higher is better.
    """

    status: str
    folder: Path | None = None
    summary: dict[str, Any] = field(default_factory=dict)
    error: str = ""
    signal: int | None = None
    select_by: str = "auto"
    wandb: str | None = None
    reused: bool = False  # whether it had ended before this sweep began
    of_the_machine: bool = False  # whether it failed for a cause outside its settings

    @property
    def complete(self) -> bool:
        return self.status in ("finished", "converged")

    def __float__(self) -> float:
        if self.signal:
            raise KeyboardInterrupt(self.signal)
        if self.status == "diverged":
            return math.inf
        if not self.complete or not self.folder:
            raise SystemExit(f"Error: {self.error or f'A run was {self.status}.'}")
        from snvrg.runs.metrics import default_metric_of, metrics_of

        folder = RunFolder(self.folder)
        try:
            metric = measure_for(self.select_by, metrics_of(folder), default_metric_of(folder))
        except UserError as error:
            raise SystemExit(f"Error: {error}") from None
        self._check_one_loss(metric.name)
        value = self.summary[metric.name]
        return math.inf if value is None else metric.sign * value

    def _check_one_loss(self, metric: str) -> None:
        """Nothing plans an Optuna study's jobs, so each is held against those in its folder."""
        advice = {}
        if "loss_batch_size" in self.summary:
            advice["loss_batch_size"] = "depends on the batch. Fix optimizer.batch_size"
        if not metric.startswith("val_"):
            advice["weight_decay_in_loss"] = (
                "includes the weight decay. Add optimizer.report_weight_decay=false"
            )
        for path in self.folder.parent.glob(JOB_FOLDERS) if advice and self.folder else ():
            other = RunFolder(path).read_summary() or {}
            for key, words in advice.items():
                if other.get(key, self.summary[key]) != self.summary[key]:
                    raise SystemExit(
                        f"Error: The jobs' {metric} cannot be compared, because the loss {words}, "
                        "and choose a new output_dir."
                    )


@memory.freeing()
def run_job(
    compose: Callable[[], Config],
    overrides: Sequence[str],
    sweep_dir: Path,
    objects: Objects | None = None,
    checked: bool = True,
    load: Callable[[Settings], Dataset] | None = None,
    slot: int | None = None,
) -> JobResult:
    """`checked` says that the sweep has set its outdated runs aside. The rest is for `train`."""
    if StopSignals.last_received:  # it has stopped an earlier job of this process
        return JobResult("not started", signal=StopSignals.last_received)
    path, speaks = None, True
    try:
        config = compose()
        speaks = not config["sweep"]["stage"]
        metric = check_select_by(str(config["sweep"].get("select_by", "auto")))
        path = folder_of(config, overrides, sweep_dir.absolute())
        if not checked:
            set_aside_outdated(path.parent, [path], config["reuse_outdated"] is True)
        folder = RunFolder(path)
        summary = folder.read_summary()
        if summary and summary["status"] != "interrupted":
            if speaks:
                print(f"Already {summary['status']}: {path}")
            return JobResult(summary["status"], path, summary, select_by=metric, reused=True)
        config["output_dir"] = str(path)
        config["resume"] = str(path) if folder.holds_a_run else None
        config["sweep"] = {k: v for k, v in config["sweep"].items() if k in _RECORDED}
        config["sweep"]["is_a_job"] = True
        wandb = config["wandb"]
        wandb["group"] = wandb.get("group") or os.environ.get("WANDB_RUN_GROUP") or path.parent.name
        wandb["name"] = wandb.get("name") or os.environ.get("WANDB_NAME") or path.name
        renewed = [f"wandb.{key}" for key, value in wandb.items() if value is not None]
        with claim_slot(path.parent) if slot is None else nullcontext(slot) as number:
            given = [
                *renewed,
                "sweep",
                "trainer",
                "checkpoint_seconds",
                "reuse_outdated",
                "digests",
            ]
            outcome = run.train(config, given, slot=number, objects=objects, load=load)
    except (Exception, SystemExit) as error:
        if isinstance(error, SystemExit) and StopSignals.last_received:
            raise  # with which submitit ends a job that it has requeued
        if not isinstance(error, UserError | SystemExit):
            traceback.print_exc()
        message = str(error) if isinstance(error, UserError) else describe_error(error)
        if speaks:
            print(f"Error: {message}", file=sys.stderr)
        return JobResult("failed", path, error=message, of_the_machine=is_of_the_machine(error))
    StopSignals.last_received = StopSignals.last_received or outcome.signal
    summary = outcome.summary
    return JobResult(summary["status"], path, summary, "", outcome.signal, metric, outcome.wandb)


def forget_signals() -> None:
    """Let a new sweep start in a process where an earlier one was stopped."""
    StopSignals.last_received = None


@contextmanager
def claim_slot(sweep_dir: Path) -> Iterator[int]:
    """The lowest number that no other job of this sweep holds on this machine. It picks the GPU.

    A launcher's ranks all run the same job, and have been given their devices already.
    """
    if cluster.launched_as_rank():
        yield 0
        return
    for slot in itertools.count():
        lock = FileLock(sweep_dir / SLOTS / f"{safe_name(socket.gethostname())}-{slot}.lock")
        with writing(sweep_dir), suppress(Timeout):
            lock.acquire(timeout=0)
            break
    try:
        yield slot
    finally:
        lock.release()


def folder_of(config: Config, overrides: Sequence[str], sweep_dir: Path) -> Path:
    """Readable, and the same for the same settings, so that a second sweep finds the first's."""
    flat = flatten_config(environment.public(environment.stored(config)))
    computed = defining(flat)
    words = [flat["dataset.name"], flat["optimizer.name"], flat["sweep.stage"]]
    for key in map(key_of, overrides):
        if key in ("model", "decay", "loss"):
            words.append(flat[f"{key}.name"])
        elif (
            key in computed
            and key not in COMPONENTS
            and not re.match(r"seed$|trainer\.callbacks\.", key)
        ):
            words.append(f"{key.rpartition('.')[2]}-{flat[key]}")
    words = [str(word) for word in words if word]
    seed = f"_seed-{safe_name(str(flat['seed']))}_"
    path = sweep_dir / f"{_shortened(words)}{seed}{_digest(config)}"
    if config["reuse_outdated"] is True and not path.exists():  # another version may have named it
        wanted = _digest(as_asked_for(config))
        for other, stored in stored_jobs(sweep_dir, f"*{seed}*"):
            if _digest(as_asked_for(stored)) == wanted:
                return other
    return path


def _digest(config: Config) -> str:
    return job_hash(environment.without_secret_variables(config))


def _shortened(words: list[str]) -> str:
    """The first three words say what the job is, and the last ones how it differs from others."""
    while len(words) > 4 and len(safe_name("_".join(words)).encode()) > LONGEST_NAME:
        words = [*words[:3], *words[4:]]
    return safe_name("_".join(words)).encode()[:LONGEST_NAME].decode(errors="ignore")
