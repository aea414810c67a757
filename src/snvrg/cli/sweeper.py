"""Hydra's multirun, as a `Sweep`: its arguments and launcher in, and its closing words out."""

import hashlib
import sys
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import JobStatus
from omegaconf import OmegaConf, open_dict, read_write

from snvrg.cli import exits
from snvrg.cli.arguments import quoted
from snvrg.components import Config, Objects, validate
from snvrg.composition import resolve
from snvrg.errors import UserError, first_line
from snvrg.runs.folder import safe_name, writing
from snvrg.runs.identity import is_incidental, key_of
from snvrg.sweeps.job import JobResult
from snvrg.sweeps.sweep import Job, Sweep, title_of
from snvrg.sweeps.tuning import Tuning
from snvrg.training.recording.wandb_client import agent_run


class Sweeper(BasicSweeper):
    """Hydra's grid sweeper, with failures gathered instead of raised, and a stage of tuning."""

    config: Any
    launcher: Any
    hydra_context: Any

    def setup(self, *, config: Any, **context: Any) -> None:
        if config.resume is not None:
            raise UserError("resume= is for one run. To continue a sweep, repeat its command.")
        if agent_run():
            raise UserError("`wandb agent` gives a command one run. Leave out -m and sweep=.")
        self._tuning = validate(
            Tuning, OmegaConf.to_container(config.sweep, resolve=True), "sweep."
        )
        self._folder = _choose_folder(config, self._tuning.name)
        self._sweep = Sweep(self._folder, self._tuning, self._launch, self._compose)
        with read_write(config), open_dict(config):  # before the launcher, which keeps logs there
            config.hydra.sweep.dir = str(self._folder).replace("${", r"\${")
        super().setup(config=config, **context)

    def sweep(self, arguments: list[str]) -> None:
        tuning, arguments = self._tuning, [*self._parse_config(), *arguments]
        if tuning.grids and not any(key_of(argument) == "optimizer" for argument in arguments):
            arguments.append(f"optimizer={','.join(tuning.optimizers or tuning.grids)}")
        parser = OverridesParser.create(config_loader=self.hydra_context.config_loader)
        self._sweep.run(self.split_arguments(parser.parse_overrides(arguments), None)[0])
        _conclude(self._sweep, report=tuning.name is not None)

    def _compose(self, job: Job) -> tuple[Config, Objects]:
        cfg = self.hydra_context.config_loader.load_sweep_config(self.config, job)
        return resolve(OmegaConf.masked_copy(cfg, [key for key in cfg if key != "hydra"])), {}

    def _launch(self, jobs: list[Job]) -> list[JobResult]:
        self.validate_batch_is_legal(jobs)
        with writing(self._folder):
            self._folder.mkdir(parents=True, exist_ok=True)
        place = f"hydra.sweep.dir={quoted(str(self._folder))}"
        size, first = self.max_batch_size or len(jobs), len(self._sweep.results)
        results = []
        for start in range(0, len(jobs), size):
            batch = [[*job, place] for job in jobs[start : start + size]]
            for returned in self.launcher.launch(batch, initial_job_idx=first + start):
                value = returned._return_value
                completed = returned.status == JobStatus.COMPLETED
                results.append(value if completed else JobResult("failed", error=first_line(value)))
        return results


def _conclude(sweep: Sweep, report: bool) -> None:
    counts, folder = sweep.counts, sweep.folder
    print(f"\nSweep: {', '.join(f'{n} {status}' for status, n in counts.items())}, in {folder}")
    for job, result in sweep.results:
        if result.status in ("failed", "diverged"):
            print(f"  {result.status}: {title_of(job)}\n    {result.error or result.folder}")
    if sweep.was_cut_short:
        print("Repeat the command to continue.")
        signals = (result.signal for _, result in sweep.results if result.signal)
        sys.exit(exits.by_signal(next(signals, None)))
    if report and counts["failed"] < len(sweep.results):
        from snvrg.analysis.report import write_report

        print(f"Report: {write_report([folder], folder / 'report')}")
    if counts["failed"]:
        sys.exit(exits.FAILED)


def _choose_folder(config: Any, name: str | None) -> Path:
    """By default the folder depends on the command alone, so repeating it continues."""
    chosen = config.output_dir or config.hydra.sweep.dir
    if chosen == ".":
        overrides = OmegaConf.to_container(config.hydra.overrides.task, resolve=False)
        defining = [each for each in map(str, overrides or ()) if not is_incidental(each)]
        digest = hashlib.sha256("\0".join(sorted(defining)).encode()).hexdigest()[:8]
        chosen = f"outputs/{safe_name(name or 'sweep')}_{digest}"
    return Path(str(chosen)).expanduser().absolute()
