"""Turns a request to stop into a flag, so that the step in progress can finish."""

import signal
import threading
from types import FrameType
from typing import Any, ClassVar


class StopSignals:
    """Catches Ctrl-C and SIGTERM, and the signal with which submitit requeues a job.

    Create it before Lightning installs its own handlers, and `catch` after: Lightning's would
    leave in the middle of a step, with exit status 0.

    Attributes:
        last_received: by any run of this process, for a sweep to stop its other jobs.
    """

    last_received: ClassVar[int | None] = None

    def __init__(self) -> None:
        self.received: int | None = None
        self.count = 0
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
