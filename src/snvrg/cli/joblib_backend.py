"""A back end for joblib in which the death of one worker leaves the others at work."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import joblib
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor
from joblib.parallel import BACKENDS, ThreadingBackend

IDLE_SECONDS = 300

_idle: list[ProcessPoolExecutor] = []
"""Workers that have their imports behind them, for the sweep's next jobs."""


def dismiss_idle() -> None:
    while _idle:
        _idle.pop().shutdown()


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
    """A pool of loky's ends all its workers when one dies. Here each worker is a pool of one."""

    def __init__(self, if_killed: Callable[[str], Any], **options: Any) -> None:
        super().__init__(**options)
        self._if_killed = if_killed
        self._busy: set[ProcessPoolExecutor] = set()

    def configure(self, n_jobs: int = 1, *arguments: Any, **options: Any) -> int:
        count = super().configure(n_jobs, *arguments, **options)
        share = str(max(1, joblib.cpu_count() // count))
        self._threads = {name: os.environ.get(name, share) for name in self.MAX_NUM_THREADS_VARS}
        return count

    def submit(self, func: Any, callback: Any = None) -> Any:
        return super().submit(partial(self._run, func), callback)

    def abort_everything(self, ensure_ready: bool = True) -> None:
        super().abort_everything(ensure_ready)
        for worker in list(self._busy):
            worker.shutdown(kill_workers=True)

    def _run(self, tasks: Any) -> list[Any]:
        worker, future = self._hand_over(tasks)
        self._busy.add(worker)
        try:
            results = future.result()
        except BrokenProcessPool as error:
            how = re.search(r"exit codes of the workers are \{(.+?)\}", str(error))
            return [self._if_killed(how[1] if how else "it gave no result")] * len(tasks)
        finally:
            self._busy.discard(worker)
        _idle.append(worker)
        return results

    def _hand_over(self, tasks: Any) -> tuple[ProcessPoolExecutor, Any]:
        while True:
            try:
                worker = _idle.pop()
            except IndexError:
                worker = ProcessPoolExecutor(1, timeout=IDLE_SECONDS, env=self._threads)
            try:
                return worker, worker.submit(tasks)
            except BrokenProcessPool:  # it was killed while it waited
                continue
