"""Worker processes that stay warm, stop when they are asked to, and end with their parent.

Each is a pool of one. A larger pool of loky's ends all its workers when one of them dies.
"""

import atexit
import gc
import math
import os
import re
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from multiprocessing.util import Finalize
from pathlib import Path
from typing import Any, TypeVar

import psutil
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor, process_executor
from joblib.parallel import ParallelBackendBase
from tqdm import tqdm

from snvrg.training.launch.signals import StopSignals

IDLE_SECONDS = 300
THREAD_VARIABLES = ParallelBackendBase.MAX_NUM_THREADS_VARS

T = TypeVar("T")


class Killed(Exception):
    """A worker has died at its task. The message says how."""


class WorkerProcess:
    """Its process starts at the first `submit`, and again if it has ended while it was idle."""

    def __init__(self, environment: dict[str, str]) -> None:
        self._environment = environment
        self._pool: Any = None

    @classmethod
    def take(cls, environment: dict[str, str]) -> "WorkerProcess":
        """An idle one with these variables, if there is any."""
        idle = _idle_of(os.getpid())
        for worker in list(idle):
            with suppress(ValueError):  # another thread was quicker
                if worker._environment == environment:
                    idle.remove(worker)
                    return worker
        return cls(environment)

    def submit(self, function: Callable[..., T], *arguments: Any) -> "Future[T]":
        """If no process can be started, the future has that error."""
        try:
            if self._pool:
                with suppress(BrokenProcessPool):
                    return self._pool.submit(function, *arguments)
            self._pool = ProcessPoolExecutor(
                1,
                timeout=IDLE_SECONDS,
                env=self._environment,
                initializer=_prepare,
                initargs=[os.getpid()],
            )
            return self._pool.submit(function, *arguments)
        except Exception as error:
            failed: Future[T] = Future()
            failed.set_exception(error)
            return failed

    def put_back(self) -> None:
        _idle_of(os.getpid()).append(self)

    def kill(self) -> None:
        if self._pool:
            self._pool.shutdown(kill_workers=True)


def error_of(future: "Future[Any]") -> BaseException | None:
    """What a worker's task has raised, or `Killed`."""
    error = future.exception()
    if isinstance(error, BrokenProcessPool):
        how = re.search(r"exit codes of the workers are \{(.+?)\}", str(error))
        return Killed(how[1] if how else "it gave no result")
    return error


def any_idle() -> bool:
    return bool(_idle_of(os.getpid()))


def dismiss_idle() -> None:
    idle = _idle_of(os.getpid())
    while idle:
        idle.pop().kill()


@cache
def _idle_of(process_id: int) -> list[WorkerProcess]:
    """Those that have their imports behind them. A forked child cannot use its parent's."""
    # A child of multiprocessing waits for its own children before loky's exit hook ends them.
    Finalize(None, dismiss_idle, exitpriority=20)  # before the queues close, at 10
    return []


# The rest runs in the worker.

_stop_file: Path | None = None
"""That of the task in progress, until the task has been interrupted."""


def interruptibly(stop_file: Path, function: Callable[..., T], *arguments: Any) -> T:
    """Call the function, which gets one Ctrl-C as soon as the file exists.

    A file asks for the stop because Windows has no signal that lets another process save.
    """
    global _stop_file
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        _stop_file = stop_file
        return function(*arguments)
    finally:
        _stop_file = None
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def _prepare(parent_id: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    StopSignals.speaks = False
    with suppress(AttributeError, OSError):
        os.setpgid(0, 0)  # so that Ctrl-C reaches it only once, through its parent
    # loky would take the memory of a first run's imports for a leak, and replace the worker.
    process_executor._MAX_MEMORY_LEAK_SIZE = math.inf
    tqdm.set_lock(threading.RLock())  # its own is a semaphore, which a killed worker would leak
    atexit.register(gc.freeze)  # or its parent would wait while it searches torch's objects
    threading.Thread(target=_watch, args=[psutil.Process(parent_id)], daemon=True).start()


def _watch(parent: psutil.Process) -> None:
    """Pass a stop on, and end with the parent: an orphan would keep its run's folder locked."""
    global _stop_file
    with suppress(psutil.Error):
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            stop_file = _stop_file
            if stop_file and stop_file.exists():
                _stop_file = None
                signal.raise_signal(signal.SIGINT)
            time.sleep(0.1)
    os._exit(1)
