"""Comparisons on rare classes, and under a loss that depends on the batch."""

import json
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import snvrg
from snvrg.analysis.report import Report
from snvrg.errors import UserError
from snvrg.sweeps.job import JobResult

from helpers import train
from user_losses import spread_in_the_batch

WEIGHTS = torch.tensor([1.0, 9.0])


def rare():
    """One sample in ten, which the features barely tell."""
    labels = (torch.arange(400) % 10 == 0).long()
    x = torch.randn(400, 2) + 0.5 * labels[:, None]
    return {
        "train": TensorDataset(x[:200], labels[:200]),
        "val": TensorDataset(x[200:], labels[200:]),
    }


def compare(folder, data, settings=(), grid=(), **more):
    return snvrg.compare(
        lambda: nn.Linear(2, 2),
        data,
        ["sgd"],
        2,
        seeds=[1],
        grids={"sgd": {"lr": [0.3], **dict(grid)}},
        settings={"optimizer.batch_size": 20} if settings == () else settings,
        output_dir=folder,
        **more,
    )


def test_a_weighted_loss_tunes_and_ranks_unless_the_user_chooses(tmp_path):
    data, loss = rare(), nn.CrossEntropyLoss(WEIGHTS)
    found = compare(tmp_path / "auto", data, grid={"lr": [0.001, 0.3]}, loss=loss)
    (run,), (x, labels) = found.runs["sgd"], data["val"].tensors
    (chosen,) = json.loads((tmp_path / "auto" / "tuning.json").read_text())
    assert chosen["selected_by"] == "val_loss"
    assert f"validation loss of {loss(run.model(x), labels):.3g}" in found.verdict
    assert "predicts only" not in found.verdict
    assert float(JobResult("finished", run.folder, run.summary)) == run.summary["val_loss"]
    given = {"optimizer.batch_size": 20, "sweep.select_by": "val_error"}
    assert "validation error of" in compare(tmp_path / "error", data, given, loss=loss).verdict


def test_a_winner_that_predicts_only_the_commonest_class_is_named(tmp_path):
    data = rare()
    found = compare(tmp_path, data)
    assert not found.runs["sgd"][0].model(data["val"].tensors[0]).argmax(1).any()
    assert "sgd predicts only the commonest class (0)." in found.verdict


@pytest.mark.parametrize("grid", [{}, {"batch_size": [10, 20]}])
def test_a_loss_of_the_batch_is_compared_at_one_batch_size_only(tmp_path, grid):
    with pytest.raises(UserError, match=r"Give all the same optimizer\.batch_size"):
        compare(tmp_path, rare(), {}, grid, loss=spread_in_the_batch)
    assert not list(tmp_path.iterdir())


OF_THE_BATCH = ("optimizer=sgd", "model=linear", "dataset.train_size=64", "epochs=1")
OF_THE_BATCH += ("loss._target_=user_losses.spread_in_the_batch",)


def test_a_sweep_over_its_batch_sizes_is_refused(cli):
    status, printed = cli("-m", *OF_THE_BATCH, "optimizer.batch_size=8,16", "output_dir=out")
    assert (status, "have batches of 8, 16" in printed, Path("out").exists()) == (2, True, False)


def test_a_report_gives_each_of_its_batch_sizes_a_verdict(tmp_path):
    for size, lr in ((8, 0.1), (16, 0.1), (16, 0.01)):
        given = f"optimizer.batch_size={size}", f"optimizer.lr={lr}"
        folder = tmp_path / f"{size}_{lr}_seed-0_00000000"
        summary = train(folder, *OF_THE_BATCH, *given)
    found = {each.problem.title: len(each.standings) for each in Report([tmp_path]).verdicts}
    assert found == {"linear on digits (batch_size=8)": 1, "linear on digits (batch_size=16)": 2}
    with pytest.raises(SystemExit, match=r"Fix optimizer\.batch_size"):  # as Optuna would ask
        float(JobResult("finished", folder, summary, select_by="train_loss"))
