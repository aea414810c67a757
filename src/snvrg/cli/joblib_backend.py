"""A back end for joblib in which the death of one worker leaves the others at work."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import joblib
from joblib.parallel import BACKENDS, ThreadingBackend

from snvrg.sweeps.processes import THREAD_VARIABLES, Killed, WorkerProcess, result_of


@contextmanager
def separate_workers(if_killed: Callable[[str], Any]) -> Iterator[None]:
    """Stand in for loky, on which Hydra insists. `if_killed` makes the result of a lost task."""
    loky = BACKENDS["loky"]
    joblib.register_parallel_backend("loky", partial(SeparateWorkers, if_killed))
    try:
        yield
    finally:
        joblib.register_parallel_backend("loky", loky)


class SeparateWorkers(ThreadingBackend):
    """A pool of loky's would end all its workers when one dies."""

    def __init__(self, if_killed: Callable[[str], Any], **options: Any) -> None:
        super().__init__(**options)
        self._if_killed = if_killed
        self._busy: set[WorkerProcess] = set()

    def configure(self, n_jobs: int = 1, *arguments: Any, **options: Any) -> int:
        count = super().configure(n_jobs, *arguments, **options)
        share = str(max(1, joblib.cpu_count() // count))
        self._threads = {name: os.environ.get(name, share) for name in THREAD_VARIABLES}
        return count

    def submit(self, func: Any, callback: Any = None) -> Any:
        return super().submit(partial(self._run, func), callback)

    def abort_everything(self, ensure_ready: bool = True) -> None:
        super().abort_everything(ensure_ready)
        for worker in list(self._busy):
            worker.kill()

    def _run(self, tasks: Any) -> list[Any]:
        self._busy.add(worker := WorkerProcess.take(self._threads))
        try:
            results = result_of(worker.submit(tasks))
        except Killed as error:
            return [self._if_killed(str(error))] * len(tasks)
        finally:
            self._busy.discard(worker)
        worker.put_back()
        return results
