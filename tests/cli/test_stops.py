"""A command that has started other processes, under Ctrl-C and kills."""

import signal

import psutil
import pytest

from helpers import USER_CONF, finish, start, summary_of, wait_until

HELD = (USER_CONF, "dataset=points", "model=linear", "model._target_=user_parts.wide")
OFFLINE = ("wandb.mode=disabled", "check=false")
JOBLIB = ("-m", "launcher=joblib", "hydra.launcher.n_jobs=2", "seed=0,1,2")


def held_in_a_step(tmp_path, *arguments, hold="HOLD"):
    """The command and its descendants, once two of them are in the middle of a step."""
    notes = tmp_path / "hold"
    notes.mkdir()
    run = (
        *HELD,
        *OFFLINE,
        "optimizer=sgd",
        "optimizer.batch_size=8",
        f"output_dir={tmp_path / 'out'}",
    )
    process = start(*arguments, *run, env={"HOLD": str(notes), hold: str(notes)})
    wait_until(lambda: len(list(notes.iterdir())) == 2, process)
    return process, psutil.Process(process.pid).children(recursive=True)


def have_ended(processes):
    def is_gone(each):
        try:
            return each.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    for _ in range(600):
        if all(map(is_gone, processes)):
            return True
        psutil.wait_procs(processes, 0.1)
    return False


def test_a_stop_saves_joblibs_jobs_and_starts_no_more(tmp_path):
    process, family = held_in_a_step(tmp_path, *JOBLIB)
    process.terminate()
    result = finish(process)
    assert result.returncode == 128 + signal.SIGTERM, result.stderr
    assert "2 interrupted, 1 not started" in result.stdout
    assert "leaked" not in result.stderr
    assert [summary_of(each)["step"] > 0 for each in tmp_path.glob("out/points*")] == [True] * 2
    assert have_ended(family)


def test_a_second_ctrl_c_ends_jobs_whose_step_never_ends(tmp_path):
    process, family = held_in_a_step(tmp_path, *JOBLIB, hold="HOLD_ON")
    process.send_signal(signal.SIGINT)
    wait_until(lambda: len(list(tmp_path.glob("hold/*-asked"))) == 2, process)
    process.send_signal(signal.SIGINT)
    result = finish(process)
    assert (result.returncode, "Traceback" in result.stderr) == (128 + signal.SIGINT, False)
    assert have_ended(family)


@pytest.mark.parametrize("others", [JOBLIB, ["trainer.devices=2"]], ids=["workers", "ranks"])
def test_no_process_outlives_a_killed_command(tmp_path, others):
    process, family = held_in_a_step(tmp_path, *others)
    process.kill()
    assert have_ended(family)
    finish(process)
