"""What runs keep on the disk, and that it is enough to open and resume them."""

import errno
import io
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import torch
from user_frozen import LAYER_BYTES, Probe

import snvrg
from snvrg.errors import Damaged, UserError
from snvrg.runs import checkpoint, rows
from snvrg.runs.folder import RunFolder, writing
from snvrg.runs.saver import Saver
from snvrg.runs.store import Store, fetch, name_of
from snvrg.training import run

from helpers import QUIET, checkpoint_of, config_of, resume, timeless, train

SHORT = ("optimizer=adam", "optimizer.batch_size=256", "epochs=2")
PROBE = (*SHORT, "model=linear", "model._target_=user_frozen.Probe")


def job(folder, stage, *overrides, **trainer):
    """As a sweep runs it, or goes on with it."""
    config = config_of(*QUIET, *SHORT, *overrides) | {"output_dir": str(folder)}
    config["model"] = {"name": "probe", "_target_": "user_frozen.Probe"}
    config["sweep"] = {"name": "fair", "stage": stage}
    config["trainer"] |= trainer
    config["resume"] = str(folder) if folder.exists() else None
    return run.train(config, ["sweep", "trainer"]).summary


def hash_of(folder):
    return checkpoint.weights_sha256(snvrg.load_run(folder, trust=True).model.state_dict())


class Killed(BaseException):
    pass


@contextmanager
def killed_after(monkeypatch, saves):
    save, done = Saver.save, []

    def counted(*arguments):
        done.append(save(*arguments))
        if len(done) == saves:
            raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Saver, "save", counted)
        yield


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    return folder, {seed: job(folder / str(seed), "final", f"seed={seed}") for seed in (0, 1)}


def test_a_trial_writes_no_weights(tmp_path, sweep, monkeypatch):
    monkeypatch.setattr(checkpoint, "save", lambda *_: pytest.fail("it has saved"))
    trial = tmp_path / "trial"
    assert job(trial, "tuning")["weights_sha256"] == sweep[1][0]["weights_sha256"]
    assert [each.name for each in tmp_path.rglob("*") if each.is_dir()] == ["trial"]
    for opening in (hash_of, resume):
        with pytest.raises(UserError, match="a trial that has ended keeps no weights"):
            opening(trial)


@pytest.mark.parametrize("how", ["stopped", "killed", "killed before a save"])
def test_a_broken_trial_ends_as_an_unbroken_one(tmp_path, sweep, monkeypatch, how):
    trial = tmp_path / "trial"
    if how == "stopped":
        assert job(trial, "tuning", max_time="00:00:00:00")["status"] == "interrupted"
        assert checkpoint_of(trial)["global_step"] > 0
    else:
        with killed_after(monkeypatch, 2):
            job(trial, "tuning", "checkpoint_seconds=0")
    if how == "killed before a save":
        shutil.rmtree(trial / "checkpoints")
    assert job(trial, "tuning")["weights_sha256"] == sweep[1][0]["weights_sha256"]
    assert [each.name for each in tmp_path.rglob("*") if each.is_dir()] == ["trial"]


def test_a_sweep_stores_frozen_weights_once_and_opens_wherever_it_is(tmp_path, sweep):
    folder, summaries = sweep
    files = [each for each in (folder / "frozen").iterdir() if each.name != ".lock"]
    assert len(files) <= 5  # `pretrained` once, and for each seed the start of the two others
    assert {each.stat().st_size for each in files} == {LAYER_BYTES}
    first, second = (checkpoint_of(folder / str(seed))["frozen_weights"] for seed in (0, 1))
    assert first.keys() == {"pretrained", "drawn"}
    assert first["pretrained"] == second["pretrained"] and first["drawn"] != second["drawn"]

    moved = shutil.copytree(folder, tmp_path / "moved")
    (moved / "outdated" / "1").mkdir(parents=True)
    aside = (moved / "1").rename(moved / "outdated" / "1" / "1")
    assert hash_of(moved / "0") == summaries[0]["weights_sha256"]
    assert hash_of(aside) == summaries[1]["weights_sha256"]
    module = snvrg.RunModule.load_from_checkpoint(RunFolder(aside).checkpoint, trust=True)
    assert checkpoint.weights_sha256(module.model.state_dict()) == summaries[1]["weights_sha256"]

    shared = moved / "frozen" / first["pretrained"]["file"]
    shared.write_bytes(bytes(LAYER_BYTES))
    with pytest.raises(Damaged, match=f"{shared.name} is corrupt"):
        hash_of(aside)
    job(moved / "2", "final", "seed=2", "epochs=1")  # which needs it too
    assert hash_of(aside) == summaries[1]["weights_sha256"]
    shared.unlink()
    with pytest.raises(Damaged, match=f"needs the file frozen/{shared.name}"):
        hash_of(aside)


def test_a_single_run_ends_with_all_in_its_checkpoint(tmp_path, sweep, monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_CHARACTERS", 300)
    folder, often = tmp_path / "run", (*PROBE, "log_every=0.01")
    with killed_after(monkeypatch, 8):
        train(folder, *often)
    assert checkpoint_of(folder).keys() >= {"frozen_weights", "earlier_rows"}
    copy = shutil.copytree(folder, tmp_path / "copy")
    (copy / "metrics.csv").write_text("as a spreadsheet saved it")
    summary = resume(copy)
    assert summary["weights_sha256"] == sweep[1][0]["weights_sha256"]
    assert [row["step"] for row in timeless(copy)] == list(range(summary["step"] + 1))
    assert [each.name for each in (copy / "checkpoints").iterdir()] == ["last.ckpt"]
    Probe().load_state_dict(checkpoint_of(copy)["state_dict"])
    assert checkpoint_of(copy)["metrics_csv"] == (copy / "metrics.csv").read_text()


def test_a_checkpoint_does_not_grow_with_the_rows(tmp_path):
    folder, table = RunFolder(tmp_path), rows.Rows()
    saver = Saver(folder, torch.nn.Linear(1, 1), shares=False)
    for step in range(20_000):
        table.add({"step": step, "train_loss": 1 / (step + 1)})
        if step % 1_999 == 0 or step == 19_999:
            saver.save({"format_version": 5}, {"metrics_csv": table}, last=False)
            table.write(folder.metrics)
            assert folder.checkpoint.stat().st_size < 2 * rows.BLOCK_CHARACTERS
    assert checkpoint.read(folder.checkpoint)["metrics_csv"] == folder.metrics.read_text()
    assert [row["step"] for row in folder.read_rows()] == list(range(20_000))


def test_workers_may_store_the_same_weights_at_once(tmp_path):
    content = bytes(range(256)) * 4096
    with ThreadPoolExecutor(8) as workers:
        list(workers.map(lambda _: Store(tmp_path).put(name_of(content), content), range(16)))
    assert fetch(name_of(content), tmp_path / "last.ckpt") == content


def test_a_disk_that_fills_up_within_a_checkpoint_is_the_errors_cause(tmp_path, monkeypatch):
    class Filling(io.BytesIO):
        def write(self, content):
            if self.tell() + len(content) > 10_000:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(content)

    @contextmanager
    def replacing(path):
        with writing(path):
            yield Filling()

    monkeypatch.setattr(checkpoint, "replacing", replacing)
    with pytest.raises(UserError, match="cannot be written: No space left") as caught:
        checkpoint.save(tmp_path / "last.ckpt", {"weights": torch.zeros(10_000)})
    assert caught.value.__cause__.errno == errno.ENOSPC
