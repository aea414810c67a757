import gc
import os
import signal
import socket
import sys

import pytest
import pytorch_lightning  # noqa: F401 (first, so that snvrg.lightning serves this package)
import torch
from hypothesis import settings

from snvrg.cli.train import main

from helpers import QUIET, USER_CONF, write_benchmark_files

collect_ignore = ["stand_in_device.py", "on_device.py"]  # they register a device with torch
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it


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
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        patch.setenv("OMP_NUM_THREADS", "1")
        patch.setenv("CUDA_VISIBLE_DEVICES", "")
        yield


def pytest_collection_finish():
    gc.freeze()  # or each collection would scan all that the imports made


@pytest.fixture(autouse=True)
def no_curves(request, monkeypatch):
    """Drawing curves.png takes longer than most of these runs. A test may ask for `curves`."""
    if "curves" not in request.fixturenames:
        monkeypatch.setattr("snvrg.analysis.curves.draw_curves", lambda folder: None)


@pytest.fixture
def curves():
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
