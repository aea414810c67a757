"""What a worker process needs of this one to give the same results, and what it does with that."""

import os
import pickle
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from snvrg.components import Config, Objects
from snvrg.sweeps import memory
from snvrg.sweeps.contestant import Job
from snvrg.sweeps.executor import Unfit
from snvrg.sweeps.job import JobResult, forget_signals, run_job
from snvrg.sweeps.processes import THREAD_VARIABLES
from snvrg.sweeps.shared_data import SharedData
from snvrg.training.recording import wandb_client
from snvrg.training.settings import to_settings
from snvrg.training.sources import forget_sources


@dataclass(frozen=True)
class Task:
    """A job of the sweep in `folder`. `plan` numbers its objects among those of the `payload`."""

    payload: Path
    folder: Path
    config: Config
    overrides: Job
    plan: int

    def run(self, slot: int) -> JobResult:
        _open(self.payload)  # the worker may have been replaced while it was idle
        objects, load = _opened.objects[self.plan], _opened.load
        return run_job(self.config.copy, self.overrides, self.folder, objects, True, load, slot)


def pack(path: Path, objects: Sequence[Objects], most_bytes: float, by_value: bool) -> None:
    """With `by_value`, the user's modules go as they are now, and not as a worker imports them."""
    import torch

    from snvrg.sweeps import array_pickle

    switches = torch.get_default_dtype(), torch.are_deterministic_algorithms_enabled()
    modules = list(_users_modules()) if by_value else []
    with path.open("wb") as stream:
        pickle.dump((Path.cwd(), sys.path, dict(os.environ), switches), stream)
        try:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            array_pickle.dump(list(objects), stream, most_bytes)
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def _users_modules() -> Iterator[ModuleType]:
    libraries = sysconfig.get_path("stdlib"), str(Path(__file__).parents[1])
    skipped = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    for name, module in list(sys.modules.items()):
        own = getattr(module, "__dict__", {})  # a lazy module would import what it is asked for
        file = str(own.get("__file__"))
        installed = "-packages" in file or file.startswith(libraries)
        is_source = file.endswith(".py") and Path(file).is_absolute()
        if is_source and not installed and own.get("__name__") == name and name not in skipped:
            yield module


@memory.freeing()
def starting_point(config: Config, objects: Objects, load: SharedData) -> list[Any]:
    """A job's samples, weights and first loss, which show whether two processes are alike."""
    import torch

    from snvrg.runs.checkpoint import weights_sha256
    from snvrg.training.build import working_parts

    settings = to_settings(config | {"output_dir": "unused"}, objects)
    data = load(settings)
    parts = working_parts(settings, data)
    with parts.pipeline.measuring():
        batch = parts.batch(torch.arange(2) % len(data.train))
        loss = parts.pipeline.evaluate(parts.model.eval(), batch)[0].item()
    repeatable = getattr(data, "is_repeatable", True)
    return [
        weights_sha256(parts.model.state_dict()),
        repeatable and (settings.fingerprint_of(data), repr(loss)),
    ]


@dataclass
class _Opened:
    path: Path | None = None
    objects: Sequence[Objects] = ()
    load: SharedData = field(default_factory=SharedData)


_opened = _Opened()
"""In a worker, the payload of the sweep that it serves."""


def check(payload: Path, config: Config, expected: list[Any]) -> None:
    """Open the payload, and see that the first plan's job starts as it does in the sweep."""
    if config["wandb"]["mode"] != "disabled":
        wandb_client.preload()
    _open(payload)
    if starting_point(config, _opened.objects[0], _opened.load) != expected:
        raise Unfit("another process gets other samples, weights or losses than this one")


def close() -> None:
    """Give back the memory of its data."""
    _opened.path, _opened.objects = None, ()
    _opened.load.clear()
    memory.release()


def _open(payload: Path) -> None:
    if payload == _opened.path:
        return
    close()
    forget_signals()
    forget_sources()
    with payload.open("rb") as stream:
        folder, sys.path[:], environment, (dtype, deterministic) = pickle.load(stream)
        os.chdir(folder)
        environment |= {name: os.environ[name] for name in THREAD_VARIABLES if name in os.environ}
        os.environ.clear()
        os.environ.update(environment)
        import torch

        from snvrg.sweeps import array_pickle

        torch.set_default_dtype(dtype)
        torch.use_deterministic_algorithms(deterministic)
        _opened.path, _opened.objects = payload, array_pickle.load(stream)
