import json
import os
import re
import shutil
import signal
import sys
from pathlib import Path

import pytest
import yaml

from snvrg.analysis.grouping import by_problem
from snvrg.analysis.report import Report
from snvrg.analysis.results import find_runs
from snvrg.metrics import ERROR, LOSS
from snvrg.runs.folder import locked
from snvrg.sweeps.trials import Trial, edges, select
from snvrg.sweeps.tuning import Tuning

from helpers import (
    QUIET,
    ROOT,
    checkpoint_of,
    compose,
    finish,
    rows,
    start,
    summary_of,
    timeless,
    train,
    wait_until,
)


def configs(folder):
    return {
        path.parent: yaml.safe_load(path.read_text()) for path in Path(folder).glob("*/config.yaml")
    }


def test_failed_and_diverged_jobs_are_listed_and_stop_nothing(cli, tmp_path):
    status, printed = cli(
        "-m", "dataset=least_squares", "optimizer.lr=-1,1000,0.1", "seed=0,1", "passes=3"
    )
    closing = printed.partition("\nSweep: ")[2]
    assert status == 1
    assert closing.startswith("2 failed, 2 diverged, 2 finished")
    assert closing.count("optimizer.lr=-1 is not valid") == closing.count("diverged: ") == 2
    assert len(list(tmp_path.glob("outputs/sweep_*/*/summary.json"))) == 4


def test_each_job_has_its_own_wandb_run_in_the_sweeps_group(cli, tmp_path):
    cli("-m", "optimizer=sgd,gd", "epochs=1", "wandb.mode=offline", "output_dir=my sweep")
    jobs = configs("my sweep")
    assert [config["wandb"]["group"] for config in jobs.values()] == ["my sweep"] * 2
    assert len({next(job.glob("wandb/*/*.wandb")).name for job in jobs}) == 2


def test_a_repeated_sweep_skips_resumes_and_starts(cli, tmp_path):
    arguments = ("-m", "seed=0,1,2", "epochs=25")
    process = start(*QUIET, *arguments, cwd=tmp_path)
    wait_until(
        lambda: any(len(rows(job)) > 1 for job in tmp_path.glob("outputs/*/*seed-1*")), process
    )
    process.terminate()
    result = finish(process)
    assert result.returncode == 128 + signal.SIGTERM
    assert "1 finished, 1 interrupted, 1 not started" in result.stdout

    status, printed = cli(*arguments)
    assert status == 0
    assert [printed.count(word) for word in ("Already finished", "Resuming", "Training mlp")] == [
        1,
        1,
        1,
    ]
    train(tmp_path / "alone", "seed=1", "epochs=25")
    assert timeless(next(tmp_path.glob("outputs/*/*seed-1*"))) == timeless(tmp_path / "alone")


def test_a_sweep_of_the_first_release_goes_on_if_asked_and_otherwise_starts_again(cli, tmp_path):
    fixtures = ROOT / "tests" / "fixtures"
    old = shutil.copytree(fixtures / "format_1_sweep", tmp_path / "outputs" / "sweep_cc62a2aa")
    arguments = (fixtures / "format_1_sweep.txt").read_text().split()
    status, printed = cli(*arguments, "reuse_outdated=true")
    assert (status, printed.count("Already finished"), len(list(old.iterdir()))) == (0, 2, 2)
    (killed,) = old.glob("*adam*")
    expected = summary_of(killed)["weights_sha256"], rows(killed)
    (killed / "summary.json").unlink()
    _, printed = cli(*arguments, "seed=0,1", f"output_dir={old}", "reuse_outdated=true")
    assert [printed.count(word) for word in ("Already", "Resuming", "Training")] == [1, 1, 2]
    assert (summary_of(killed)["weights_sha256"], rows(killed)) == expected
    (comparison,) = by_problem(find_runs([old])[0])
    assert [(group.label, len(group.runs)) for group in comparison.groups] == [
        ("adam", 2),
        ("snvrg", 2),
    ]

    assert "Reused 0 of 2" in cli(*arguments)[1]
    configs = [run.config for run in find_runs([old])[0]]
    assert [each["decay.name"] for each in configs] == ["none", "none"]
    assert len(find_runs([old / "outdated" / "1"])[0]) == 4
    assert Report([old]).write(tmp_path / "report").exists()


def test_an_unfinished_grid_has_no_winner(cli):
    grid = ("optimizer=sgd", "optimizer.batch_size=16", "sweep.equal_trials=false")
    status, printed = cli("sweep=fair", *grid, "trainer.max_time=0:0:0:0")
    assert status == 1
    assert "Repeat the command" in printed
    assert "winner" not in printed.lower()


def test_a_job_that_measures_more_gets_its_own_folder(cli):
    cli("-m", "epochs=0", "diagnose=false,gradient", "output_dir=out")
    assert len(configs("out")) == 2


def test_selection_ignores_the_test_error_and_prefers_reaching_the_target():
    def trial(lr, status="finished", **summary):
        return Trial({"lr": lr}, status, {"train_loss": 1, **summary})

    trials = [
        trial(1, val_error=0.3, test_error=0),
        trial(2, val_error=0.2, test_error=1),
        trial(3, "diverged"),
    ]
    assert select(trials, ERROR.on("val")) is trials[1]
    assert not edges(trials[1], trials)
    assert "lr=1 is the smallest" in edges(trials[0], trials)["lr"]
    assert select(trials[2:], ERROR.on("val")) is None
    racers = [
        trial(1, train_loss=0),
        trial(2, grad_evals_to_target=9),
        trial(3, grad_evals_to_target=5),
    ]
    assert select(racers, LOSS.on("train")) is racers[2]


def test_the_papers_grid_has_its_sizes():
    tuning = Tuning(**compose("sweep=paper_grid").sweep)
    counts = {name: len(tuning.points(name, 0, ())) for name in tuning.grids}
    assert counts == {"snvrg": 36, "scsg": 36, "sgd": 12, "momentum": 12, "adam": 12}


@pytest.mark.parametrize(("name", "decay"), [("figure7", "step"), ("figure8", "none")])
def test_the_papers_figures_run_its_five_optimizers(cli, data_dir, name, decay):
    small = ("dataset=mnist", f"data_dir={data_dir}", "optimizer.batch_size=64", "epochs=1")
    assert cli(f"sweep={name}", *small, "output_dir=out")[0] == 0
    found = {
        (config["optimizer"]["name"], config["decay"]["name"]) for config in configs("out").values()
    }
    assert found == {
        (optimizer, decay) for optimizer in ("snvrg", "scsg", "sgd", "momentum", "adam")
    }


@pytest.mark.parametrize(
    ("name", "small"),
    [("figure9", "dataset.dim=4 optimizer=snvrg_neon"), ("logistic", "optimizer=storm")],
)
def test_the_races_to_a_target_run(cli, name, small):
    status, printed = cli(
        f"sweep={name}", *small.split(), "passes=1", "sweep.seeds=[1]", "output_dir=out"
    )
    assert status == 0
    assert "the only one" in printed
    assert len(json.loads(Path("out", "tuning.json").read_text())) == 1


def test_joblib_runs_jobs_side_by_side_with_their_share_of_threads(tmp_path):
    arguments = (
        "-m",
        "launcher=joblib",
        "seed=0,1",
        "epochs=1",
        f"output_dir={tmp_path / 'sweep'}",
    )
    result = finish(start(*QUIET, *arguments, env={"OMP_NUM_THREADS": None}, cold=True))
    assert "Sweep: 2 finished" in result.stdout, result.stderr
    (job,) = tmp_path.glob("sweep/*seed-1*")
    assert checkpoint_of(job)["operator_threads"] == 1
    assert (
        summary_of(job)["weights_sha256"]
        == train(tmp_path / "alone", "seed=1", "epochs=1")["weights_sha256"]
    )


def test_a_job_that_submitit_preempts_saves_and_resumes(tmp_path):
    watched = "trainer.callbacks=[{_target_:user_models.Collectives}]"
    local = ("hydra/launcher=submitit_local", "hydra.launcher.timeout_min=5", watched)
    process = start("-m", *QUIET, *local, "epochs=30", f"output_dir={tmp_path / 'sweep'}")
    wait_until(lambda: any(len(rows(job)) > 1 for job in tmp_path.glob("sweep/digits*")), process)
    for number in (signal.SIGTERM, signal.SIGUSR2):  # as Slurm does
        os.kill(int((tmp_path / "sweep" / "pid0").read_text()), number)
    result = finish(process)
    assert "Sweep: 1 finished" in result.stdout, result.stderr
    assert any(
        "Resuming at step" in log.read_text() for log in tmp_path.glob("sweep/.submitit/*/*.out")
    )
    train(tmp_path / "alone", "epochs=30")
    assert timeless(next(tmp_path.glob("sweep/digits*"))) == timeless(tmp_path / "alone")


def test_the_slurm_config_composes(cli):
    assert "SlurmLauncher" in cli("launcher=slurm", "--cfg", "hydra")[1]


def test_a_users_own_config_dir(cli, tmp_path):
    (tmp_path / "mine" / "model").mkdir(parents=True)
    (tmp_path / "mine" / "model" / "own.yaml").write_text("_target_: user_models.Convolutional\n")
    status, printed = cli("model=own", "epochs=1", "--config-dir", "mine")
    assert status == 0
    assert "Training Convolutional on digits" in printed


@pytest.mark.parametrize(
    "launcher", ["launcher=joblib hydra.launcher.n_jobs=2", "hydra/launcher=submitit_local"]
)
def test_a_killed_job_fails_alone_and_resumes(cli, tmp_path, launcher):
    killer = "trainer.callbacks=[{_target_:user_parts.Killed}]"
    arguments = ("-m", "seed=1,0,2", "epochs=3", killer, f"output_dir={tmp_path / 'sweep'}")
    (tmp_path / "kill").touch()
    result = finish(start(*QUIET, *arguments, *launcher.split(), cwd=tmp_path))
    assert "Sweep: 1 failed, 2 finished" in result.stdout, result.stderr
    assert re.search(r"failed: seed=1 .*\n +Its process was killed", result.stdout)
    assert (result.returncode, "Traceback" in result.stderr) == (1, False)
    (tmp_path / "kill").unlink()
    status, printed = cli(*arguments)
    assert (status, printed.count("Resuming at step 96"), printed.count("Already")) == (0, 1, 2)


@pytest.mark.parametrize("sweep", ["-m", "sweep=fair"])
def test_a_folder_that_is_taken_or_cannot_be_written_is_refused_at_once(cli, tmp_path, sweep):
    with locked(tmp_path / "taken" / ".sweep.lock", "testing"):
        status, printed = cli(sweep, "optimizer=sgd", "output_dir=taken")
    assert (status, "Another process is running a sweep in" in printed) == (2, True)
    assert not list(tmp_path.glob("taken/digits*"))
    (tmp_path / "file").touch()
    for folder in ["file/below", *["/proc"] * (sys.platform == "linux")]:  # root cannot, either
        status, printed = cli(sweep, "optimizer=sgd", f"output_dir={folder}")
        assert (status, printed.count("cannot be written"), "Sweep:" in printed) == (2, 1, False)


def test_a_jobs_paths_leave_room_below_the_limit_of_windows(cli, tmp_path):
    many = "optimizer.weight_decay=0.000123456789 optimizer.batch_size=64 dataset.train_size=100 "
    many += (
        f"dataset.val_fraction=0.123456789 decay.every=12345 optimizer.name='{'名' * 5}' epochs=0"
    )
    assert cli("-m", *many.split(), "wandb.mode=offline", "optimizer.lr=0.1,0.2")[0] == 0
    (sweep,) = tmp_path.glob("outputs/*")
    assert len(list(sweep.glob("digits_*_lr-0.[12]_seed-0_*"))) == 2
    assert max(len(str(path.relative_to(sweep))) for path in sweep.rglob("*")) < 160
