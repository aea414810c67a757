"""A tuning on several processes gives what it gives on one, and stops as one."""

import json
import multiprocessing
import os
import shlex
import signal
import threading
import time
from concurrent.futures import Future

import psutil
import pytest
import torch
from torch import nn

import snvrg
from snvrg.sweeps import capacity, local, processes, workload
from snvrg.sweeps.executor import Executor
from snvrg.sweeps.job import JobResult, forget_signals
from snvrg.sweeps.shared_data import SharedData
from snvrg.training.launch.signals import StopSignals

import user_parts
from helpers import QUIET, command, finish, settings_of, start, summary_of, wait_until

pytestmark = pytest.mark.xdist_group("workers")  # so that they share a warm one
TWO = {"sweep.workers": 2}


@pytest.fixture(scope="module", autouse=True)
def dismissed():
    yield
    processes.dismiss_idle()


def compare(folder, settings=(), data=None, doomed=False, **budget):
    """Its parts cannot be imported, as in a notebook. Gives the hashes, and the workers' ids."""
    (log := folder / "log").mkdir(parents=True)
    parent, width = os.getpid(), user_parts.WIDTH

    class Noting(torch.optim.SGD):
        def step(self, closure=None):
            (log / str(os.getpid())).touch()
            if doomed and os.getpid() != parent:
                os.kill(os.getpid(), signal.SIGKILL)
            return super().step(closure)

    def network():
        assert width == user_parts.WIDTH
        return nn.Sequential(nn.Linear(4, width), nn.Dropout(0.1), nn.Linear(width, 3))

    short = {"sweep.max_trials": 4, "sweep.retune": False, "optimizer.batch_size": 8}
    settings = short | dict(settings)
    data, budget = data or user_parts.splits(), budget or {"passes": 2}
    snvrg.compare(
        network,
        data,
        [Noting],
        seeds=[1, 2],
        settings=settings,
        output_dir=folder / "out",
        **budget,
    )
    hashes = {
        each.parent.name: summary_of(each.parent)["weights_sha256"]
        for each in folder.glob("out/*/summary.json")
    }
    return hashes, {int(each.name) for each in log.iterdir()} - {parent}


def test_results_do_not_depend_on_workers_which_stay_warm_and_follow_changes(tmp_path, monkeypatch):
    seen, retune = set(), {"sweep.retune": True}
    for width in (5, 6):
        monkeypatch.setattr(user_parts, "WIDTH", width)  # which a worker would not import
        alone, nobody = compare(tmp_path / f"alone{width}", retune)
        shared, workers = compare(tmp_path / f"shared{width}", TWO | retune)
        assert alone == shared and len(alone) > 8 and not nobody and workers
        seen |= workers
    assert len(seen) == 1


def test_workers_join_by_default_if_it_pays_and_if_memory_allows(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(capacity.joblib, "cpu_count", lambda: 2)
    monkeypatch.setattr(workload, "WORTH_WAKING", 1e9)
    monkeypatch.setattr(workload, "WORTH_STARTING", 1e9)
    started = []

    def never_ready(_, worker):
        started.append(worker)
        return Future()

    monkeypatch.setattr(local.LocalJobs, "set_up", never_ready)
    monkeypatch.setattr(processes.WorkerProcess, "take", processes.WorkerProcess)
    compare(tmp_path / "short")
    monkeypatch.setattr(workload, "WORTH_WAKING", -1)
    monkeypatch.setattr(workload, "WORTH_STARTING", -1)
    compare(tmp_path / "timed", seconds=0.01)
    assert not started and "workers" not in capsys.readouterr().err
    compare(tmp_path / "long")
    assert len(started) == 1
    monkeypatch.setattr(capacity, "free_memory", capacity.held_memory)
    compare(tmp_path / "tight")
    assert len(started) == 1 and "too little free memory" in capsys.readouterr().err


def test_the_callers_threads_are_as_before(tmp_path):
    torch.set_num_threads(2)
    try:
        before = torch.__config__.parallel_info()
        compare(tmp_path)
        assert torch.__config__.parallel_info() == before
    finally:
        torch.set_num_threads(1)


def test_what_cannot_be_sent_runs_in_turn(tmp_path, capsys):
    data = user_parts.splits()
    data["train"].lock = threading.Lock()
    hashes, workers = compare(tmp_path, TWO, data)
    assert hashes and not workers
    assert "cannot be sent to them (cannot pickle '_thread.lock'" in capsys.readouterr().err


def test_a_worker_that_would_compute_something_else_is_not_used(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        nn.Linear,
        "reset_parameters",
        lambda layer: [nn.init.normal_(p) for p in layer.parameters()],
    )
    assert not compare(tmp_path, TWO)[1]
    assert "gets other samples, weights or losses" in capsys.readouterr().err


def test_the_job_of_a_killed_worker_is_taken_over(tmp_path, capsys):
    hashes, workers = compare(tmp_path / "killed", TWO, doomed=True)
    assert workers and hashes == compare(tmp_path / "alone")[0]
    assert "a worker has failed (SIGKILL" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("gpus", "more", "count"), [(0, "", 8), (0, "threads=4", 2), (3, "", 3), (1, "", 1)]
)
def test_there_is_a_worker_for_each_core_or_gpu(monkeypatch, gpus, more, count):
    monkeypatch.setattr(capacity.joblib, "cpu_count", lambda: 8)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(
        "snvrg.training.launch.hardware.choose_accelerator", lambda *_: "cuda" if gpus else "cpu"
    )
    assert capacity.usual_workers(settings_of(*more.split())) == count


def test_data_is_shared_unless_it_depends_on_the_seed_or_has_its_own_generator():
    def same(*overrides):
        load, found = SharedData(), []
        for seed in (0, 1):
            settings = settings_of(*overrides, f"seed={seed}")
            found.append(load(settings))
        return found[0] is found[1]

    assert same() and same("dataset=points", "dataset.noise=1")
    assert not same("dataset=least_squares")
    assert not same("dataset=points", "dataset._target_=user_parts.OwnGenerator")


def test_ctrl_c_stops_all_and_the_command_goes_on_to_a_winner_that_its_own_command_repeats(
    tmp_path,
):
    hold = tmp_path / "hold"
    problem = [
        "dataset=points",
        "dataset.size=400",
        "model=linear",
        "model._target_=user_parts.wide",
    ]
    sweep = ["sweep=fair", "optimizer=adam", "sweep.max_trials=3", "sweep.seeds=[1]", "passes=2"]
    sweep += [*problem, *QUIET, f"output_dir={tmp_path / 'out'}", "--config-dir", "tests/user_conf"]
    hold.mkdir()
    process = start("sweep.workers=2", *sweep, env={"HOLD": str(hold)})
    wait_until(lambda: len(list(hold.iterdir())) == 2, process)
    family = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(signal.SIGINT)
    assert finish(process).returncode == 130 and not psutil.wait_procs(family, 30)[1]
    stopped = [summary_of(each) for each in tmp_path.glob("out/*_tuning_*")]
    assert [(each["status"], each["step"] > 0) for each in stopped] == [("interrupted", True)] * 2

    assert (again := command(*sweep, env={"OMP_NUM_THREADS": "2"})).returncode == 0, again.stderr
    (selection,) = json.loads((tmp_path / "out" / "tuning.json").read_text())
    winner = shlex.split(selection["command"])[2:]
    assert "threads=1" in winner
    alone = command(
        *QUIET, "seed=1", f"output_dir={tmp_path / 'alone'}", *winner, env={"OMP_NUM_THREADS": "2"}
    )
    assert alone.returncode == 0, alone.stderr
    final = summary_of(tmp_path / "out" / selection["runs"][0])
    assert summary_of(tmp_path / "alone")["weights_sha256"] == final["weights_sha256"]


def test_a_worker_whose_memory_grows_after_its_first_task_is_kept():
    def grow():
        from joblib.externals.loky import process_executor

        process_executor._MEMORY_LEAK_CHECK_DELAY = 0
        os.held = b"x" * 400_000_000

    worker = processes.WorkerProcess({})
    try:
        ids = [worker.submit(task).result() for task in (os.getpid, grow, os.getpid)]
    finally:
        worker.kill()
    assert ids[0] == ids[2]


def test_a_job_saves_if_the_caller_fails_and_a_lost_worker_is_replaced(tmp_path, monkeypatch):
    class Job:
        def __init__(self, action):
            self.run = lambda slot: action() or JobResult("finished")

    def wait_for_a_stop():
        try:
            (tmp_path / "began").touch()
            while True:
                time.sleep(0.01)
        finally:
            (tmp_path / "saved").touch()

    forget_signals()
    jobs = [Job(lambda: os.kill(os.getpid(), signal.SIGKILL)), Job(int), Job(wait_for_a_stop)]
    with pytest.raises(ZeroDivisionError), Executor(1, {}) as executor:
        results = executor.map(jobs)
        assert "killed (SIGKILL" in next(results).error
        assert next(results).status == "finished"
        while not (tmp_path / "began").exists():
            time.sleep(0.01)
        monkeypatch.setattr(StopSignals, "last_received", signal.SIGINT)  # which ended `tee` too
        raise ZeroDivisionError
    assert (tmp_path / "saved").exists()


KEEP_A_WORKER = """
from snvrg.sweeps.processes import WorkerProcess
worker = WorkerProcess.take({})
worker.submit(int).result()
worker.put_back()
"""


def test_an_idle_worker_does_not_keep_a_multiprocessing_child_from_ending():
    child = multiprocessing.get_context("spawn").Process(target=exec, args=[KEEP_A_WORKER])
    child.start()
    child.join(processes.IDLE_SECONDS / 3)
    child.kill()
    assert child.exitcode == 0


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_leaves_the_idle_workers_to_its_parent():
    def ask():
        worker = processes.WorkerProcess.take({})
        assert worker.submit(os.getppid).result(60) == os.getpid()
        worker.put_back()
        return worker

    first = ask()
    child = multiprocessing.get_context("fork").Process(target=ask)
    child.start()
    child.join(processes.IDLE_SECONDS / 3)
    child.kill()
    assert child.exitcode == 0
    assert ask() is first
