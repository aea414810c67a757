"""Runs jobs side by side on this machine, for a tuning and for `launcher=joblib`.

At Ctrl-C every job ends its step and saves, and a second Ctrl-C ends them at once. A worker that
is killed takes no other job with it.
"""

import dataclasses
import secrets
import signal
import tempfile
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from pathlib import Path
from typing import Any, Protocol

from snvrg.errors import first_line
from snvrg.failures import is_of_the_machine
from snvrg.sweeps.job import JobResult
from snvrg.sweeps.processes import Killed, WorkerProcess, error_of, interruptibly
from snvrg.training.launch.signals import StopSignals, announce_stop

TICK = 0.02


class Runnable(Protocol):
    def run(self, slot: int) -> JobResult:
        """Called in a worker. No two workers have the same `slot`, and none has 0."""


class Unfit(Exception):
    """A worker is sound, but must not run these jobs."""


class Host(Protocol):
    """A process that runs jobs beside its workers, and takes over those that they lose."""

    def workers_wanted(self) -> int:
        """How many there should be by now. Asked again and again, also during `run`."""

    def run(self, job: Any) -> JobResult:
        """One of the jobs that were given to `map`."""

    def set_up(self, worker: WorkerProcess) -> "Future[None]":
        """Comes before the worker's first job, and may raise `Unfit` there."""

    def tear_down(self, worker: WorkerProcess) -> "Future[None]": ...

    def lose_worker(self, error: BaseException) -> None: ...


@dataclasses.dataclass
class _Entry:
    job: Runnable
    result: "Future[JobResult]" = dataclasses.field(default_factory=Future)


@dataclasses.dataclass
class _Slot:
    """A worker, and the `task` that it is at: the job of `entry`, or else its set-up."""

    number: int
    worker: WorkerProcess
    task: "Future[Any] | None" = None
    entry: _Entry | None = None


class Executor:
    """A context in which one thread deals a queue of jobs out to workers.

    Args:
        workers: their number, and then a job fails with its worker. Or a `Host`.
        environment: variables for the workers.
    """

    def __init__(self, workers: int | Host, environment: dict[str, str]) -> None:
        self._count = workers if isinstance(workers, int) else 0
        self._host = None if isinstance(workers, int) else workers
        self._environment = environment
        self._queue: deque[_Entry] = deque()
        self._slots: dict[int, _Slot] = {}
        self._stop_file = Path(tempfile.gettempdir(), f"snvrg-stop-{secrets.token_hex(8)}")
        self._changed = threading.Event()
        self._asking = threading.Lock()
        self._closed = False
        self._lets_jobs_save = True

    def __enter__(self) -> "Executor":
        self._thread = ThreadPoolExecutor(1)
        # In the caller's context, so that whoever listens there hears the host's warnings.
        self._dealing = self._thread.submit(copy_context().run, self._deal)
        return self

    def __exit__(self, *_: object) -> None:
        self._closed = True
        try:
            self._thread.shutdown()
            if self._jobs_in_progress() and self._lets_jobs_save:  # the caller has raised
                self._stop_file.touch()
                wait(self._jobs_in_progress())
            self._release([slot for slot in self._slots.values() if _has_no_task_left(slot)])
        finally:
            for slot in list(self._slots.values()):  # still starting, or at a second Ctrl-C
                slot.worker.kill()
            self._stop_file.unlink(missing_ok=True)

    def await_workers(self) -> None:
        """Until all that are wanted by now are past their set-up."""
        while not StopSignals.last_received:
            ready = [slot for slot in list(self._slots.values()) if slot.entry or not slot.task]
            if len(ready) >= self._workers_wanted():
                return
            time.sleep(TICK)
            self._check_dealing()

    def map(self, jobs: Sequence[Runnable]) -> Iterator[JobResult]:
        """Their results, in order."""
        entries = [_Entry(job) for job in jobs]
        self._queue.extend(entries)
        self._changed.set()
        for entry in entries:
            while not entry.result.done():
                try:
                    self._work_or_wait(entry)
                except KeyboardInterrupt as interrupt:
                    if StopSignals.last_received:  # this is the second
                        self._lets_jobs_save = False
                        raise
                    if not self._jobs_in_progress():
                        raise
                    number = interrupt.args[0] if interrupt.args else signal.SIGINT
                    StopSignals.last_received = number
                    announce_stop()
            yield entry.result.result()

    def _work_or_wait(self, awaited: _Entry) -> None:
        self._check_dealing()
        if StopSignals.last_received:
            for entry in iter(self._next_entry, None):
                entry.result.set_result(_not_started())
        elif self._host:
            own = self._next_entry()
            if own:
                self._run_here(self._host, own)
                return
        wait([awaited.result], TICK)

    def _run_here(self, host: Host, entry: _Entry) -> None:
        try:
            result = host.run(entry.job)
        except KeyboardInterrupt:  # before or after its training
            self._queue.appendleft(entry)
            raise
        entry.result.set_result(result)

    def _check_dealing(self) -> None:
        if self._dealing.done():
            self._dealing.result()  # raises the thread's error

    def _next_entry(self) -> _Entry | None:
        try:
            return self._queue.popleft()
        except IndexError:
            return None

    def _jobs_in_progress(self) -> "list[Future[Any]]":
        tasks = [slot.task for slot in list(self._slots.values()) if slot.entry]
        return [task for task in tasks if task]

    def _deal(self) -> None:
        """The thread. It goes on while the host trains."""
        while not self._closed:
            self._changed.clear()
            for slot in list(self._slots.values()):
                if slot.task and slot.task.done():
                    self._collect(slot, slot.task)
            if StopSignals.last_received:
                self._stop_file.touch()
            else:
                self._add_workers()
                self._hand_out_jobs()
            self._changed.wait(TICK)

    def _workers_wanted(self) -> int:
        with self._asking:
            return self._host.workers_wanted() if self._host else self._count

    def _add_workers(self) -> None:
        wanted = self._workers_wanted()
        while len(self._slots) < wanted:
            number = min(set(range(1, wanted + 1)) - self._slots.keys())
            slot = _Slot(number, WorkerProcess.take(self._environment))
            if self._host:
                self._begin(slot, self._host.set_up(slot.worker))
            self._slots[number] = slot

    def _hand_out_jobs(self) -> None:
        for slot in self._slots.values():
            if slot.task is None:
                slot.entry = self._next_entry()
                if slot.entry:
                    call = (self._stop_file, slot.entry.job.run, slot.number)
                    self._begin(slot, slot.worker.submit(interruptibly, *call))

    def _begin(self, slot: _Slot, task: "Future[Any]") -> None:
        slot.task = task
        task.add_done_callback(lambda _: self._changed.set())

    def _collect(self, slot: _Slot, task: "Future[Any]") -> None:
        entry, error = slot.entry, error_of(task)
        if error and not (entry and isinstance(error, KeyboardInterrupt)):
            self._lose(slot, error)
            return
        slot.task = None
        slot.entry = None
        if entry:
            result = _not_started() if error else _as_stopped(task.result())
            if result.of_the_machine:  # only a new process mends a broken CUDA context
                self._slots.pop(slot.number).worker.kill()
            entry.result.set_result(result)

    def _lose(self, slot: _Slot, error: BaseException) -> None:
        entry = slot.entry
        if isinstance(error, Unfit):
            self._release([slot])
        else:
            self._slots.pop(slot.number).worker.kill()
        if self._host:
            self._host.lose_worker(error)
            if entry:
                self._queue.appendleft(entry)
        elif entry:
            entry.result.set_result(_not_started() if StopSignals.last_received else failure(error))

    def _release(self, slots: Sequence[_Slot]) -> None:
        """Keep their workers warm for the next executor."""
        tasks = [self._host.tear_down(slot.worker) if self._host else None for slot in slots]
        for slot, task in zip(slots, tasks, strict=True):
            if task and error_of(task):
                slot.worker.kill()
            else:
                slot.worker.put_back()
            del self._slots[slot.number]


def failure(error: BaseException) -> JobResult:
    """The result of a job that could not give one itself."""
    if isinstance(error, Killed):
        return JobResult(
            "failed",
            error=f"Its process was killed ({error}), perhaps for want of memory. Repeat the "
            "command to go on from its last save.",
            of_the_machine=True,
        )
    return JobResult("failed", error=first_line(error), of_the_machine=is_of_the_machine(error))


def _has_no_task_left(slot: _Slot) -> bool:
    return slot.task is None or (slot.task.done() and error_of(slot.task) is None)


def _not_started() -> JobResult:
    return JobResult("not started", signal=StopSignals.last_received or signal.SIGINT)


def _as_stopped(result: JobResult) -> JobResult:
    """A worker takes any stop for Ctrl-C. The sweep's exit status should name the real signal."""
    if result.signal and StopSignals.last_received:
        return dataclasses.replace(result, signal=StopSignals.last_received)
    return result
