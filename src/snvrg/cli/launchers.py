"""Hydra's launchers, used so that a job which is killed fails alone.

Left to themselves, those for joblib and submitit raise at such a job, and lose all other results.
"""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import joblib
from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn, JobStatus, filter_overrides

from snvrg.errors import UserError
from snvrg.sweeps.executor import Executor, failure
from snvrg.sweeps.job import JobResult
from snvrg.sweeps.processes import THREAD_VARIABLES, Killed


def launch(launcher: Any, jobs: Sequence[Sequence[str]], first_number: int) -> list[JobResult]:
    plugin = type(launcher).__module__
    if plugin.startswith("hydra_plugins.hydra_joblib_launcher."):
        return _launch_on_our_executor(launcher, jobs, first_number)
    by_submitit = plugin.startswith("hydra_plugins.hydra_submitit_launcher.")
    with _submitit_returning_failures() if by_submitit else nullcontext():
        returned = launcher.launch(jobs, initial_job_idx=first_number)
    return list(map(_result, returned))


def _result(returned: JobReturn) -> JobResult:
    try:
        return returned.return_value
    except Exception as error:
        return failure(error)


@dataclass(frozen=True)
class _HydraJob:
    execute: Callable[[], JobReturn]

    def run(self, slot: int) -> JobResult:
        """The job claims a slot by itself, as under any other launcher."""
        return _result(self.execute())


def _launch_on_our_executor(
    launcher: Any, jobs: Sequence[Sequence[str]], first_number: int
) -> list[JobResult]:
    """The joblib launcher gives the number of workers, and the function that each calls."""
    from hydra_plugins.hydra_joblib_launcher._core import execute_job

    context = launcher.hydra_context, launcher.config, launcher.task_function, Singleton.get_state()
    calls = []
    for number, overrides in enumerate(jobs, first_number):
        logging.getLogger("hydra").info("\t#%d : %s", number, " ".join(filter_overrides(overrides)))
        calls.append(_HydraJob(partial(execute_job, number, overrides, *context)))
    count = _worker_count(launcher.joblib.get("n_jobs"))
    with Executor(count, _divided_threads(count)) as executor:
        return list(executor.map(calls))


def _worker_count(n_jobs: Any) -> int:
    if n_jobs == 0:
        raise UserError("hydra.launcher.n_jobs=0 is not valid. Give a number, or -1 for all cores.")
    return joblib.effective_n_jobs(n_jobs)


def _divided_threads(workers: int) -> dict[str, str]:
    """The user's own variables stay, and a lone worker has as many threads as a single run."""
    if workers == 1:
        return {}
    share = str(max(1, joblib.cpu_count() // workers))
    return {name: os.environ.get(name, share) for name in THREAD_VARIABLES}


@contextmanager
def _submitit_returning_failures() -> Iterator[None]:
    """The launcher keeps its jobs to itself, so the only way to them is their `results`."""
    from submitit import Job
    from submitit.core.utils import UncompletedJobError

    original = Job.results

    def results(job: Job[Any]) -> list[Any]:
        try:
            return original(job)
        except UncompletedJobError:
            returned = JobReturn(status=JobStatus.COMPLETED)
            returned.return_value = failure(Killed(f"see {job.paths.stderr}"))
            return [returned]

    Job.results = results  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        Job.results = original  # type: ignore[method-assign]
