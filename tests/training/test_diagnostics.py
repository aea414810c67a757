import csv

import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy

from snvrg import NestedBatchSampler, NestedSchedule

from helpers import checkpoint_of, rows, settings_of, train
from references import algorithm_6


def diagnostics(folder):
    with (folder / "diagnostics.csv").open() as stream:
        return [{key: float(value) for key, value in row.items()} for row in csv.DictReader(stream)]


@pytest.mark.parametrize("optimizer", ["snvrg", "snvrg_adam", "storm"])
def test_diagnosing_changes_neither_the_trajectory_nor_the_cost(tmp_path, optimizer):
    run = (
        f"optimizer={optimizer}",
        "model=resnet",
        "model.width=1",
        "dataset.train_size=64",
        "optimizer.batch_size=32",
        "passes=2",
        "log_every=2",
    )
    plain, diagnosed = (
        train(tmp_path / "plain", *run),
        train(tmp_path / "on", *run, "diagnose=true"),
    )
    assert all(
        plain[key] == diagnosed[key] for key in ("weights_sha256", "grad_evals", "step", "lr")
    )
    assert diagnostics(tmp_path / "on")


def test_the_errors_are_those_of_algorithm_6_and_of_a_minibatch(tmp_path):
    run = (
        "dataset=least_squares",
        "optimizer.batch_sizes=[90,30,10]",
        "optimizer.lr=0.1",
        "epochs=0",
    )
    train(tmp_path, *run, "diagnose=true")
    data = settings_of(*run).dataset.load(None, 0).train
    a, b = np.c_[data.inputs, np.ones(2000)], data.targets
    start = np.concatenate(
        [value.flatten() for value in checkpoint_of(tmp_path)["state_dict"].values()]
    )
    errors = []

    def gradient(x, batch=slice(None)):
        return a[batch].T @ (a[batch] @ x - b[batch]) / len(b[batch])

    def update(x, v):
        errors.append(np.sum((v - gradient(x)) ** 2))
        return x - 0.1 * v

    sampler = NestedBatchSampler(2000, NestedSchedule((90, 30, 10), (3, 3)))
    algorithm_6(gradient, start, update, (90, 30, 10), (3, 3), map(sampler.batch, range(9)), 2000)
    found = diagnostics(tmp_path)
    assert [row["estimator_error"] for row in found] == pytest.approx(errors)
    assert found[0]["minibatch_size"] == round((90 + 2 * 60 + 6 * 20) / 9)
    variance = (a * (a @ start - b)[:, None]).var(0).sum()
    assert found[0]["minibatch_error"] == pytest.approx(variance / 37, rel=0.5)
    assert rows(tmp_path)[0]["grad_norm"] == pytest.approx(np.linalg.norm(gradient(start)))


def test_logistic_regression_minimises_the_penalised_objective(tmp_path):
    run = (
        "model=logistic",
        "optimizer=svrg",
        "optimizer.lr=0.1",
        "trainer.precision=64",
        "decay=none",
    )
    summary = train(tmp_path, *run, "stop_at.grad_norm=1e-5")
    data = settings_of(*run).dataset.load(None, 0).train
    pixels = torch.tensor((data.inputs - data.inputs.mean()) / data.inputs.std()).flatten(1)
    weight, bias = (
        value.requires_grad_() for value in checkpoint_of(tmp_path)["state_dict"].values()
    )
    w = torch.cat([weight.flatten(), bias])
    objective = (
        cross_entropy(pixels @ weight.T + bias, torch.tensor(data.targets))
        + 0.1 * (w**2 / (1 + w**2)).sum()
    )
    assert summary["train_loss"] == pytest.approx(objective.item())
    assert torch.autograd.grad(objective, weight)[0].norm() <= summary["grad_norm"] <= 1e-5


def test_a_scheduled_coefficient_follows_the_budget(tmp_path):
    run = ("optimizer=snvrg_adam", "optimizer.coefficient=0.8", "optimizer.final_coefficient=0.2")
    train(tmp_path, *run, "epochs=1", "trainer.max_steps=49")  # an epoch has 96 steps
    assert checkpoint_of(tmp_path)["optimizer_state"]["progress"]["coefficient"] == pytest.approx(
        0.5
    )
