"""Starts one process for each device of a run, and ends them all if one fails.

Lightning would start them by running the command line again, which in a sweep repeats the whole
sweep in each of them. Here each gets just this job's settings.

torch's `elastic_launch` would not do. After Ctrl-C it kills ranks that have not saved within a time
limit, and returns no results. It leaves ranks running when it is killed itself, and never puts the
signal handlers back.
"""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from snvrg.components import Config
from snvrg.errors import UserError
from snvrg.training.launch import cluster
from snvrg.training.launch.signals import StopSignals
from snvrg.training.outcome import Outcome
from snvrg.training.settings import TrainerOptions


def to_launch(options: TrainerOptions) -> int | None:
    """How many ranks to start on this machine, or `None` if this process should train."""
    devices = options.devices
    if devices in ("auto", -1):
        import torch

        devices = 1 if options.accelerator == "cpu" else max(1, torch.cuda.device_count())
    count = len(devices) if isinstance(devices, list) else int(devices)
    if not cluster.launched_as_rank():
        return count if count * options.num_nodes > 1 else None
    if count * options.num_nodes != cluster.world_size():
        raise UserError(
            f"trainer.devices={count} and trainer.num_nodes={options.num_nodes} do not match the "
            f"{cluster.world_size()} processes that were launched. Set them to the launcher's."
        )
    return None


def launch(
    config: Config, given: Sequence[str], slot: int, options: TrainerOptions, count: int
) -> Outcome:
    signals = StopSignals()
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        Path(scratch, "job.json").write_text(json.dumps([config, list(given), slot]))
        stack.callback(signals.release)
        signals.catch()
        processes = []
        for environment in _environments(count, options.num_nodes):
            process = subprocess.Popen(
                [sys.executable, "-m", "snvrg.training.worker", scratch],
                env=environment,
                stdin=subprocess.PIPE,
                bufsize=0,
                # Signals reach it once, through this process. The second is for Windows.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        failed = _wait(processes, signals)
        errors = sorted(Path(scratch).glob("error-*"))
        if errors:
            raise UserError(errors[0].read_text())
        if failed is not None and signals.received:
            raise KeyboardInterrupt(signals.received)  # before there was anything to save
        if failed is not None:
            raise UserError(
                f"Rank {failed} on this machine ended with status {processes[failed].returncode}, "
                f"so all were stopped. Continue with resume={config['output_dir']}."
            )
        outcome = Outcome(**json.loads(Path(scratch, "outcome.json").read_text()))
    signals.pass_on()
    return outcome


def _wait(processes: Sequence[subprocess.Popen[bytes]], signals: StopSignals) -> int | None:
    """Wait for all to end, or for the first to fail, and return its number."""
    forwarded = False
    while True:
        codes = [process.poll() for process in processes]
        if any(codes) or None not in codes:
            return next((number for number, code in enumerate(codes) if code), None)
        if signals.received and not forwarded:
            # Through the pipe, because Windows has no signal that lets another process save.
            number = signal.SIGINT if signals.received == signal.SIGINT else signal.SIGTERM
            for pipe in filter(None, (process.stdin for process in processes)):
                with contextlib.suppress(OSError):  # it has just ended
                    pipe.write(bytes([number]))
            forwarded = True
        time.sleep(0.05)


def _environments(count: int, nodes: int) -> list[dict[str, str]]:
    shared = dict(os.environ)
    if nodes == 1:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        shared |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "NODE_RANK": "0"}
        if sys.platform == "linux":
            shared.setdefault("GLOO_SOCKET_IFNAME", "lo")
    elif cluster.node_to_launch() is None:
        raise UserError(
            f"trainer.num_nodes={nodes} needs a launcher. Use torchrun, or set MASTER_ADDR, "
            "MASTER_PORT and NODE_RANK on each node."
        )
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = int(shared.get("OMP_NUM_THREADS") or cores or 1)
    shared |= {
        "OMP_NUM_THREADS": str(max(1, threads // count)),
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        "WORLD_SIZE": str(count * nodes),
        "LOCAL_WORLD_SIZE": str(count),
        "GROUP_RANK": shared["NODE_RANK"],
    }
    shared.pop("WANDB_SERVICE", None)  # rank 0 starts its own
    first = int(shared["NODE_RANK"]) * count
    return [shared | {"RANK": str(first + i), "LOCAL_RANK": str(i)} for i in range(count)]
