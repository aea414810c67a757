"""What a worker process needs of this one to give the same results, and what it does with that."""

import gc
import os
import pickle
import signal
import sys
import sysconfig
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

import cloudpickle
import numpy as np

from snvrg.components import Config, Objects
from snvrg.sweeps.contestant import Job
from snvrg.sweeps.job import JobResult, forget_signals, run_job
from snvrg.sweeps.processes import THREAD_VARIABLES
from snvrg.sweeps.shared_data import SharedData
from snvrg.training.recording import wandb_client
from snvrg.training.settings import to_settings
from snvrg.training.sources import forget_sources


@dataclass(frozen=True)
class Task:
    """A job, with the number of its objects among the parcel's."""

    config: Config
    overrides: Job
    objects: int


def pack(path: Path, objects: Sequence[Objects], most_bytes: float, by_value: bool) -> None:
    """With `by_value`, the user's modules go as they are now, and not as a worker imports them."""
    import torch

    switches = torch.get_default_dtype(), torch.are_deterministic_algorithms_enabled()
    modules = list(_users_modules()) if by_value else []
    with path.open("wb") as stream:
        pickle.dump((Path.cwd(), sys.path, dict(os.environ), switches), stream)
        try:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            _BoundedPickler(stream, most_bytes).dump(list(objects))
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


class _BoundedPickler(cloudpickle.Pickler):
    """A memory map would be copied whole."""

    def __init__(self, stream: BinaryIO, most_bytes: float) -> None:
        super().__init__(stream)
        self._left = most_bytes

    def reducer_override(self, value: Any) -> Any:
        tensor = isinstance(value, sys.modules["torch"].Tensor)
        if tensor or isinstance(value, np.ndarray):
            self._left -= value.numel() * value.element_size() if tensor else value.nbytes
            if self._left < 0:
                raise MemoryError("their data is too large to be copied")
        return super().reducer_override(value)


def starting_point(config: Config, objects: Objects, load: SharedData) -> list[Any]:
    """A job's samples, weights and first loss, which show whether two processes are alike."""
    import torch

    from snvrg.runs.checkpoint import weights_sha256
    from snvrg.training.build import build_parts

    quick = {"output_dir": "unused", "minimum": False, "stop_at": {}}
    data = load(settings := to_settings(config | quick, objects))
    parts = build_parts(settings, data, smallest_batch=2, batch_size=2)
    with parts.pipeline.measuring():
        batch = parts.batch(torch.arange(2) % len(data.train))
        loss = parts.pipeline.evaluate(parts.model.eval(), batch)[0].item()
    repeatable = getattr(data, "is_repeatable", True)
    return [
        weights_sha256(parts.model.state_dict()),
        repeatable and (data.fingerprint(), repr(loss)),
    ]


@dataclass
class _Opened:
    path: Path | None = None
    objects: Sequence[Objects] = ()
    load: SharedData = field(default_factory=SharedData)


_opened = _Opened()
"""In a worker, the parcel of the sweep that it serves."""


def unpacked_starting_point(parcel: Path, task: Task) -> list[Any]:
    if task.config["wandb"]["mode"] != "disabled":
        wandb_client.preload()
    _open(parcel)
    return starting_point(task.config, _opened.objects[task.objects], _opened.load)


def run_task(parcel: Path, task: Task, folder: Path, slot: int) -> JobResult:
    """It stops as at Ctrl-C, and saves, once the parcel is taken away."""
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(0.05):
            if not parcel.exists():
                return signal.raise_signal(signal.SIGINT)

    watcher = threading.Thread(target=watch, daemon=True)
    try:
        _open(parcel)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        watcher.start()
        objects = _opened.objects[task.objects]
        return run_job(task.config.copy, task.overrides, folder, objects, True, _opened.load, slot)
    except KeyboardInterrupt:
        return JobResult("not started", signal=signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        ended.set()


def close_parcel() -> None:
    """Give back the memory of its data."""
    _opened.path, _opened.objects = None, ()
    _opened.load.clear()
    if torch := sys.modules.get("torch"):
        gc.collect()
        torch.cuda.empty_cache()


def _open(parcel: Path) -> None:
    if parcel == _opened.path:
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(AttributeError, OSError):
        os.setpgid(0, 0)  # so that Ctrl-C reaches it only once, through the sweep
    close_parcel()
    forget_signals()
    forget_sources()
    with parcel.open("rb") as stream:
        folder, sys.path[:], environment, (dtype, deterministic) = pickle.load(stream)
        os.chdir(folder)
        environment |= {name: os.environ[name] for name in THREAD_VARIABLES if name in os.environ}
        os.environ.clear()
        os.environ.update(environment)
        import torch

        torch.set_default_dtype(dtype)
        torch.use_deterministic_algorithms(deterministic)
        _opened.path, _opened.objects = parcel, pickle.load(stream)
