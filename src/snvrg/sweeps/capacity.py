"""How many jobs this machine can run side by side."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import joblib
import psutil

from snvrg.components import Config
from snvrg.errors import UserError
from snvrg.training.launch import cluster
from snvrg.training.settings import Settings

MARGIN = 1.5
"""A worker may come to need so many times what this process holds."""
_CGROUP = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_LIMITS = {"memory.max": ("anon", "shmem"), "memory.limit_in_bytes": ("total_rss", "total_shmem")}
"""In versions 2 and 1, a cgroup's limit and what counts against it. Cached files would give way."""


def can_share_the_machine(trainer: Config) -> bool:
    """A run on several devices, or on chosen ones, takes its turn alone."""
    return trainer["devices"] == trainer["num_nodes"] == 1 and not cluster.launched_as_rank()


def for_a_check(trainer: Config) -> Config:
    """The same settings for one process, on the first of their GPUs if this machine has it."""
    import torch

    devices = trainer["devices"]
    first = devices[0] if isinstance(devices, list) and devices else 0
    alone = trainer | {"accelerator": "cpu", "devices": 1, "num_nodes": 1}
    if not torch.cuda.is_available():
        return alone | {"accelerator": "auto"} if trainer["accelerator"] == "auto" else alone
    if trainer["accelerator"] != "cpu" and first < torch.cuda.device_count():
        return alone | {"accelerator": "cuda", "devices": [first]}
    return alone


def usual_workers(settings: Settings) -> int:
    """One for each GPU, or else as many as there are cores for."""
    import torch

    from snvrg.training.launch.hardware import choose_accelerator

    try:
        accelerator = choose_accelerator(settings.trainer, torch.float32)
    except UserError:  # which each job will report
        return 1
    if accelerator != "cpu":
        return torch.cuda.device_count() if accelerator == "cuda" else 1
    loaders = getattr(settings.dataset, "num_workers", 0)
    return max(1, joblib.cpu_count() // ((settings.threads or 1) + loaders))


def room_for_workers(bytes_each: int) -> int:
    return int(free_memory() / (MARGIN * bytes_each))


def free_memory() -> int:
    """In bytes, also within the limit of a container or of a Slurm job."""
    free = psutil.virtual_memory().available
    for group in _memory_cgroups():
        for name, counters in _LIMITS.items():
            with suppress(OSError, ValueError):  # no such file, or "max"
                limit = int((group / name).read_text())
                used = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                free = min(free, limit - sum(int(used.get(key, 0)) for key in counters))
    return max(free, 0)


def _memory_cgroups() -> Iterator[Path]:
    """This process's and all those around it, since any of them may have the limit."""
    own = {_CGROUP: "/", _CGROUP / "memory": "/"}  # where versions 2 and 1 are mounted
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers:
                own[_CGROUP] = path
            elif "memory" in controllers.split(","):
                own[_CGROUP / "memory"] = path
    for root, path in own.items():
        inner = Path(path.lstrip("/"))
        yield from (root / each for each in (inner, *inner.parents))


def held_memory() -> int:
    return psutil.Process().memory_info().rss
