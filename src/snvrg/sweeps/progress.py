"""A tuning's progress bar, and its line for each run."""

import math
import sys
import time

from tqdm import tqdm

from snvrg.metrics import Metric
from snvrg.sweeps.job import JobResult

BAR = "{percentage:3.0f}%|{bar}| {n} of about {total} runs [{elapsed}, {remaining} left]"
END_OF_A_LINE = "[{n}/{total}, {remaining} left]"


class SweepProgress:
    """The total is an estimate. A log file gets the lines, but not the bar."""

    def __init__(self, total: int, lines: bool) -> None:
        self._bar = tqdm(total=total, bar_format=BAR, smoothing=0, disable=None, leave=False)
        self._lines = lines
        self._total = total
        self._done = 0
        self._reused = 0
        self._start = time.monotonic()

    def expect(self, more: int) -> None:
        self._total = self._done + more
        self._bar.total = self._total
        self._bar.refresh()

    def runs_left(self) -> int:
        return self._total - self._done

    def say(self, line: str) -> None:
        if self._lines:
            self._bar.write(line, sys.stdout)
            sys.stdout.flush()

    def ended(self, title: str, result: JobResult, metric: Metric) -> None:
        self._done += 1
        if result.reused:
            self._reused += 1
        self._bar.update()
        when = tqdm.format_meter(
            self._done,
            max(self._total, self._done),
            time.monotonic() - self._start,
            bar_format=END_OF_A_LINE,
            initial=self._reused,  # which took no time
        )
        self.say(f"{title}: {_outcome(result, metric)} {when}")

    def close(self) -> None:
        self._bar.close()


def _outcome(result: JobResult, metric: Metric) -> str:
    words = result.error or result.status
    value = result.summary.get(metric.name)
    if result.complete and value is not None:
        words = f"{metric.name} {value:.4g}"
        if metric.name.startswith("val_") and metric.name != "val_loss":
            words += f", val_loss {result.summary.get('val_loss', math.nan):.4g}"
    if result.reused:
        words += " (reused)"
    return words
