"""A tuning's progress bar, and its line for each run."""

import math
import sys
import time

from tqdm import tqdm

from snvrg.sweeps.job import JobResult

FORMAT = "{percentage:3.0f}%|{bar}| {n} of about {total} runs [{elapsed}, {remaining} left]"


class SweepProgress:
    """The total is an estimate. Without a terminal, each line has the time left."""

    def __init__(self, total: int, lines: bool) -> None:
        self._bar = tqdm(total=total, bar_format=FORMAT, smoothing=0, disable=None, leave=False)
        self._lines, self._done, self._total, self._start = lines, 0, total, time.monotonic()
        self._trained = 0

    def expect(self, more: int) -> None:
        self._total = self._bar.total = self._done + more
        self._bar.refresh()

    def runs_left(self) -> int:
        return self._total - self._done

    def say(self, line: str) -> None:
        if self._lines:
            self._bar.write(line, sys.stdout)
            sys.stdout.flush()

    def ended(self, title: str, result: JobResult, metric: str) -> None:
        self._done += 1
        self._bar.update()
        outcome = result.error or result.status
        if result.complete and (value := result.summary.get(metric)) is not None:
            outcome = f"{metric} {value:.4g}"
            if metric == "val_error":
                outcome += f", val_loss {result.summary.get('val_loss', math.nan):.4g}"
        self._trained += not result.reused
        each = (time.monotonic() - self._start) / max(1, self._trained)
        left = each * max(0, self._total - self._done)
        outcome += " (reused)" * result.reused
        when = f" [{self._done}/{self._total}, {tqdm.format_interval(left)} left]"
        self.say(f"{title}: {outcome}{when if self._bar.disable else ''}")

    def close(self) -> None:
        self._bar.close()
