"""Lightning's own callbacks and loggers, and a user's, in a run of train.py."""

import csv

import pytest
import pytorch_lightning as pl
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import snvrg
from snvrg.errors import UserError
from snvrg.runs.folder import RunFolder

import user_parts
from helpers import checkpoint_of, resume, rows, settings_of, timeless, train

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def callbacks(*given):
    targets = (
        each if "user_parts" in each else f"pytorch_lightning.callbacks.{each}" for each in given
    )
    return f"trainer.callbacks=[{','.join(f'{{_target_:{each}}}' for each in targets)}]"


def logged(folder):
    with (folder / "lightning_logs" / "version_0" / "metrics.csv").open() as stream:
        return [{k: float(v) for k, v in row.items() if v} for row in csv.DictReader(stream)]


PATIENT = callbacks("EarlyStopping,monitor:val_loss,min_delta:0.25,patience:2")


def test_early_stopping_finishes_a_run_and_its_patience_survives_a_resume(tmp_path):
    train(tmp_path / "unwatched", "passes=12")
    best, waited = float("inf"), 0
    for count, row in enumerate(expected := timeless(tmp_path / "unwatched")[1:], 1):  # noqa: B007
        best, waited = (row["val_loss"], 0) if row["val_loss"] < best - 0.25 else (best, waited + 1)
        if waited == 2:
            break
    summary = train(tmp_path / "whole", "passes=12", PATIENT)
    assert (summary["status"], summary["stopped_by_callback"]) == ("finished", True)
    assert timeless(tmp_path / "whole")[1:] == expected[:count] != expected

    train(
        tmp_path / "pieces",
        "passes=12",
        PATIENT,
        f"trainer.max_steps={expected[count - 2]['step']:.0f}",
    )
    for _ in range(2):  # the second finds nothing left to do
        assert resume(tmp_path / "pieces")["weights_sha256"] == summary["weights_sha256"]
    assert resume(tmp_path / "pieces", "trainer.callbacks=[]")["passes"] >= 12


def test_a_users_callback_sees_each_step_and_changes_nothing(tmp_path):
    user_parts.Batches.seen.clear()
    logger = "trainer.logger._target_=pytorch_lightning.loggers.CSVLogger"
    watched = train(tmp_path / "a", "epochs=2", callbacks("user_parts.Batches"), logger)
    sizes = ([256] + [16] * 3 + ([64] + [16] * 3) * 3) * 12
    assert user_parts.Batches.seen == [(n + 1, n // 96, size, True) for n, size in enumerate(sizes)]
    assert [row.get("mine") for row in logged(tmp_path / "a")] == [None, 7, 7]
    assert train(tmp_path / "b", "epochs=2")["weights_sha256"] == watched["weights_sha256"]
    assert timeless(tmp_path / "a") == timeless(tmp_path / "b")


def test_single_steps_and_spans_agree_on_the_compiled_lenet(tmp_path, data_dir):
    lenet = ("dataset=mnist", f"data_dir={data_dir}", "optimizer.batch_size=192", "chunk_size=50")
    single = train(tmp_path / "a", *lenet, "epochs=9", callbacks("user_parts.StopAt,step:70"))
    spans = train(tmp_path / "b", *lenet, "epochs=9", "trainer.max_steps=70")
    assert (single["status"], single["weights_sha256"]) == ("finished", spans["weights_sha256"])
    assert timeless(tmp_path / "a") == timeless(tmp_path / "b")


def test_loggers_get_the_rows_under_their_names_and_the_step_size(tmp_path):
    both = "{_target_:pytorch_lightning.loggers.CSVLogger},"
    both += "{_target_:lightning.pytorch.loggers.TensorBoardLogger,name:board}"
    monitor = callbacks("LearningRateMonitor,logging_interval:epoch")
    train(tmp_path, "epochs=3", "decay.every=2", f"trainer.logger=[{both}]", monitor)
    assert [row for row in logged(tmp_path) if "train_loss" in row] == rows(tmp_path)
    rates = [(row["step"], row["lr-SNVRG"]) for row in logged(tmp_path) if "lr-SNVRG" in row]
    assert rates == [(0, 0.03), (96, 0.03), (192, pytest.approx(0.003))]
    board = EventAccumulator(str(tmp_path / "board" / "version_0")).Reload()
    for name in ("val_error", "grad_evals", "epoch"):
        found = {event.step: event.value for event in board.Scalars(name)}
        assert found == pytest.approx({row["step"]: row[name] for row in rows(tmp_path)})


def test_lightning_loads_what_model_checkpoint_keeps_and_the_runs_own(tmp_path):
    best = "ModelCheckpoint,monitor:val_loss,mode:max,filename:worst,save_last:true"
    train(
        tmp_path / "run",
        "passes=3",
        callbacks(best, "ModelCheckpoint,every_n_train_steps:25,save_top_k:-1"),
    )
    train(tmp_path / "short", "passes=1")
    kept = tmp_path / "run" / "checkpoints" / "kept"
    assert {"worst.ckpt", "epoch=0-step=25.ckpt", "epoch=0-step=50.ckpt"} <= {
        p.name for p in kept.iterdir()
    }
    for path, folder in ((kept / "worst.ckpt", "short"), (kept.parent / "last.ckpt", "run")):
        expected = checkpoint_of(tmp_path / folder)["state_dict"]
        module, run = (
            snvrg.RunModule.load_from_checkpoint(path),
            snvrg.load_run(tmp_path / "run", checkpoint=path),
        )
        for model in (module.model, run.model):
            torch.testing.assert_close(dict(model.state_dict()), expected, rtol=0, atol=0)


@pytest.mark.parametrize("bar", ["TQDMProgressBar", "RichProgressBar"])
def test_lightnings_progress_bar_replaces_ours(tmp_path, capsys, bar):
    if bar == "RichProgressBar" and pl.__version__.startswith("2.3."):
        pytest.skip("this Lightning's bar fails under a current rich")
    train(tmp_path, "epochs=2", "trainer.enable_progress_bar=true", callbacks(bar))
    printed = "".join(capsys.readouterr())
    assert "96/96" in printed
    assert "grad evals" not in printed


@pytest.mark.parametrize(
    "callback",
    ["DeviceStatsMonitor,cpu_stats:false", "RichModelSummary", "LambdaCallback", "Timer"],
)
def test_other_stock_callbacks_run(tmp_path, callback):
    assert train(tmp_path, "passes=0.3", callbacks(callback))["status"] == "finished"


@pytest.mark.parametrize(
    ("callback", "reason"),
    [
        ("StochasticWeightAveraging,swa_lrs:0.1", "replaces the weights"),
        ("GradientAccumulationScheduler,scheduling:{0:2}", "optimizer.batch_size"),
        ("BatchSizeFinder", "decides the batches"),
        ("LearningRateFinder", "uncounted"),
        ("BackboneFinetuning", "parameter groups"),
        (
            "EarlyStopping,monitor:val_acc",
            "monitors val_acc, which is not measured. There are: test_",
        ),
        ("EarlyStopping", "monitor"),
        ("EarlyStopping,monitor:val_loss,patiense:1", "Did you mean trainer.callbacks.patience"),
        (
            "ModelCheckpoint,train_time_interval:{_target_:datetime.timedelta,seconds:1}",
            "saves nothing",
        ),
        ("ModelCheckpoint,dirpath:run/checkpoints", "the run's own last.ckpt"),
        ("user_parts.AfterBackward", "on_after_backward would never be called"),
        ("ModelPruning,pruning_fn:l1_unstructured", "replaces the weights"),
        ("BasePredictionWriter", "does not predict"),
        ("user_parts.Points", "must be a Callback"),
    ],
)
def test_a_callback_that_cannot_work_is_refused_with_the_reason(
    tmp_path, monkeypatch, callback, reason
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UserError, match=reason):
        train("run", callbacks(callback))
    assert not list(tmp_path.iterdir())


def test_a_run_resumes_with_the_callbacks_that_earlier_releases_let_it_store(tmp_path):
    given = callbacks(
        "user_parts.AfterBackward",
        "ModelPruning,pruning_fn:l1_unstructured",
        "BasePredictionWriter",
        "EarlyStopping,monitor:absent,strict:false",
    )
    train(tmp_path / "a", "epochs=2", "trainer.max_steps=100")
    with pytest.raises(UserError, match="never be called"):
        resume(tmp_path / "a", given)
    saved = checkpoint_of(tmp_path / "a")
    saved["config"]["trainer"]["callbacks"] = settings_of(given).config["trainer"]["callbacks"]
    torch.save(saved, tmp_path / "a" / "checkpoints" / "last.ckpt")
    RunFolder(tmp_path / "a").write_config(saved["config"])
    plain = train(tmp_path / "b", "epochs=2")
    assert resume(tmp_path / "a")["weights_sha256"] == plain["weights_sha256"]


def test_a_callback_whose_state_was_not_saved_starts_afresh_only_on_request(tmp_path):
    given = callbacks("user_parts.KeepsAPath")
    train(tmp_path, "epochs=0.1", given, "trainer.max_steps=1")
    with pytest.raises(UserError, match=r"state of KeepsAPath.*trainer\.callbacks=\[\]"):
        resume(tmp_path)
    assert resume(tmp_path, given)["status"] == "finished"


@pytest.mark.parametrize("optimizer", ["snvrg", "rmsprop"])
def test_fine_tuning_freezes_a_layer_and_later_trains_it(tmp_path, optimizer):
    def first_layer(epochs):
        tuning = callbacks("user_parts.FirstLayerLater")
        train(tmp_path / str(epochs), f"epochs={epochs}", f"optimizer={optimizer}", tuning)
        return next(iter(checkpoint_of(tmp_path / str(epochs))["state_dict"].values()))

    start, frozen, trained = map(first_layer, range(3))
    assert torch.equal(start, frozen)
    assert not torch.equal(start, trained)


def test_a_resume_keeps_a_layer_unfrozen_or_is_refused(tmp_path):
    tuning = callbacks("user_parts.FirstLayerLater"), "optimizer.batch_size=512"
    whole = train(tmp_path / "whole", "optimizer=adam", "epochs=4", *tuning)
    for name in ("adam", "rmsprop"):  # ours has all parameters from the start
        train(tmp_path / name, f"optimizer={name}", "epochs=4", "trainer.max_steps=7", *tuning)
    assert resume(tmp_path / "adam")["weights_sha256"] == whole["weights_sha256"]
    with pytest.raises(UserError, match="has added a parameter group"):
        resume(tmp_path / "rmsprop")
