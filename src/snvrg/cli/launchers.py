"""Hydra's launchers, used so that a job which is killed fails alone.

Left to themselves, those for joblib and submitit raise at such a job, and lose all other results.
"""

import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from hydra.core.utils import JobReturn, JobStatus

from snvrg.errors import first_line
from snvrg.sweeps.job import JobResult


def launch(launcher: Any, jobs: Sequence[Sequence[str]], first_number: int) -> list[JobResult]:
    with _surviving_kills(type(launcher).__module__):
        returned = launcher.launch(jobs, initial_job_idx=first_number)
    return list(map(_result, returned))


def _result(returned: JobReturn) -> JobResult:
    try:
        return returned.return_value
    except Exception as error:
        return JobResult("failed", error=first_line(error))


def _killed(details: str) -> JobReturn:
    returned = JobReturn(status=JobStatus.COMPLETED)
    returned.return_value = JobResult(
        "failed",
        error=f"Its process was killed ({details}), perhaps for want of memory. Repeat the "
        "command to go on from its last save.",
    )
    return returned


def _surviving_kills(plugin: str) -> AbstractContextManager[None]:
    if plugin.startswith("hydra_plugins.hydra_joblib_launcher."):
        from snvrg.cli.joblib_backend import separate_workers

        return separate_workers(_killed)
    if plugin.startswith("hydra_plugins.hydra_submitit_launcher."):
        return _submitit_returning_failures()
    return nullcontext()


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
            return [_killed(f"see {job.paths.stderr}")]

    Job.results = results  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        Job.results = original  # type: ignore[method-assign]


def dismiss_workers() -> None:
    """At a sweep's end: they have imported the user's code as it was then."""
    if processes := sys.modules.get("snvrg.sweeps.processes"):
        processes.dismiss_idle()
