"""Runs a multirun's jobs, or a ready-made sweep's stages, and says how each job ended."""

import hashlib
import json
import sys
from collections import Counter
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import JobStatus
from omegaconf import OmegaConf, open_dict, read_write

from snvrg.analysis.tuning import Trial, Tuning, describe, edges, select, write_selection
from snvrg.cli import exits
from snvrg.cli.arguments import key_of, quoted
from snvrg.cli.config import resolve, validate
from snvrg.cli.sweep_job import JobResult
from snvrg.errors import UserError, first_line
from snvrg.runs import INCIDENTAL, safe_name, writing
from snvrg.training.wandb_client import agent_run

Job = list[str]
"""A job's overrides."""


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
        self._results: list[tuple[Job, JobResult]] = []
        self._tuning = validate(
            Tuning, OmegaConf.to_container(config.sweep, resolve=True), "sweep."
        )
        self._folder = _choose_folder(config, self._tuning.name)
        with read_write(config), open_dict(config):  # before the launcher, which keeps logs there
            config.hydra.sweep.dir = str(self._folder).replace("${", r"\${")
        super().setup(config=config, **context)

    def sweep(self, arguments: list[str]) -> None:
        tuning, folder = self._tuning, self._folder
        arguments = [*self._parse_config(), *arguments]
        if tuning.grids:
            if not any(key_of(argument) == "optimizer" for argument in arguments):
                arguments.append(f"optimizer={','.join(tuning.optimizers or tuning.grids)}")
            self._tune(self._expand(arguments), tuning, folder)
        else:
            self._launch(self._expand(arguments))
        self._conclude(folder, report=tuning.name is not None)

    def _expand(self, arguments: list[str]) -> list[Job]:
        parser = OverridesParser.create(config_loader=self.hydra_context.config_loader)
        return self.split_arguments(parser.parse_overrides(arguments), None)[0]

    def _launch(self, jobs: list[Job]) -> list[JobResult]:
        self.validate_batch_is_legal(jobs)
        with writing(self._folder):
            self._folder.mkdir(parents=True, exist_ok=True)
        place = f"hydra.sweep.dir={quoted(str(self._folder))}"
        size = self.max_batch_size or len(jobs)
        results = []
        for start in range(0, len(jobs), size):
            batch = [[*job, place] for job in jobs[start : start + size]]
            for returned in self.launcher.launch(batch, initial_job_idx=len(self._results) + start):
                value = returned._return_value
                completed = returned.status == JobStatus.COMPLETED
                results.append(value if completed else JobResult("failed", error=first_line(value)))
        self._results += zip(jobs, results, strict=True)
        return results

    def _tune(self, bases: list[Job], tuning: Tuning, folder: Path) -> None:
        """Try each optimizer's grid on one seed, then repeat the winners on fresh ones."""
        plans = [self._plan(base, tuning) for base in bases]
        # Trials are ranked by their last row, unless they race to a target.
        only_the_end = ["check=false", *([] if self.config.stop_at else ["log_every=1e18"])]
        jobs = [
            [*base, *_overrides(point), "++sweep.stage=tuning", *only_the_end]
            for base, points, _ in plans
            for point in points
        ]
        results = iter(self._launch(jobs))
        if self._was_cut_short():
            return
        finals, selections = [], []
        for base, points, metric in plans:
            outcomes = [next(results) for _ in points]
            trials = [Trial(p, r.status, r.summary) for p, r in zip(points, outcomes, strict=True)]
            title = " ".join(each for each in base if not _is_incidental(each))
            title = title.replace("++", "")
            winner = select(trials, metric)
            if winner is None:
                print(
                    f"Warning: {title}: no trial finished, so there is no winner.", file=sys.stderr
                )
                continue
            print(f"Winner for {title}: {' '.join(_overrides(winner.point)).replace('++', '')}")
            if warning := edges(winner, trials):
                print(f"Warning: {title}: {warning}", file=sys.stderr)
            selections.append(describe(title, winner, trials, metric))
            chosen = [*base, *_overrides(winner.point), "++sweep.stage=final"]
            finals += [[*chosen, f"seed={seed}"] for seed in tuning.seeds]
        write_selection(folder, selections)
        if finals:
            self._launch(finals)

    def _plan(self, base: Job, tuning: Tuning) -> tuple[Job, list[dict[str, Any]], str]:
        """The job with validation data held out, its trials, and the metric that ranks them."""
        cfg = self.hydra_context.config_loader.load_sweep_config(self.config, base)
        config = resolve(OmegaConf.masked_copy(cfg, [key for key in cfg if key != "hydra"]))
        fixed = {key_of(override).removeprefix("optimizer.") for override in base}
        points = tuning.points(config["optimizer"]["name"], config["seed"], fixed)
        held_out = config["dataset"].get("val_fraction")
        if tuning.select_by != "val_error":
            return base, points, tuning.select_by
        if held_out is None:
            return base, points, "train_loss"
        return base if held_out else [*base, "++dataset.val_fraction=0.1"], points, "val_error"

    def _was_cut_short(self) -> bool:
        return any(result.signal or result.status == "interrupted" for _, result in self._results)

    def _conclude(self, folder: Path, report: bool) -> None:
        counts = Counter(result.status for _, result in self._results)
        print(f"\nSweep: {', '.join(f'{n} {status}' for status, n in counts.items())}, in {folder}")
        for job, result in self._results:
            if result.status in ("failed", "diverged"):
                shown = [o.lstrip("+") for o in job if not _is_incidental(o)]
                print(f"  {result.status}: {' '.join(shown)}\n    {result.error or result.folder}")
        if self._was_cut_short():
            print("Repeat the command to continue.")
            signals = (result.signal for _, result in self._results if result.signal)
            sys.exit(exits.by_signal(next(signals, None)))
        if report and counts["failed"] < len(self._results):
            from snvrg.analysis.report import write_report

            print(f"Report: {write_report([folder], folder / 'report')}")
        if counts["failed"]:
            sys.exit(exits.FAILED)


def _overrides(point: dict[str, Any]) -> Job:
    texts = {key: json.dumps(value, separators=(",", ":")) for key, value in point.items()}
    return [f"++optimizer.{key}={text}" for key, text in texts.items()]


def _choose_folder(config: Any, name: str | None) -> Path:
    """By default the folder depends on the command alone, so repeating it continues."""
    chosen = config.output_dir or config.hydra.sweep.dir
    if chosen == ".":
        overrides = OmegaConf.to_container(config.hydra.overrides.task, resolve=False)
        defining = [each for each in map(str, overrides or ()) if not _is_incidental(each)]
        digest = hashlib.sha256("\0".join(sorted(defining)).encode()).hexdigest()[:8]
        chosen = f"outputs/{safe_name(name or 'sweep')}_{digest}"
    return Path(str(chosen)).expanduser().absolute()


def _is_incidental(override: str) -> bool:
    key = key_of(override)
    return bool(INCIDENTAL.fullmatch(key)) or key.startswith(("hydra", "launcher"))
