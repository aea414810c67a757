"""One job of a sweep: it finds its own folder, does what is left to do, and never raises."""

import hashlib
import json
import sys
import traceback
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from snvrg.cli import job
from snvrg.cli.arguments import key_of
from snvrg.cli.config import COMPONENTS, Config, resolve
from snvrg.errors import UserError, first_line
from snvrg.runs import INCIDENTAL, RunFolder, flatten_config, safe_name


@dataclass(frozen=True)
class JobResult:
    """`status` is a run's, or `failed`. `signal` is set if one stopped the job."""

    status: str
    folder: Path | None = None
    summary: dict[str, Any] = field(default_factory=dict)
    error: str = ""
    signal: int | None = None


_stopped_by: list[int] = []
"""The signal that stopped a job in this process. The jobs after it must not start."""


def run_job(cfg: DictConfig, overrides: Sequence[str], sweep_dir: Path) -> JobResult:
    if _stopped_by:
        return JobResult("not started", signal=_stopped_by[0])
    path = None
    try:
        config = resolve(cfg)
        path = sweep_dir.absolute() / folder_name(config, overrides)
        folder = RunFolder(path)
        summary = folder.read_summary()
        if summary and summary["status"] != "interrupted":
            print(f"Already {summary['status']}: {path}")
            return JobResult(summary["status"], path, summary)
        config["output_dir"] = str(path)
        config["resume"] = str(path) if folder.holds_a_run else None
        config["wandb"]["group"] = config["wandb"].get("group") or path.parent.name
        config["wandb"]["name"] = config["wandb"].get("name") or path.name
        config["sweep"] = {key: config["sweep"][key] for key in ("name", "stage")}
        outcome = job.execute(config, ["wandb", "trainer", "checkpoint_seconds"])
    except Exception as error:
        if not isinstance(error, UserError):
            traceback.print_exc()
        message = str(error) if isinstance(error, UserError) else first_line(error)
        print(f"Error: {message}", file=sys.stderr)
        return JobResult("failed", path, error=message)
    if outcome.signal:
        _stopped_by.append(outcome.signal)
    return JobResult(outcome.summary["status"], path, outcome.summary, signal=outcome.signal)


def folder_name(config: Config, overrides: Sequence[str]) -> str:
    """Readable, and the same for the same settings, so that a second sweep finds the first's."""
    flat = flatten_config(config)
    defining = {key: value for key, value in flat.items() if not INCIDENTAL.fullmatch(key)}
    places = {key: flat.get(key) for key in ("data_dir", "dataset.path", "dataset.test_path")}
    measured = [flat["diagnose"], flat["log_every"] if config["stop_at"] else None]
    identity = json.dumps(
        [defining, places, measured, flat["sweep.stage"]], sort_keys=True, default=str
    )
    words = [flat["dataset.name"], flat["optimizer.name"], flat["sweep.stage"]]
    for key in map(key_of, overrides):
        if key in ("model", "decay"):
            words.append(flat[f"{key}.name"])
        elif key in defining and key not in COMPONENTS and key != "seed":
            words.append(f"{key.rpartition('.')[2]}-{flat[key]}")
    name = safe_name("_".join(str(word) for word in words if word))
    digest = hashlib.sha256(identity.encode()).hexdigest()[:8]
    return f"{name}_seed-{safe_name(str(flat['seed']))}_{digest}"
