import errno
import os
import shlex
import shutil
import signal
from pathlib import Path

import pytest
import torch

import snvrg
from snvrg.errors import UserError
from snvrg.runs.folder import RunFolder
from snvrg.training.measurer import Measurer

from helpers import (
    ROOT,
    checkpoint_of,
    command,
    finish,
    resume,
    rows,
    start,
    summary_of,
    timeless,
    train,
    wait_until,
)

SENSING = ["dataset=matrix_sensing", "dataset.dim=6", "log_every=20", "passes=60"]
THEORY = [f"optimizer.{key}=0.5" for key in ("smoothness", "variance", "gap", "tolerance")]
CASES = {
    **{
        path.stem: [f"optimizer={path.stem}", "passes=5", "model.hidden=[16]"]
        for path in (ROOT / "conf" / "optimizer").iterdir()
        if path.stem != "muon" or hasattr(torch.optim, "Muon")
    },
    "snvrg_theory": ["optimizer=snvrg_theory", *THEORY, "dataset=least_squares", "passes=30"],
    "saga": ["optimizer=saga", "model=logistic", "passes=8"],
    "linear auto": [
        "optimizer=auto",
        "optimizer.levels=2",
        "model=logistic",
        "dataset.train_size=400",
        "passes=8",
        "diagnose=true",
    ],
    "preconditioned": ["optimizer=lbfgs", "optimizer.precondition=true", "passes=8"],
    "exact mars": ["optimizer=mars", "optimizer.exact=true", "passes=3"],
    "reshuffled page": ["optimizer=page", "optimizer.reshuffle=true", "passes=8"],
    "snvrg_pl": ["optimizer=snvrg_pl", "optimizer.ratio=2", "passes=30"],
    "snvrg_neon": ["optimizer=snvrg_neon", *SENSING],
    "scsg_neon": ["optimizer=scsg_neon", "optimizer.search=oja", *SENSING],
    "stream": [
        "optimizer=snvrg_neon",
        *SENSING[:2],
        "dataset.stream=true",
        "grad_evals=9000",
        "log_every=3000",
    ],
    "option two, random output": [
        "optimizer.random_length=true",
        "optimizer.output=random",
        "passes=4",
    ],
    "estimated coefficient": [
        "optimizer=snvrg_adam",
        "optimizer.coefficient=estimated",
        "optimizer.plain_passes=0.1",
        "passes=3",
    ],
    "batch norm, dropout, augmentation": [
        "model=resnet",
        "model.width=2",
        "augment.shift=1",
        "decay=cosine",
        "passes=1.5",
    ],
    "diagnostics": ["diagnose=true", "passes=3"],
}


@pytest.mark.parametrize("case", CASES)
def test_a_run_in_pieces_ends_bit_identical(tmp_path, case):
    whole = train(tmp_path / "whole", *CASES[case])
    stops = sorted({1, whole["step"] // 3, 2 * whole["step"] // 3 + 1})
    train(tmp_path / "pieces", *CASES[case], f"trainer.max_steps={stops[0]}")
    for stop in stops[1:]:
        assert resume(tmp_path / "pieces", f"trainer.max_steps={stop}")["step"] == stop
    assert resume(tmp_path / "pieces")["weights_sha256"] == whole["weights_sha256"]
    expected = timeless(tmp_path / "whole")
    pieces = timeless(tmp_path / "pieces")  # each piece finished, and so added a row at its stop
    assert [row for row in pieces if row in expected] == expected
    assert {row["step"] for row in pieces if row not in expected} <= set(stops)


def test_the_compiled_lenet_resumes_on_other_threads(tmp_path, data_dir):
    lenet = ("dataset=mnist", f"data_dir={data_dir}", "optimizer.batch_size=128", "epochs=1")
    train(tmp_path / "pieces", *lenet, "trainer.max_steps=13", "threads=1")
    assert (
        resume(tmp_path / "pieces", "threads=2")["weights_sha256"]
        == train(tmp_path / "whole", *lenet)["weights_sha256"]
    )


def test_a_finished_run_is_extended_or_left_as_it_is(tmp_path):
    first = train(tmp_path / "run", "optimizer.lr=0.05", "epochs=1")
    assert resume(tmp_path / "run", "optimizer=snvrg") == first
    extended, whole = (
        resume(tmp_path / "run", "epochs=3"),
        train(tmp_path / "whole", "optimizer.lr=0.05", "epochs=3"),
    )
    assert extended["weights_sha256"] == whole["weights_sha256"]
    assert extended["wandb_id"] == first["wandb_id"]
    assert timeless(tmp_path / "run") == timeless(tmp_path / "whole")


def test_a_run_can_go_on_in_another_folder(tmp_path):
    train(tmp_path / "first", "epochs=1")
    resume(tmp_path / "first", "epochs=2", f"output_dir={tmp_path / 'second'}")
    assert (len(rows(tmp_path / "first")), len(rows(tmp_path / "second"))) == (2, 3)


def test_max_time_interrupts_one_sitting(tmp_path):
    assert (
        train(tmp_path / "run", "epochs=2", "trainer.max_time=00:00:00:00")["status"]
        == "interrupted"
    )
    resume(tmp_path / "run")
    train(tmp_path / "whole", "epochs=2")
    assert timeless(tmp_path / "run") == timeless(tmp_path / "whole")


@pytest.fixture
def run(tmp_path):
    train(tmp_path / "run", "epochs=2")
    return tmp_path / "run"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "change",
    [
        "optimizer.lr=0.5",
        "optimizer=adam",
        "seed=1",
        "model.hidden=[3]",
        "decay.every=3",
        "dataset=mnist",
        "augment.flip=True",
        "trainer.devices=2",
        "chunk_size=9",
        "epochs=1",
        "diagnose=true",
        "dataset.val_fraction=0.3",
    ],
)
def test_a_change_of_trajectory_is_refused_by_name(run, change):
    before = contents(run)
    with pytest.raises(UserError, match=f"^{change.partition('=')[0]}="):
        resume(run, change)
    assert contents(run) == before


def test_other_threads_are_refused_where_they_decide_the_rounding(tmp_path):
    train(tmp_path, "parallel=operators", "epochs=0")
    with pytest.raises(UserError, match=r"^threads=2"):
        resume(tmp_path, "threads=2")


def test_a_key_below_a_number_is_refused(run):
    with pytest.raises(UserError, match=r"seed\.x is not a setting"):
        resume(run, "seed.x=1")


def test_ctrl_c_during_the_final_check_keeps_the_summary(tmp_path, monkeypatch):
    monkeypatch.setattr(Measurer, "check", lambda *_: signal.raise_signal(signal.SIGINT))
    train(tmp_path, "epochs=1")
    assert (summary_of(tmp_path)["status"], summary_of(tmp_path)["check_error"]) == (
        "finished",
        "interrupted",
    )


def test_a_longer_cosine_is_refused(tmp_path):
    train(tmp_path, "decay=cosine", "epochs=1")
    with pytest.raises(UserError, match="decay=cosine"):
        resume(tmp_path, "epochs=2")


def test_data_may_move_but_not_change(tmp_path, data_dir):
    train(tmp_path / "run", "dataset=mnist", f"data_dir={data_dir}", "optimizer=gd", "epochs=1")
    moved = shutil.copytree(data_dir / "MNIST" / "raw", tmp_path / "moved")
    assert resume(tmp_path / "run", f"data_dir={moved}", "epochs=2")["epoch"] == 2
    images = moved / "train-images-idx3-ubyte"
    images.write_bytes(images.read_bytes()[:-1] + b"\xff")
    with pytest.raises(UserError, match="dataset=mnist now has other samples"):
        resume(tmp_path / "run", "epochs=3")


def test_a_runs_folder_is_never_overwritten_or_shared(run):
    before = contents(run)
    with pytest.raises(UserError, match="already holds a run"):
        train(run, "epochs=1")
    with RunFolder(run).locked(), pytest.raises(UserError, match="Another process"):
        resume(run, "epochs=3")
    assert contents(run) == before


class Payload:
    def __reduce__(self):
        return pytest.fail, ("it was unpickled",)


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:999]), "is corrupt"),
        (flip_a_bit, "is corrupt"),
        (lambda path: torch.save(Payload(), path), "is corrupt"),
        (lambda path: torch.save({"format_version": 1}, path), "is corrupt: it lacks"),
        (lambda path: torch.save({"format_version": 99}, path), "Upgrade snvrg"),
        (lambda path: torch.save({}, path), "snvrg did not write it"),
        (Path.unlink, "Give the folder of a run"),
    ],
)
def test_a_bad_checkpoint_is_named(run, damage, message):
    damage(run / "checkpoints" / "last.ckpt")
    with pytest.raises(UserError, match=f"last.ckpt.*{message}"):
        resume(run)


def test_a_full_disk_leaves_the_previous_checkpoint(run, tmp_path, monkeypatch):
    flushes, flush = [], os.fsync

    def filling_up(descriptor):
        flushes.extend(run.glob("checkpoints/.*.partial"))
        if len(flushes) == 3:  # the checkpoint of epoch 4
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        flush(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", filling_up)
        with pytest.raises(UserError, match=r"last\.ckpt cannot be written: No space left"):
            resume(run, "epochs=5")
    assert checkpoint_of(run)["last_row"]["epoch"] == 3
    assert os.listdir(run / "checkpoints") == ["last.ckpt"]  # noqa: PTH208
    assert resume(run)["weights_sha256"] == train(tmp_path / "whole", "epochs=5")["weights_sha256"]


def test_an_unwritable_folder_is_an_error(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(UserError, match="file/run cannot be written"):
        train(tmp_path / "file" / "run")


@pytest.mark.parametrize("log_every", [0.01, 100])
def test_divergence_keeps_the_last_good_checkpoint(tmp_path, capsys, log_every):
    overrides = (
        "dataset=least_squares",
        "optimizer.lr=1000",
        f"log_every={log_every}",
        "checkpoint_seconds=0",
    )
    assert train(tmp_path, *overrides)["status"] == "diverged"
    assert summary_of(tmp_path)["train_loss"] is None
    assert "Try optimizer.lr=100," in capsys.readouterr().out
    assert all(value.isfinite().all() for value in checkpoint_of(tmp_path)["state_dict"].values())


def test_a_run_of_format_1_resumes(tmp_path):
    old = shutil.copytree(ROOT / "tests" / "fixtures" / "format_1", tmp_path / "old")
    stored = timeless(old)
    summary = resume(old, "passes=6")
    assert timeless(old)[: len(stored)] == stored
    whole = train(
        tmp_path / "whole",
        *(ROOT / "tests" / "fixtures" / "format_1.txt").read_text().split(),
        "passes=6",
    )
    assert summary["train_loss"] == pytest.approx(whole["train_loss"], rel=1e-9)


def test_a_run_of_format_2_resumes_with_its_callbacks_state_and_predicts(tmp_path):
    fixtures = ROOT / "tests" / "fixtures"
    old, table = shutil.copytree(fixtures / "format_2", tmp_path / "old"), fixtures / "flowers.csv"
    assert list(snvrg.load_run(old).predict([[1000, 0], [1100, 0]])) == ["rose", "tulip"]
    summary, place = resume(old, f"dataset.path={table}"), f"dataset.path={table}"
    whole = train(tmp_path / "whole", *(fixtures / "format_2.txt").read_text().split(), place)
    assert summary["step"] == whole["step"] == 8
    assert summary["train_loss"] == pytest.approx(whole["train_loss"], rel=1e-9)


def test_an_optimizer_and_a_dataset_that_subclass_ours_still_work(tmp_path):
    own = ("optimizer=sgd", "optimizer._target_=user_models.RMSprop", "optimizer.lr=0.01")
    summary = train(tmp_path / "a", *own, "dataset._target_=user_models.MyDigits", "epochs=1")
    assert (
        summary["weights_sha256"]
        == train(tmp_path / "b", "optimizer=rmsprop", "epochs=1")["weights_sha256"]
    )


LONG = ("epochs=20", "wandb.mode=disabled", "check=false")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    train(folder, *LONG)
    return folder


def test_signals_stop_a_real_process_and_nothing_is_lost(tmp_path, unbroken):
    folder = tmp_path / "it's a run, v=2"
    arguments = (*LONG, f"output_dir={folder}", "checkpoint_seconds=0", "wandb.mode=offline")
    for number in (signal.SIGKILL, signal.SIGTERM, signal.SIGINT):
        enough, process = len(rows(folder)) + 3, start(*arguments)
        wait_until(lambda enough=enough: len(rows(folder)) >= enough, process)
        process.send_signal(number)
        result = finish(process)
        if number == signal.SIGKILL:
            arguments = (f"resume={folder}",)
            continue
        assert result.returncode == 128 + number
        assert "Traceback" not in result.stderr
        assert summary_of(folder)["status"] == "interrupted"
        assert (
            summary_of(folder)["step"]
            == checkpoint_of(folder)["global_step"]
            == rows(folder)[-1]["step"]
        )
        _, _, *arguments = shlex.split(result.stdout.partition("To continue: ")[2])
    assert command(*arguments).returncode == 0
    assert summary_of(folder)["weights_sha256"] == summary_of(unbroken)["weights_sha256"]
    assert timeless(folder) == timeless(unbroken)
    # The logs are named for the run alone. Their folders get a suffix on a restart within a second.
    logs = {path.name for path in folder.glob("wandb/offline-run-*/*.wandb")}
    assert logs == {f"run-{summary_of(folder)['wandb_id']}.wandb"}


@pytest.mark.parametrize("optimizer", ["adam", "mars"])
def test_it_resumes_where_torch_has_no_fused_step(tmp_path, monkeypatch, optimizer):
    run = (f"optimizer={optimizer}", "passes=1", "trainer.precision=64")
    train(tmp_path / "pieces", *run, "trainer.max_steps=3")
    whole = train(tmp_path / "whole", *run)
    monkeypatch.delattr(torch, "_fused_adam_")
    monkeypatch.delattr(torch, "_fused_adamw_")
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.3.0"))
    assert resume(tmp_path / "pieces")["train_loss"] == pytest.approx(whole["train_loss"], rel=1e-9)
