import gc
import os
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import pytorch_lightning  # noqa: F401 (first, so that snvrg.lightning serves this package)
import scipy.linalg  # noqa: F401 (it has a BLAS of its own)
import torch
import warm_python
from hypothesis import settings
from threadpoolctl import threadpool_limits

from snvrg.cli.train import main

from helpers import QUIET, ROOT, USER_CONF, write_benchmark_files

ENVIRONMENT = {"WANDB_ERROR_REPORTING": "false", "OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}
ENVIRONMENT["LOKY_MAX_CPU_COUNT"] = "1"  # a tuning has workers only where a test asks for them
collect_ignore = ["stand_in_device.py", "on_device.py"]  # they register a device with torch
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)
threadpool_limits(1)  # the threads of two workers' BLAS would spin against each other
warm_python.remember_plugins()
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it


def pytest_configure(config):
    """Start the process whose forks `helpers.start` uses. Only on Linux is that safe."""
    if sys.platform != "linux" or "WARM_PYTHON" in os.environ:
        return
    folder, script = tempfile.TemporaryDirectory(), ROOT / "tests" / "warm_python.py"
    address, python = (Path(folder.name, name) for name in ("socket", "python"))
    command = shlex.join(map(str, (sys.executable, "-S", script, address, python)))
    python.write_text(f'#!/bin/sh\nexec {command} "$@"\n')
    python.chmod(0o755)
    os.environ["WARM_PYTHON"] = str(python)
    server = subprocess.Popen(
        [sys.executable, script, address],
        **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
        env=os.environ | ENVIRONMENT | {"WANDB_SILENT": "true"},
    )
    config.add_cleanup(folder.cleanup)
    config.add_cleanup(server.communicate)


@pytest.fixture(autouse=True, scope="session")
def environment(tmp_path_factory):
    """No W&B login, and one thread, also for the processes that the tests start."""
    home = tmp_path_factory.mktemp("wandb-home")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("WANDB_")]:
            patch.delenv(name)
        for name in (
            "WANDB_CONFIG_DIR",
            "WANDB_CACHE_DIR",
            "WANDB_DATA_DIR",
            "NETRC",
            "XDG_CACHE_HOME",
        ):
            patch.setenv(name, str(home / name))
        for name, value in ENVIRONMENT.items():
            patch.setenv(name, value)
        yield


def pytest_collection_modifyitems(items):
    """Those that take longest go first, so that no worker ends alone."""
    slow = ("test_notebooks", "test_device", "test_walk_through", "test_distributed")
    items.sort(key=lambda item: item.path.stem not in slow)


def pytest_collection_finish():
    gc.freeze()  # or each collection would scan all that the imports made
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def no_figures(request, monkeypatch):
    """Drawing takes longer than most of these runs. A test may ask for `figures`."""
    if "figures" not in request.fixturenames:
        monkeypatch.setenv("NO_FIGURES", "1")  # for the forks
        for name, nothing in warm_python.NO_FIGURES.items():
            monkeypatch.setattr(name, nothing)


@pytest.fixture
def figures():
    pass


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    lookup = socket.getaddrinfo

    def loopback_only(host, *arguments, **keywords):
        if host not in ("127.0.0.1", "localhost", "::1"):
            raise socket.gaierror("the tests have no network")
        return lookup(host, *arguments, **keywords)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def data_dir(tmp_path_factory):
    return write_benchmark_files(tmp_path_factory.mktemp("data"))


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run the command in this process, and return its status and what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["snvrg-train", USER_CONF, *QUIET, *arguments])
        status = 0
        try:
            main()
        except SystemExit as stopped:
            status = stopped.code
        return status, "".join(reversed(capsys.readouterr()))

    return run
