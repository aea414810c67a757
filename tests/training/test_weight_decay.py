"""Which parameters a weight decay shrinks, and which training loss a comparison reports."""

import csv
from functools import partial

import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from torch import nn
from torch.nn.functional import cross_entropy

import snvrg
from snvrg.analysis.report import Report
from snvrg.errors import UserError
from snvrg.training.methods.base import Setup

from helpers import resume, settings_of, train
from user_parts import Points, arrays

MATRICES = "optimizer.weight_decay_on=matrices"
TABLE = ("dataset=table", "model=linear", "trainer.precision=64", "dataset.test_fraction=0")
OWN_RMSPROP = "sgd optimizer._target_=user_models.RMSprop"


def after_a_step_without_gradient(optimizer, model):
    def closure():
        model.zero_grad()
        sum(0 * p.sum() for p in model.parameters()).backward()

    before = [p.detach().clone() for p in model.parameters()]
    optimizer.step(closure)
    pairs = zip(model.named_parameters(), before, strict=True)
    return {name for (name, p), old in pairs if not torch.equal(p, old)}


@pytest.mark.parametrize(
    "choice",
    [
        *("sgd", "adam", "adamw", "mars", "snvrg", "snvrg_adam", "storm", "free", OWN_RMSPROP),
        *("nsgd optimizer.noise=0", "rmsprop optimizer.nested=true"),
        pytest.param(
            "muon optimizer.rest.weight_decay=1",
            marks=pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="old torch"),
        ),
    ],
)
def test_one_setting_spares_biases_and_norms(choice):
    def moved(*more):
        model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.LayerNorm((2, 2)))
        for parameter in model.parameters():
            nn.init.ones_(parameter)
        given = *f"optimizer={choice}".split(), "optimizer.weight_decay=0.5", *more
        optimizer = settings_of(*given).optimizer.optimizer(Setup(model, 1000, 0, None))
        optimizer.check_batches = False
        if hasattr(optimizer, "train"):
            optimizer.train()
        return after_a_step_without_gradient(optimizer, model)

    assert moved(MATRICES) == {"0.weight"}
    assert len(moved()) == 6


def test_a_group_that_a_callback_adds_is_spared_too():
    model = nn.Sequential(nn.Linear(2, 2).requires_grad_(False), nn.Linear(2, 2))
    method = settings_of("optimizer=adamw", MATRICES).optimizer
    optimizer = method.optimizer(Setup(model, 1000, 0, None))
    optimizer.add_param_group({"params": model[0].requires_grad_().parameters()})
    assert after_a_step_without_gradient(optimizer, model) == {"0.weight", "1.weight"}


def test_a_decay_outside_the_groups_is_refused(tmp_path):
    hidden = "optimizer._target_=user_habits.HidesItsDecay"
    with pytest.raises(UserError, match="cannot reach the weight_decay of HidesItsDecay"):
        train(tmp_path, "optimizer=careless", hidden, MATRICES)


@pytest.fixture
def table(tmp_path):
    x, labels, _ = arrays(120)
    with (tmp_path / "points.csv").open("w") as stream:
        csv.writer(stream).writerows(
            [*row, "aab"[label]] for row, label in zip(x, labels, strict=True)
        )
    return (*TABLE, f"dataset.path={tmp_path / 'points.csv'}", "optimizer.weight_decay=0.1")


@pytest.mark.parametrize("name", ["auto", "lbfgs", "saga", "gd optimizer.lr=1 decay=none"])
def test_without_the_bias_the_minimum_is_scikit_learns(tmp_path, table, name):
    x, labels, _ = arrays(120)
    x, labels = (x - x.mean(0)) / x.std(0), labels == 2
    # The two classes' weights are ±w/2, so the term is 0.1/4·‖w‖².
    fitted = LogisticRegression(C=2 / (0.1 * 120), tol=1e-12).fit(x, labels)
    least = log_loss(labels, fitted.predict_proba(x)) + 0.1 / 4 * (fitted.coef_**2).sum()
    run = (*table, *f"optimizer={name}".split(), MATRICES, "passes=80", "log_every=80")
    train(tmp_path / "run", *run, "trainer.max_steps=2")
    summary = resume(tmp_path / "run")
    assert (summary["minimum"], summary["train_loss"]) == pytest.approx((least, least), rel=1e-6)
    assert summary["suboptimality"] < 1e-7


def compare(folder, optimizers, settings=(), **more):
    given = {"optimizer.lr": 0.1, "optimizer.batch_size": 32, **dict(settings)}
    splits = {"train": Points(size=96), "val": Points(size=32)}
    model = partial(nn.Linear, 4, 3)
    return snvrg.compare(
        model, splits, optimizers, 1, seeds=[1], settings=given, output_dir=folder, **more
    )


def losses_of(run):
    """Its cross-entropy, and ‖x‖²/2."""
    x, labels, _ = map(torch.tensor, arrays(96))
    squares = sum(p.square().sum() for p in run.model.parameters())
    return cross_entropy(run.model(x.float()), labels).item(), squares.item() / 2


@pytest.mark.parametrize(
    ("rivals", "arguments", "term"),
    [
        (["sgd", torch.optim.SGD], {"settings": {"optimizer.weight_decay": 0.1}}, 0),
        (["adam", "adamw"], {"settings": {"optimizer.weight_decay": 0.1}}, 0),
        (
            ["sgd", partial(torch.optim.SGD, weight_decay=0.1)],
            {"grids": {"sgd": {"weight_decay": [0.1]}}},
            0,
        ),
        (
            ["sgd"],
            {
                "grids": {"sgd": {"weight_decay": [0.1, 0.2]}},
                "settings": {"sweep.select_by": "train_loss"},
            },
            0,
        ),
        (["sgd", "adam"], {"settings": {"optimizer.weight_decay": 0.1}}, 0.1),
    ],
)
def test_a_comparison_has_the_term_only_if_all_minimise_it(tmp_path, rivals, arguments, term):
    found = compare(tmp_path, rivals, **arguments)
    for name, (run,) in found.runs.items():
        loss, half_squares = losses_of(run)
        assert found.table.train_loss[name] == run.summary["train_loss"]
        assert run.summary["train_loss"] == pytest.approx(loss + term * half_squares, rel=1e-5)
    if "SGD" in found.runs:
        assert found.table.train_loss["sgd"] == pytest.approx(found.table.train_loss["SGD"])


def test_a_report_of_separate_runs_has_one_training_loss_too(tmp_path, table):
    def report(name, *more):
        summary = train(tmp_path / "runs" / name, *table, "epochs=1", "optimizer.lr=0.1", *more)
        return summary, Report([tmp_path / "runs"]).problems

    ours, (problem,) = report("ours", "optimizer=sgd")
    assert problem.has("suboptimality")
    torchs = "optimizer=sgd", "optimizer.name=torch", "optimizer._target_=torch.optim.SGD"
    theirs, (problem,) = report("theirs", *torchs)
    assert ours["train_loss"] > theirs["train_loss"]
    ends = [run.metrics["train_loss"].iloc[-1] for run in problem.runs]
    assert ends == pytest.approx([theirs["train_loss"]] * 2, rel=1e-12)
    assert not problem.has("suboptimality")
