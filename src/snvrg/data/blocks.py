"""Work on a large array in blocks of rows that stay in the cache, on a few threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

ROWS = 2000


def for_blocks(rows: int, work: Callable[[slice], object]) -> None:
    blocks = [slice(start, start + ROWS) for start in range(0, rows, ROWS)]
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        list((pool.map if len(blocks) > 8 else map)(work, blocks))
