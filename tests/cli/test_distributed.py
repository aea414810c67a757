"""Real processes, over gloo on loopback."""

import os
import signal
import socket

import pytest

from helpers import (
    QUIET,
    USER_CONF,
    command,
    finish,
    rows,
    start,
    summary_of,
    timeless,
    train,
    wait_until,
    weights_of,
)

UNEVEN = (
    "optimizer.batch_sizes=[101,16,2]",
    "optimizer.loop_lengths=[3,2]",
    "optimizer.lr=0.01",
    "trainer.precision=64",
)
WATCHED = "trainer.callbacks=[{_target_:user_models.Collectives}]"


def assert_same_run(folder, alone):
    assert (weights_of(folder) - weights_of(alone)).abs().max() < 1e-9
    for row, expected in zip(timeless(folder), timeless(alone), strict=True):
        assert row == pytest.approx(expected)


def torchrun(port, nodes, node, processes, script, *arguments):
    launcher = ("-m", "torch.distributed.run", f"--nnodes={nodes}", f"--node-rank={node}")
    place = (f"--nproc-per-node={processes}", "--master-addr=127.0.0.1", f"--master-port={port}")
    return start(*arguments, program=(*launcher, *place, script), env={"GLOO_SOCKET_IFNAME": "lo"})


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_three_ranks_follow_one_process_with_one_all_reduce_a_step(tmp_path):
    summary = train(tmp_path / "alone", *UNEVEN, "epochs=2")
    result = command(
        *UNEVEN, "epochs=2", "trainer.devices=3", WATCHED, f"output_dir={tmp_path / 'run'}"
    )
    assert result.returncode == 0, result.stderr
    assert_same_run(tmp_path / "run", tmp_path / "alone")
    assert [int((tmp_path / f"count{rank}").read_text()) for rank in range(3)] == [
        summary["step"]
    ] * 3
    assert (
        len(list(tmp_path.glob("run/wandb/offline-run-*"))) == result.stdout.count("Results:") == 1
    )
    assert all("grad evals" in line for line in result.stderr.strip().splitlines())


def test_torchrun_as_two_nodes_searches_for_curvature(tmp_path):
    run = (
        "dataset=matrix_sensing",
        "dataset.dim=6",
        "optimizer=snvrg_neon",
        "optimizer.search=oja",
        "passes=250",
        "log_every=50",
    )
    assert train(tmp_path / "alone", *run)["escapes"] > 0
    port, arguments = (
        free_port(),
        (*run, *QUIET, "trainer.num_nodes=2", f"output_dir={tmp_path / 'run'}"),
    )
    for process in [torchrun(port, 2, node, 1, "train.py", *arguments) for node in range(2)]:
        result = finish(process)
        assert result.returncode == 0, result.stderr
    assert_same_run(tmp_path / "run", tmp_path / "alone")


@pytest.mark.parametrize("launcher", ["torchrun", "by hand", "by hand, before its ranks"])
def test_a_refusal_on_one_node_ends_the_other(tmp_path, launcher):
    (tmp_path / "summary.json").touch()
    port, run = free_port(), (*QUIET, "trainer.num_nodes=2", f"output_dir={tmp_path}")
    early = ["seed=-1"] if "before" in launcher else []
    if launcher == "torchrun":
        nodes = [torchrun(port, 2, node, 1, "train.py", *run) for node in range(2)]
    else:
        place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port)}
        nodes = [
            start(*run, *own, env={**place, "NODE_RANK": str(node)})
            for node, own in enumerate((early, ()))
        ]
    first, second = map(finish, nodes)
    reason = "seed=-1 is not valid" if early else f"{tmp_path}/summary.json exists"
    assert first.returncode and second.returncode
    assert f"Error: {reason}" in first.stderr
    assert f"0 could not start: {reason}" in second.stderr


def test_a_sweep_runs_each_distributed_job_once(tmp_path):
    run = ("dataset=matrix_sensing", "dataset.dim=6", "passes=250", "log_every=50")
    result = command(
        "-m",
        *run,
        *QUIET,
        "optimizer=snvrg_neon,storm",
        "trainer.devices=2",
        f"output_dir={tmp_path / 'sweep'}",
    )
    assert result.returncode == 0, result.stderr
    assert len(list((tmp_path / "sweep").iterdir())) == result.stdout.count("Results:") == 2
    for name in ("snvrg_neon", "storm"):
        train(tmp_path / name, *run, f"optimizer={name}")
        (folder,) = tmp_path.glob(f"sweep/*_{name}_*")
        # Neon2 divides a difference of gradients by a tiny radius, and the rounding with it.
        assert (weights_of(folder) - weights_of(tmp_path / name)).abs().max() < 1e-5


def test_a_users_optimizers_data_weights_and_callback_follow_one_process(tmp_path):
    stop = "trainer.callbacks=[{_target_:user_parts.StopAt,step:7}]"  # which only rank 0 heeds
    run = (
        "dataset=points",
        "dataset.val_fraction=0.1",
        "dataset.num_workers=1",
        "chunk_size=9",
        stop,
    )
    run += ("trainer.precision=64", "optimizer.batch_size=17", "model=linear")
    run += ("loss._target_=user_objectives.weighted", "model._target_=user_models.WithUnused")
    sweep = (
        "-m",
        USER_CONF,
        *QUIET,
        "optimizer=free,torch_lbfgs,adamw",
        f"output_dir={tmp_path / 'sweep'}",
    )
    result = command(*sweep, *run, "trainer.devices=2")
    assert result.returncode == 0, result.stderr
    for name in ("free", "torch_lbfgs", "adamw"):
        assert train(tmp_path / name, f"optimizer={name}", *run)["step"] == 7
        assert_same_run(next(tmp_path.glob(f"sweep/*_{name}_*")), tmp_path / name)


def test_the_solvers_follow_one_process(tmp_path):
    run = ("model=logistic", "trainer.precision=64", "passes=4", "log_every=2", "chunk_size=500")
    sweep = ("-m", *QUIET, "optimizer=auto,lbfgs", f"output_dir={tmp_path / 'sweep'}")
    result = command(*sweep, *run, "trainer.devices=2")
    assert result.returncode == 0, result.stderr
    for name in ("auto", "lbfgs"):
        train(tmp_path / name, f"optimizer={name}", *run)
        assert_same_run(next(tmp_path.glob(f"sweep/*_{name}_*")), tmp_path / name)


def test_a_stop_and_a_killed_rank_both_end_the_job_and_it_resumes(tmp_path):
    run, folder = (*UNEVEN, "epochs=12"), tmp_path / "run"
    process = start(*run, *QUIET, "trainer.devices=2", WATCHED, f"output_dir={folder}")
    wait_until(lambda: len(rows(folder)) > 1, process)
    process.terminate()
    assert finish(process).returncode == 128 + signal.SIGTERM
    assert summary_of(folder)["status"] == "interrupted"

    enough, process = len(rows(folder)) + 1, start(f"resume={folder}")
    wait_until(lambda: len(rows(folder)) > enough, process)
    os.kill(int((tmp_path / "pid1").read_text()), signal.SIGKILL)
    result = finish(process)
    assert result.returncode != 0
    assert "Rank 1" in result.stderr

    assert command(f"resume={folder}").returncode == 0
    train(tmp_path / "alone", *run)
    assert_same_run(folder, tmp_path / "alone")


def test_ranks_agree_on_a_budget_in_seconds(tmp_path):
    timed = ("seconds=0.5", "decay=cosine", "trainer.callbacks=[{_target_:user_parts.SameWeights}]")
    result = command(*QUIET, *timed, "trainer.devices=2", f"output_dir={tmp_path}")
    assert result.returncode == 0, result.stderr
    assert summary_of(tmp_path)["status"] == "finished"


def test_the_plain_ddp_example_does_not_depend_on_the_ranks():
    script = "examples/distributed_loop.py"
    one, three = (
        float(finish(torchrun(free_port(), 1, 0, n, script)).stdout.split()[-1]) for n in (1, 3)
    )
    assert three == pytest.approx(one, abs=1e-10)
    assert one < 1.5
