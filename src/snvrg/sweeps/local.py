"""A tuning's jobs on this machine: in this process, and beside it in workers if that pays."""

import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack
from pathlib import Path

from threadpoolctl import threadpool_limits

from snvrg.errors import first_line, warn
from snvrg.sweeps import capacity, payload, processes
from snvrg.sweeps.contestant import Contestant, Job
from snvrg.sweeps.executor import Executor, Unfit
from snvrg.sweeps.job import JobResult, run_job
from snvrg.sweeps.overrides import Compose, overrides_of
from snvrg.sweeps.payload import Task
from snvrg.sweeps.processes import WorkerProcess
from snvrg.sweeps.shared_data import SharedData
from snvrg.sweeps.workload import Workload
from snvrg.training.launch.signals import StopSignals
from snvrg.training.recording.wandb_client import end_session
from snvrg.training.settings import to_settings


class LocalJobs:
    """A context that runs a tuning's jobs, as the `Host` of an executor.

    Args:
        count: the processes that train, this one included. `None` leaves that to the machine.
        runs_left: an estimate, for the whole sweep.
    """

    def __init__(
        self,
        folder: Path,
        compose: Compose,
        load: SharedData,
        plans: Sequence[Contestant],
        count: int | None,
        runs_left: Callable[[], int],
    ) -> None:
        self._folder, self._compose, self._load = folder, compose, load
        self._plans, self._asked_for = list(plans), count
        self._workload = Workload(runs_left)
        first_trials = [compose(_first_trial(plan)) for plan in plans]
        self._first_config = first_trials[0][0]
        self._objects = [objects for _, objects in first_trials]
        self._most_workers = 0
        self._lost_workers = 0
        self._widest_round = 0
        self._has_decided = False  # to start workers
        self._obstacle: str | None = None  # why the payload could not be packed
        self._has_warned = False

    def __enter__(self) -> "LocalJobs":
        import torch

        settings = to_settings(self._first_config | {"output_dir": "unused"}, self._objects[0])
        with ExitStack() as stack:
            stack.callback(self._clean_up)
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            stack.enter_context(threadpool_limits(settings.threads))
            # Timed jobs side by side would slow each other.
            if all(plan.shares_the_machine and not plan.is_timed for plan in self._plans):
                self._most_workers = (self._asked_for or capacity.usual_workers(settings)) - 1
            self._payload = Path()
            if self._most_workers:
                scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="snvrg-"))
                self._payload = Path(scratch, "payload")
                self._pack()
            environment = dict.fromkeys(processes.THREAD_VARIABLES, str(settings.threads or 1))
            self._executor = stack.enter_context(Executor(self, environment))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def __call__(self, jobs: Sequence[tuple[Contestant, Job]]) -> Iterator[JobResult]:
        """Their results, in order."""
        numbers = {id(plan): number for number, plan in enumerate(self._plans)}
        tasks = [
            Task(self._payload, self._folder, self._compose(job)[0], job, numbers[id(plan)])
            for plan, job in jobs
        ]
        self._widest_round = max(self._widest_round, len(tasks))
        if self._asked_for:  # these take part from the first job on
            self._executor.await_workers()
        return self._executor.map(tasks)

    def run(self, job: Task) -> JobResult:
        objects = self._objects[job.plan]
        self._workload.begin_job()
        result = run_job(job.config.copy, job.overrides, job.folder, objects, True, self._load, 0)
        self._workload.end_job(trained=not result.reused)
        return result

    def workers_wanted(self) -> int:
        if self._most_workers and not self._has_decided:
            if not (self._asked_for or self._workload.pays_for_workers(processes.any_idle())):
                return 0
            self._has_decided = True
            self._limit_workers()
        return self._useful_workers()

    def set_up(self, worker: WorkerProcess) -> "Future[None]":
        return worker.submit(payload.check, self._payload, self._first_config, self._start_point)

    def tear_down(self, worker: WorkerProcess) -> "Future[None]":
        return worker.submit(payload.close)

    def lose_worker(self, error: BaseException) -> None:
        """None takes its place, as the same would probably happen to that one."""
        if isinstance(error, Unfit):
            self._warn_of_no_workers(str(error))
        elif not StopSignals.last_received:
            warn(f"a worker has failed ({first_line(error)}). The others take over its jobs.")
        self._lost_workers += 1

    def _useful_workers(self) -> int:
        return min(self._most_workers, self._widest_round - 1) - self._lost_workers

    def _limit_workers(self) -> None:
        """An obstacle is worth a warning only now that workers would pay."""
        if self._obstacle:
            self._warn_of_no_workers(self._obstacle)
            self._most_workers = 0
        elif not self._asked_for:
            each = self._workload.peak_memory + self._payload.stat().st_size
            self._most_workers = min(self._most_workers, capacity.room_for_workers(each))
            if not self._most_workers:
                self._warn_of_no_workers("there is too little free memory")

    def _warn_of_no_workers(self, reason: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(f"the jobs run without further workers, because {reason}.")

    def _pack(self) -> None:
        most_bytes = capacity.free_memory() / 4
        try:
            payload.pack(self._payload, self._objects, most_bytes, by_value=True)
        except Exception:
            try:
                payload.pack(self._payload, self._objects, most_bytes, by_value=False)
            except Exception as error:
                cause = first_line(error)
                self._obstacle = f"the comparison's objects cannot be sent to them ({cause})"
                return
            processes.dismiss_idle()  # they may have imported older code
        self._start_point = payload.starting_point(self._first_config, self._objects[0], self._load)

    def _clean_up(self) -> None:
        self._load.clear()
        if "wandb" in sys.modules and self._first_config["wandb"]["mode"] != "disabled":
            end_session()


def _first_trial(plan: Contestant) -> Job:
    point = plan.search.point(plan.search.next_places()[0])
    return [*plan.base, *plan.of_runs, *overrides_of(point)]
