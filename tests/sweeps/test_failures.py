"""Only a failure that a trial's settings caused ranks it last."""

import errno
import json
import os
import signal
import sys
import time

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import snvrg
from snvrg import failures
from snvrg.errors import UserError
from snvrg.sweeps import sweep
from snvrg.training.launch import signals

X = torch.randn(100, 4, generator=torch.Generator().manual_seed(0))
DATA = TensorDataset(X, (X[:, 0] > 0).long())
BEST, OTHER = 1.0, 0.01


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(sweep, "PAUSES", (0, 0, 0))


class Troubled(torch.optim.SGD):
    """At its best step size it calls what `troubles` has left, one for each step."""

    troubles = []  # noqa: RUF012

    def step(self, closure=None):
        if self.defaults["lr"] == BEST and Troubled.troubles:
            trouble = Troubled.troubles[0]
            Troubled.troubles = Troubled.troubles[1:]
            trouble()
        return super().step(closure)


def compare(folder, troubles=(), lrs=(BEST, OTHER)):
    Troubled.troubles = list(troubles)
    return snvrg.compare(
        lambda: nn.Linear(4, 2),
        DATA,
        {"mine": Troubled},
        1,
        seeds=[1, 2],
        grids={"mine": {"lr": lrs, "batch_size": [30]}},
        settings={"sweep.select_by": "train_loss"},
        output_dir=folder,
    )


def raising(error):
    def trouble():
        raise error

    return trouble


OF_THE_MACHINE = [
    OSError(errno.ENOSPC, "No space left on device"),
    MemoryError(),
    torch.cuda.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB"),
    RuntimeError("CUDA error: device-side assert triggered"),
    RuntimeError("DataLoader worker (pid 7) is killed by signal: Killed."),
]


def test_torchs_own_failure_to_allocate_is_the_machines():
    with pytest.raises(RuntimeError) as raised:
        torch.empty(2**60, dtype=torch.uint8)
    assert failures.is_of_the_machine(raised.value)
    assert all(map(failures.is_of_the_machine, OF_THE_MACHINE))


@pytest.mark.parametrize("troubles", [OF_THE_MACHINE[:3], [ValueError("only once")]])
def test_a_failure_that_passes_changes_nothing(tmp_path, troubles):
    found = compare(tmp_path, map(raising, troubles))
    assert not Troubled.troubles
    assert found.table["lr"]["mine"] == BEST and "fail" not in found.verdict


def test_one_of_the_machine_that_lasts_stops_the_comparison_which_then_goes_on(tmp_path):
    with pytest.raises(UserError, match=r"mine lr=1.0 .* keeps failing.*device-side assert"):
        compare(tmp_path, [raising(OF_THE_MACHINE[3])] * 9)
    assert compare(tmp_path).table["lr"]["mine"] == BEST
    assert not (tmp_path / "outdated").exists()


def test_a_disk_that_is_full_at_any_one_write_changes_nothing(tmp_path, monkeypatch):
    fsync, calls = os.fsync, []

    def full_now_and_then(file):
        calls.append(file)
        if len(calls) in full_at:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(file)

    monkeypatch.setattr(os, "fsync", full_now_and_then)
    full_at = ()
    expected = compare(tmp_path / "sound", lrs=[BEST]).table["train_loss"]["mine"]
    for number in range(1, 12):
        calls.clear()
        full_at = [number]
        try:
            found = compare(tmp_path / str(number), lrs=[BEST])
        except UserError as error:  # at a file that is no job's
            assert "tuning.json cannot be written: No space" in str(error)
            found = compare(tmp_path / str(number), lrs=[BEST])
        assert found.table["train_loss"]["mine"] == expected


@pytest.mark.parametrize("trouble", [raising(ValueError("no good")), lambda: sys.exit("no good")])
def test_one_of_the_settings_ranks_last_and_is_named(tmp_path, trouble):
    found = compare(tmp_path, [trouble] * 9)
    assert found.table["lr"]["mine"] == OTHER
    assert "no good" in found.verdict and "no good" in found.report.read_text()
    (entry,) = json.loads((tmp_path / "tuning.json").read_text())
    assert [each["point"]["lr"] for each in entry["failed_trials"]] == [BEST]


def test_sys_exit_in_the_check_before_the_trials_does_not_end_the_caller(tmp_path):
    with pytest.raises(UserError, match="SystemExit"):
        compare(tmp_path, [sys.exit], lrs=[BEST])


@pytest.mark.parametrize(
    ("pattern", "length"),
    [
        ("*tuning*lr-1.0*/summary.json", 300),
        ("*tuning*lr-1.0*/config.yaml", 20),
        ("*final*seed-1*/metrics.csv", 0),
        ("*final*seed-1*/metrics.csv", -25),
    ],
)
def test_a_damaged_run_is_set_aside_and_runs_again(tmp_path, capsys, pattern, length):
    first = compare(tmp_path)
    (path,) = tmp_path.glob(pattern)
    path.write_bytes(path.read_bytes()[:length])
    assert compare(tmp_path).table["train_loss"]["mine"] == first.table["train_loss"]["mine"]
    assert "a file is damaged" in capsys.readouterr().err
    assert [each.name for each in tmp_path.glob("outdated/1/*/")] == [path.parent.name]


def test_a_second_ctrl_c_ends_a_stuck_step_but_an_echo_of_the_first_does_not(tmp_path, capsys):
    reached = []

    def stuck():
        for _ in range(2):
            signal.raise_signal(signal.SIGINT)
        reached.append("echo")
        time.sleep(1.1 * signals.ECHO_SECONDS)
        signal.raise_signal(signal.SIGINT)
        reached.append("second")

    with pytest.raises(KeyboardInterrupt):
        compare(tmp_path, [stuck])
    assert reached == ["echo"] and "Press Ctrl-C again" in capsys.readouterr().err
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert compare(tmp_path).table["lr"]["mine"] == BEST
