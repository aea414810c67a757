"""`python train.py` and `snvrg-train`: the Hydra application."""

import atexit
import gc
import io
import os
import sys
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from snvrg.cli import exits
from snvrg.cli.arguments import normalise
from snvrg.cli.config_files import our_file_source
from snvrg.components import key_of
from snvrg.composition import conf_dir, resolve
from snvrg.interpolation import literal
from snvrg.runs.folder import check_ours
from snvrg.training import run
from snvrg.training.outcome import remember_program


def main() -> None:
    remember_program()
    atexit.register(gc.freeze)  # or the interpreter would search torch's objects for garbage
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not fail in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.path.append(str(Path.cwd()))  # so that a _target_ can name a module beside the user
    os.environ["HYDRA_FULL_ERROR"] = "1"  # makes Hydra leave errors to us
    with exits.short_errors(), our_file_source():
        sys.argv[1:] = normalise(sys.argv[1:])
        hydra.main(str(conf_dir()), "config", version_base="1.3")(task)()


def task(cfg: DictConfig) -> Any:
    """What Hydra calls for a single run, and for each job of a sweep."""
    runtime = HydraConfig.get()
    overrides: Any = OmegaConf.to_container(runtime.overrides.task, resolve=False)
    base = Path(runtime.runtime.cwd)  # where the user was, before any hydra.job.chdir
    if runtime.mode == RunMode.MULTIRUN:
        from snvrg.sweeps.job import run_job

        ours = "snvrg_sweeper" in runtime.sweeper["_target_"]
        if "optuna" in runtime.sweeper["_target_"]:  # it ends by writing this file
            results = base / runtime.sweep.dir / "optimization_results.yaml"
            check_ours(results, rb"\Aname: optuna")
        return run_job(lambda: resolve(cfg, base), overrides, base / runtime.sweep.dir, None, ours)
    if cfg.output_dir is None and runtime.run.dir != ".":
        cfg.output_dir = literal(runtime.run.dir)
    with exits.short_errors():  # here, or Hydra would add a line of its own
        outcome = run.train(resolve(cfg, base), list(map(key_of, overrides)), base)
    status = outcome.summary["status"]
    if status == "interrupted":
        sys.exit(exits.by_signal(outcome.signal))
    if status == "diverged":
        sys.exit(exits.DIVERGED)
    return None


if __name__ == "__main__":
    main()
