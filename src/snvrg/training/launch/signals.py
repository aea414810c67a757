"""Turns a request to stop into a flag, so that the step in progress can finish."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any, ClassVar

from snvrg.training.launch import cluster

ECHO_SECONDS = 0.2
"""`timeout` and job schedulers send one signal twice: to the process, and to its group."""


class StopSignals:
    """Catches Ctrl-C and SIGTERM, and the signal with which submitit requeues a job.

    A Ctrl-C after any of them raises `KeyboardInterrupt`, since the step may never end.

    Create it before Lightning installs its own handlers, and `catch` after: Lightning's would
    leave in the middle of a step, with exit status 0.

    Attributes:
        last_received: by any run of this process, for a sweep to stop its other jobs.
        speaks: false in a worker, whose parent speaks for it.
    """

    last_received: ClassVar[int | None] = None
    speaks: ClassVar[bool] = True

    def __init__(self) -> None:
        self.received: int | None = None
        self.count = 0
        self._first_at = 0.0
        numbers = [signal.SIGINT, signal.SIGTERM]
        requeue = getattr(signal, "SIGUSR2", None)
        if requeue and callable(signal.getsignal(requeue)):
            # Slurm sends SIGTERM ahead of a preemption. submitit ignores it and awaits SIGUSR2.
            numbers = [signal.SIGINT, requeue]
        if threading.current_thread() is not threading.main_thread():
            numbers = []
        self._previous: dict[int, Any] = {number: signal.getsignal(number) for number in numbers}
        self._terminate = signal.getsignal(signal.SIGTERM)

    def catch(self) -> None:
        if self._previous:
            signal.signal(signal.SIGTERM, self._terminate)
        for number in self._previous:
            signal.signal(number, self._remember)

    def release(self) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def pass_on(self) -> None:
        """Now that the run is saved, let a launcher act on the signal that was meant for it."""
        if self.received and self.received not in (signal.SIGINT, signal.SIGTERM):
            signal.raise_signal(self.received)

    def _remember(self, number: int, _: FrameType | None) -> None:
        self.received = StopSignals.last_received = self.received or number
        self.count += 1
        if self.count == 1:
            self._first_at = time.monotonic()
            if number == signal.SIGINT:
                announce_stop()
        elif number == signal.SIGINT and time.monotonic() > self._first_at + ECHO_SECONDS:
            raise KeyboardInterrupt


def announce_stop() -> None:
    if StopSignals.speaks and not cluster.launched_as_rank():
        with suppress(OSError, RuntimeError):  # the pipe is closed, or the signal cut into a print
            words = "Waiting for the step to end, to save it. Press Ctrl-C again to stop at once."
            print(f"\n{words}", file=sys.stderr, flush=True)


@contextmanager
def raising_interrupts(trainer: Any) -> Iterator[None]:
    """Lightning turns a `KeyboardInterrupt` into `sys.exit(1)`. Up to version 2.3 it drops it."""
    try:
        yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
    if trainer.interrupted:
        raise KeyboardInterrupt
