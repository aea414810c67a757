"""How much work a tuning has left, judged by the jobs that this process has run."""

import statistics
import time
from collections.abc import Callable

from snvrg.sweeps import capacity

WORTH_STARTING, WORTH_WAKING = 10.0, 4.0
"""The seconds of work left that pay for new workers, and for those that are warm."""
FIRST_JOB = 1.5
"""For so many seconds, the first job may be slow only for being the first."""


class Workload:
    """`peak_memory` is the most that this process held whenever `pays_for_workers` was asked."""

    def __init__(self, runs_left: Callable[[], int]) -> None:
        self._runs_left = runs_left
        self._durations: list[float] = []
        self._began: float | None = None
        self.peak_memory = 0

    def begin_job(self) -> None:
        self._began = time.monotonic()

    def end_job(self, trained: bool) -> None:
        if trained:
            self._durations.append(self._seconds_running())
        self._began = None

    def pays_for_workers(self, warm: bool) -> bool:
        self.peak_memory = max(self.peak_memory, capacity.held_memory())
        enough = WORTH_WAKING if warm else WORTH_STARTING
        return self._seconds_for_a_job() * self._runs_left() > enough

    def _seconds_for_a_job(self) -> float:
        """On the low side. A long job shows while it is still running."""
        running = self._seconds_running()
        if len(self._durations) > 1:
            usual = statistics.median_low(self._durations)
        elif max([running, *self._durations]) > FIRST_JOB:
            usual = FIRST_JOB
        else:
            usual = 0
        return max(usual, running - FIRST_JOB)

    def _seconds_running(self) -> float:
        began = self._began  # the executor's thread asks too
        return 0 if began is None else time.monotonic() - began
