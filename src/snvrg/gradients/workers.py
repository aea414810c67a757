"""Threads that each run one operator at a time."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")


class Workers:
    """The calling thread and `threads` − 1 others."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._pool = ThreadPoolExecutor(max(1, threads - 1), "snvrg", torch.set_num_threads, (1,))

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """The results in order, with no more than one for each thread waiting in memory."""
        for start in range(0, len(items), self._threads):
            first, *others = items[start : start + self._threads]
            futures = [self._pool.submit(function, item) for item in others]
            yield from [function(first), *(future.result() for future in futures)]

    def close(self) -> None:
        self._pool.shutdown()
