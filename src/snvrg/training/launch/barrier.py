"""Ranks on several nodes tell each other whether they can start, so that none waits in vain.

On one node the launcher ends all ranks when one fails. Across nodes nothing does, until the
process group exists.
"""

import itertools
import os
import time
from contextlib import suppress
from datetime import timedelta
from typing import Any

from snvrg.errors import UserError, first_line
from snvrg.training.launch import cluster

PATIENCE = timedelta(seconds=30)
"""How long a refusal is kept for ranks that have yet to hear it."""
START_UP = timedelta(minutes=30)
"""How long the nodes may take to come up: torch's own limit."""

_calls = itertools.count()  # the same ranks may run several jobs of a sweep
_stores: list[Any] = []  # the process group shares rank 0's server, so that has to stay


class StartupBarrier:
    """A context around a run's preparation. An error inside it reaches the other ranks."""

    def __init__(self) -> None:
        self._store: Any = None
        self._answered = False

    def __enter__(self) -> "StartupBarrier":
        if cluster.spans_nodes():
            self._connect(cluster.rank(), START_UP)
        return self

    def wait_for_all(self) -> None:
        """Return once every rank is ready, or raise the refusal of one that is not."""
        if self._store is not None:
            try:
                self._store.add("ready", 1)
                while self._store.add("ready", 0) < cluster.world_size():
                    if self._store.add("refused", 0):
                        raise UserError(self._store.get("refusal").decode())
                    time.sleep(0.02)
            except RuntimeError as error:
                raise UserError("Rank 0 ended before the run began. See its node's log.") from error
        self._answered = True

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if not isinstance(error, Exception) or self._answered:
            return
        place, others = f"Rank {cluster.rank()}", cluster.world_size() - 1
        with suppress(RuntimeError, OSError):  # whoever serves the store may have left
            if self._store is None:
                node = cluster.node_to_launch()
                if node is None:
                    return
                place, others = f"Node {node}", 1  # it failed before it knew how many there are
                self._connect(node, PATIENCE)
            reason = str(error) if isinstance(error, UserError) else first_line(error)
            self._store.compare_set("refusal", "", f"{place} could not start: {reason}")
            self._store.add("refused", 1)
            deadline = time.monotonic() + PATIENCE.total_seconds()
            while self._store.add("refused", 0) <= others and time.monotonic() < deadline:
                time.sleep(0.02)

    def _connect(self, rank: int, timeout: timedelta) -> None:
        import torch.distributed as dist

        serves = rank == 0 and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True"
        store = dist.TCPStore(
            *cluster.main_address(),
            is_master=serves,
            timeout=timeout,
            wait_for_workers=False,
            multi_tenant=True,
        )
        _stores.append(store)
        attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
        self._store = dist.PrefixStore(f"snvrg/{attempt}/{next(_calls)}", store)
