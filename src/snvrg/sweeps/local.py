"""A tuning's jobs on this machine: in this process, and beside it in workers if that pays."""

import signal
import statistics
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from snvrg.errors import first_line, warn
from snvrg.sweeps import capacity, parcel, processes
from snvrg.sweeps.contestant import Contestant, Job
from snvrg.sweeps.job import JobResult, run_job
from snvrg.sweeps.parcel import Task
from snvrg.sweeps.planning import Compose, overrides_of
from snvrg.sweeps.shared_data import SharedData
from snvrg.training.launch.signals import StopSignals
from snvrg.training.recording.wandb_client import end_session
from snvrg.training.settings import to_settings

WORTH_STARTING, WORTH_WAKING = 10.0, 4.0
"""The seconds of work left that pay for new workers, and for those that are warm."""
FIRST_JOB = 1.5
"""For so many seconds, the first job may be slow only for being the first."""
TICK = 0.02


class LocalJobs:
    """A context that runs jobs. A thread for each worker takes them from the same queue as it does.

    Args:
        workers: the processes that train, this one included. `None` leaves that to the machine.
        runs_left: an estimate, for the whole sweep.
    """

    def __init__(
        self,
        folder: Path,
        compose: Compose,
        load: SharedData,
        plans: Sequence[Contestant],
        workers: int | None,
        runs_left: Callable[[], int],
    ) -> None:
        self._folder, self._compose, self._load = folder, compose, load
        self._plans, self._wanted, self._runs_left = list(plans), workers, runs_left
        firsts = [compose([*plan.base, *plan.of_runs, *_first_trial(plan)]) for plan in plans]
        self._first, self._objects = Task(firsts[0][0], [], 0), [each for _, each in firsts]
        self._queue: deque[tuple[Task, Future[JobResult]]] = deque()
        self._seconds: list[float] = []  # of this process's jobs
        self._began: float | None = None
        self._widest = self._memory = self._ready = 0
        self._threads: list[threading.Thread] = []
        self._busy: set[processes.WorkerProcess] = set()
        self._closed, self._said, self._stack = threading.Event(), False, ExitStack()

    def __enter__(self) -> "LocalJobs":
        import torch

        settings = to_settings(self._first.config | {"output_dir": "unused"}, self._objects[0])
        self._count = self._wanted or capacity.usual_workers(settings)
        if any(each.is_timed or not each.shares_the_machine for each in self._plans):
            self._count = 1  # jobs side by side would slow each other
        self._stack.callback(torch.set_num_threads, torch.get_num_threads())
        self._stack.enter_context(threadpool_limits(settings.threads))
        if self._count > 1 and self._pack():
            environment = dict.fromkeys(processes.THREAD_VARIABLES, str(settings.threads or 1))
            self._start(self._recruit, environment)
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        for thread in self._threads:
            thread.join()
        self._stack.close()
        self._load.clear()
        if "wandb" in sys.modules and self._first.config["wandb"]["mode"] != "disabled":
            end_session()

    def __call__(self, jobs: Sequence[tuple[Contestant, Job]]) -> Iterator[JobResult]:
        """Their results, in order."""
        numbers = {id(plan): number for number, plan in enumerate(self._plans)}
        tasks = [Task(self._compose(job)[0], job, numbers[id(plan)]) for plan, job in jobs]
        futures: list[Future[JobResult]] = [Future() for _ in tasks]
        self._widest = max(self._widest, len(tasks))
        if self._wanted:
            self._await_workers()
        self._queue.extend(zip(tasks, futures, strict=True))
        for future in futures:
            while not future.done():
                try:
                    self._work_or_wait(future)
                except KeyboardInterrupt as interrupt:
                    if StopSignals.last_received or not self._busy:
                        raise
                    StopSignals.last_received = (
                        interrupt.args[0] if interrupt.args else signal.SIGINT
                    )
            yield future.result()

    def _await_workers(self) -> None:
        """Those that the user has asked for take part from the first job on."""
        while self._threads and self._ready < min(self._count, self._widest) - 1 and not self._said:
            time.sleep(TICK)

    def _work_or_wait(self, awaited: "Future[JobResult]") -> None:
        try:
            task, future = self._queue.popleft()
        except IndexError:
            wait([awaited], TICK)
            return
        self._began = time.monotonic()
        try:
            objects = self._objects[task.objects]
            result = run_job(
                task.config.copy, task.overrides, self._folder, objects, True, self._load, 0
            )
        except KeyboardInterrupt:
            self._queue.appendleft((task, future))
            raise
        if not result.reused:
            self._seconds.append(time.monotonic() - self._began)
        self._began = None
        future.set_result(result)

    def _pack(self) -> bool:
        folder = self._stack.enter_context(tempfile.TemporaryDirectory(prefix="snvrg-"))
        self._parcel = Path(folder, "parcel")
        for by_value in (True, False):
            try:
                parcel.pack(self._parcel, self._objects, capacity.free_memory() / 4, by_value)
            except Exception as error:
                failure = f"the comparison's objects cannot be sent to them ({first_line(error)})"
                continue
            if not by_value:
                processes.dismiss_idle()  # they may have imported older code
            self._start_point = parcel.starting_point(
                self._first.config, self._objects[0], self._load
            )
            return True
        self._start(self._explain_when_it_would_pay, failure)
        return False

    def _start(self, function: Callable[..., None], *arguments: Any) -> None:
        self._threads.append(
            thread := threading.Thread(target=function, args=arguments, daemon=True)
        )
        thread.start()

    def _wait_until_it_pays(self) -> bool:
        while not self._closed.wait(TICK):
            self._memory = max(self._memory, capacity.held_memory())
            running = time.monotonic() - (self._began or time.monotonic())
            each = statistics.median_low(self._seconds) if len(self._seconds) > 1 else 0
            each = each or (max([running, *self._seconds]) > FIRST_JOB) * FIRST_JOB
            enough = WORTH_WAKING if processes.any_idle() else WORTH_STARTING
            if self._wanted or max(each, running - FIRST_JOB) * self._runs_left() > enough:
                return True
        return False

    def _explain_when_it_would_pay(self, reason: str) -> None:
        if self._wait_until_it_pays():
            self._explain(reason)

    def _explain(self, reason: str) -> None:
        if not self._said:
            self._said = True
            warn(f"the jobs run without further workers, because {reason}.")

    def _recruit(self, environment: dict[str, str]) -> None:
        if not self._wait_until_it_pays():
            return
        need = capacity.MARGIN * (self._memory + self._parcel.stat().st_size)
        room = self._count if self._wanted else 1 + int(capacity.free_memory() / need)
        if room < 2:
            self._explain("there is too little free memory")
        for slot in range(1, min(self._count, room)):
            while self._widest <= slot and not self._closed.wait(TICK):
                pass
            if not self._closed.is_set():
                self._start(self._serve, processes.WorkerProcess.take(environment), slot)

    def _serve(self, worker: processes.WorkerProcess, slot: int) -> None:
        try:
            if self._ask(worker, parcel.unpacked_starting_point, self._first) == self._start_point:
                self._ready += 1
                self._feed(worker, slot)
            else:
                self._explain("another process gets other samples, weights or losses than this one")
            processes.result_of(worker.submit(parcel.close_parcel))
        except Exception as error:
            worker.kill()
            if not (self._closed.is_set() or StopSignals.last_received):
                self._said = True
                warn(f"a worker has failed ({first_line(error)}). The others take over its jobs.")
        else:
            worker.put_back()

    def _feed(self, worker: processes.WorkerProcess, slot: int) -> None:
        while not (self._closed.is_set() or StopSignals.last_received):
            try:
                task, future = self._queue.popleft()
            except IndexError:
                self._closed.wait(TICK / 4)
                continue
            try:
                future.set_result(self._ask(worker, parcel.run_task, task, self._folder, slot))
            except Exception:
                self._queue.appendleft((task, future))
                raise

    def _ask(
        self, worker: processes.WorkerProcess, function: Callable[..., Any], *arguments: Any
    ) -> Any:
        future = worker.submit(function, self._parcel, *arguments)
        self._busy.add(worker)
        try:
            while not wait([future], TICK).done:
                if self._closed.is_set():
                    worker.kill()  # it is still starting, or this is a second Ctrl-C
                elif StopSignals.last_received:
                    self._parcel.unlink(missing_ok=True)
            return processes.result_of(future)
        finally:
            self._busy.discard(worker)


def _first_trial(plan: Contestant) -> Job:
    return overrides_of(plan.search.point(plan.search.next_places()[0]))
