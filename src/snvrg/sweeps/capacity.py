"""How many jobs this machine can run side by side."""

import gc
import sys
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
_LIMITS = (("memory.max", "memory.stat"), ("memory/memory.limit_in_bytes", "memory/memory.stat"))


def can_share_the_machine(trainer: Config) -> bool:
    """A run on several devices, or on chosen ones, takes its turn alone."""
    return trainer["devices"] == trainer["num_nodes"] == 1 and not cluster.launched_as_rank()


def for_a_check(trainer: Config) -> Config:
    """The same settings for one process, on the first of their GPUs if this machine has it."""
    import torch

    devices = trainer["devices"]
    first = devices[0] if isinstance(devices, list) and devices else 0
    alone = {"accelerator": "cpu", "devices": 1, "num_nodes": 1}
    has_it = torch.cuda.is_available() and first < torch.cuda.device_count()
    if has_it and trainer["accelerator"] != "cpu":
        alone |= {"accelerator": "cuda", "devices": [first]}
    return trainer | alone


def release_gpu_memory() -> None:
    torch = sys.modules.get("torch")
    if torch and torch.cuda.is_initialized():
        gc.collect()
        torch.cuda.empty_cache()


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
    """In bytes, also within a container's limit."""
    free = psutil.virtual_memory().available
    for limit, statistics in _LIMITS:
        with suppress(OSError, ValueError):
            used = dict(line.split() for line in (_CGROUP / statistics).read_text().splitlines())
            held = sum(int(used.get(key, 0)) for key in ("anon", "shmem", "total_rss"))
            free = min(free, int((_CGROUP / limit).read_text()) - held)
    return free


def held_memory() -> int:
    return psutil.Process().memory_info().rss
