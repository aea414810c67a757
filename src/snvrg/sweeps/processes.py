"""Worker processes that stay warm. Each is a pool of one, so that its death ends no other."""

import atexit
import gc
import math
import os
import re
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from multiprocessing.util import Finalize
from typing import Any

import psutil
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor, process_executor
from joblib.parallel import ParallelBackendBase

IDLE_SECONDS = 300
THREAD_VARIABLES = ParallelBackendBase.MAX_NUM_THREADS_VARS


class Killed(Exception):
    """A worker has died at its task. The message says how."""


class WorkerProcess:
    def __init__(self, environment: dict[str, str]) -> None:
        self._environment = environment
        self._executor: Any = None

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

    def submit(self, function: Callable[..., Any], *arguments: Any) -> "Future[Any]":
        with suppress(BrokenProcessPool):  # it may have been killed while it waited
            if self._executor:
                return self._executor.submit(function, *arguments)
        self._executor = executor = ProcessPoolExecutor(
            1,
            timeout=IDLE_SECONDS,
            env=self._environment,
            initializer=_prepare,
            initargs=[os.getpid()],
        )
        return executor.submit(function, *arguments)

    def put_back(self) -> None:
        _idle_of(os.getpid()).append(self)

    def kill(self) -> None:
        if self._executor:
            self._executor.shutdown(kill_workers=True)


def result_of(future: "Future[Any]") -> Any:
    try:
        return future.result()
    except BrokenProcessPool as error:
        how = re.search(r"exit codes of the workers are \{(.+?)\}", str(error))
        raise Killed(how[1] if how else "it gave no result") from error


def any_idle() -> bool:
    return bool(_idle_of(os.getpid()))


def dismiss_idle() -> None:
    while idle := _idle_of(os.getpid()):
        idle.pop().kill()


@cache
def _idle_of(process_id: int) -> list[WorkerProcess]:
    """Those that have their imports behind them. A forked child cannot use its parent's."""
    # A child of multiprocessing waits for its own children before loky's exit hook ends them.
    Finalize(None, dismiss_idle, exitpriority=20)  # before the queues close, at 10
    return []


def _prepare(parent_id: int) -> None:
    # loky would take the memory of a first run's imports for a leak, and replace the worker.
    process_executor._MAX_MEMORY_LEAK_SIZE = math.inf
    atexit.register(gc.freeze)  # or its parent would wait while it searches torch's objects
    _end_with(parent_id)


def _end_with(parent_id: int) -> None:
    """An orphan would keep its run's folder locked."""
    parent = psutil.Process(parent_id)

    def watch() -> None:
        with suppress(psutil.Error):
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
