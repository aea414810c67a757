"""Frees a finished job's model and data, which Lightning's objects hold in reference cycles."""

import gc
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

FULL_COLLECTION_SECONDS = 60.0
"""So often, the objects that have outlived the job that made them are looked at too."""

_collected_at = time.monotonic()


@contextmanager
def freeing() -> Iterator[None]:
    """Collect the garbage that is made within it, and leave the GPU's memory to other processes.

    Older objects are left out, since looking at all of torch's takes longer than a small job.
    """
    gc.freeze()
    try:
        yield
    finally:
        gc.collect()
        gc.unfreeze()
        if time.monotonic() - _collected_at > FULL_COLLECTION_SECONDS:
            release()
        _empty_the_gpus_cache()


def release() -> None:
    """The same for all garbage."""
    global _collected_at
    gc.collect()
    _collected_at = time.monotonic()
    _empty_the_gpus_cache()


def _empty_the_gpus_cache() -> None:
    torch = sys.modules.get("torch")
    if torch and torch.cuda.is_initialized():
        torch.cuda.empty_cache()
