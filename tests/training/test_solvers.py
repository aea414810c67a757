"""optimizer=auto, lbfgs and saga in train.py."""

import shutil

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch
from sklearn.datasets import dump_svmlight_file, load_svmlight_file
from torch import nn

import snvrg
from snvrg.errors import UserError
from snvrg.models.logistic import BinaryLogistic
from snvrg.objectives.linear_samples import with_sample_gradients
from snvrg.objectives.objective import of_losses
from snvrg.objectives.per_sample.autograd import SampleBackend
from snvrg.optim.sampler import SweepSampler
from snvrg.solvers.auto import Auto
from snvrg.solvers.constants import AutoConstants
from snvrg.solvers.inner_loop import Estimator, InnerLoop
from snvrg.solvers.lbfgs import LBFGS
from snvrg.solvers.stopping import StoppingRule, Tolerances
from snvrg.training.build import build_parts
from snvrg.training.run import load_data

from helpers import ROOT, checkpoint_of, resume, rows, settings_of, train, weights_of
from user_parts import BatchesSeen

EXACT = ("trainer.precision=64", "optimizer.weight_decay=0.01", "passes=300", "log_every=300")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("solvers"), np.random.default_rng(0)
    inputs = random.normal(size=(300, 9)) * (random.random((300, 9)) < 0.4)
    values = inputs @ random.normal(size=9) + random.normal(size=300)
    for name, labels in (("two", values > 0), ("three", values.round() % 3), ("values", values)):
        dump_svmlight_file(inputs, labels, str(folder / name))
    return folder


@pytest.mark.parametrize(
    "optimizer", ["auto", "lbfgs", "lbfgs optimizer.precondition=true", "saga"]
)
@pytest.mark.parametrize(
    ("labels", "settings"),
    [
        ("two", "dataset=libsvm model=binary model.strength=0.02"),
        ("three", "dataset=libsvm"),
        ("values", "dataset=table model=linear loss=huber"),
    ],
)
def test_it_stops_where_autograd_finds_no_gradient(tmp_path, files, optimizer, labels, settings):
    run = (*f"optimizer={optimizer} {settings}".split(), f"dataset.path={files / labels}")
    summary = train(tmp_path, *run, *EXACT, "diagnose=gradient")
    assert (summary["status"], summary["stop_reason"]) == ("converged", "converged")
    assert summary["grad_norm"] <= 1e-6
    assert summary.get("suboptimality", 0) < 1e-9


@pytest.mark.parametrize("optimizer", ["auto", "lbfgs", "saga"])
def test_the_default_test_follows_the_targets_units(tmp_path, optimizer):
    inputs = np.random.default_rng(0).normal(size=(200, 5))
    values = inputs @ np.arange(1, 6) * 1e-8
    dump_svmlight_file(inputs, values, str(tmp_path / "small"))
    run = ("dataset=libsvm", f"dataset.path={tmp_path / 'small'}", f"optimizer={optimizer}")
    summary = train(tmp_path / "run", *run, "minimum=false", "passes=200", "log_every=200")
    assert summary["stop_reason"] in ("converged", "stalled")
    assert 1 - 2 * summary["train_loss"] / values.var() > 0.999999


@pytest.mark.parametrize("optimizer", ["auto", "lbfgs"])
def test_separable_classes_have_no_minimum(tmp_path, optimizer):
    inputs = np.random.default_rng(0).normal(size=(200, 20))
    dump_svmlight_file(inputs, inputs[:, 0] > 0, str(tmp_path / "apart"))
    run = ("dataset=libsvm", f"dataset.path={tmp_path / 'apart'}", f"optimizer={optimizer}")
    summary = train(tmp_path / "run", *run, "passes=100", "log_every=100")
    assert (summary["status"], summary["stop_reason"]) == ("finished", "no_minimum")
    assert "need an optimizer.weight_decay" in summary["stop_message"]


@pytest.mark.parametrize(
    ("labels", "settings"),
    [
        ("two", "model=binary model.bias=true loss=sigmoid"),
        ("two", "model=binary model.strength=0.1"),
        ("three", "model=logistic"),
        ("three", "loss=squared"),
        ("values", "loss=tukey"),
    ],
)
def test_the_closed_form_is_autograds(files, labels, settings):
    given = settings_of(
        "dataset=libsvm",
        f"dataset.path={files / labels}",
        *settings.split(),
        EXACT[0],
        "minimum=false",
    )
    parts = build_parts(given, given.dataset.load(given.data_dir, 0), 2)
    both = [with_sample_gradients(parts.objective(), parts, fast=f).per_sample for f in (1, 0)]
    x, weights = torch.randn_like(both[0].layout.read()), torch.rand(50, dtype=torch.float64)
    found = []
    for samples in both:
        plain = samples.evaluate(x, np.arange(50), curvature=True)
        weighted, inputs = samples.evaluate(x, np.arange(50), weights), plain.calls[0].inputs
        gradient = samples.layout.gradient(weighted.calls, weighted.rest)
        exact = plain.losses, gradient, inputs.largest(), inputs.rows(torch.tensor([3, 7]))
        found.append([exact, (plain.curvatures, plain.rest_curvature)])
    assert [type(each).__name__ for each in both] == ["LinearBackend", "SampleBackend"]
    torch.testing.assert_close(found[0][0], found[1][0], rtol=0, atol=1e-12)
    torch.testing.assert_close(found[0][1], found[1][1], rtol=0, atol=1e-4)


@pytest.mark.parametrize("classes", [2, 10, 1000])
def test_the_curvature_of_an_undecided_softmax_is_its_hessians_trace(classes):
    layer, labels = torch.nn.Linear(1, classes).double(), torch.arange(20) % classes

    def losses(i):
        scores = layer(torch.ones(len(i), 1).double())
        return torch.nn.functional.cross_entropy(scores, labels[i], reduction="none")

    samples = SampleBackend(layer, losses)
    found = samples.evaluate(samples.layout.zeros(), np.arange(20), curvature=True).curvatures
    # The trace is 1 − 1/K. Signs that alternate see a variance of 1, or nearly.
    assert ((1 - 1 / classes) * 0.9 <= found).all() and (found <= 1 + 1e-12).all()


def test_saga_is_the_papers(tmp_path, files):
    run = ("dataset=libsvm", f"dataset.path={files / 'two'}", "model=binary", "optimizer=saga")
    train(tmp_path, *run, *EXACT, "optimizer.lr=0.05", "passes=2")
    inputs, labels = load_svmlight_file(str(files / "two"))
    inputs, x, table = inputs.toarray(), np.zeros(9), np.zeros((300, 9))
    for i in np.concatenate([SweepSampler(300, 2048, 0).batch(epoch) for epoch in range(2)]):
        gradient = (1 / (1 + np.exp(-inputs[i] @ x)) - labels[i]) * inputs[i]
        x = x - 0.05 * (gradient - table[i] + table.mean(0) + 0.01 * x)
        table[i] = gradient
    assert np.allclose(weights_of(tmp_path), x, rtol=0, atol=1e-6)


def logistic(size=400):
    inputs = torch.randn(size, 8, dtype=torch.float64) * torch.logspace(-1, 1, 8)
    signs, model = torch.randn(size).add(inputs.sum(1) / 5).sign(), nn.Linear(8, 1, False).double()

    def losses(i):
        return (
            nn.functional.softplus(-signs[i] * model(inputs[i])[:, 0])
            + model.weight.cos().sum() / 99
        )

    return model, losses, of_losses(model, losses, size)


def test_lbfgs_needs_as_few_passes_as_scipys():
    model, losses, objective = logistic()
    start, norms = model.weight.detach().numpy()[0].copy(), []
    solver = LBFGS(objective, 0.0, StoppingRule(Tolerances(gradient=1e-6)))
    while not solver.status:
        solver.step()

    def evaluate(x):
        model.weight.data = torch.tensor(x)[None]
        (gradient,) = torch.autograd.grad(loss := losses(slice(None)).mean(), model.weight)
        norms.append(gradient.norm())
        return loss.item(), gradient[0].numpy()

    options = {"ftol": 0, "gtol": 1e-8, "maxcor": 20}
    theirs = scipy.optimize.minimize(evaluate, start, jac=True, method="L-BFGS-B", options=options)
    assert solver.best.loss == pytest.approx(theirs.fun, abs=1e-9)
    assert solver.passes <= 1.1 * (np.argmax(np.array(norms) <= 1e-6) + 1)


@pytest.mark.parametrize("levels", [1, 2, 3])
def test_autos_estimate_is_snvrgs_on_weighted_batches(monkeypatch, levels):
    """SNVRG is taken through the same points and batches, with a step size of zero."""
    model, losses, objective = logistic(2000)
    solver, batches, ours, theirs = (
        Auto(objective, constants=AutoConstants(levels=levels)),
        [],
        [],
        [],
    )
    draw = Estimator.draw
    monkeypatch.setattr(Estimator, "draw", lambda *a: batches.append(draw(*a)) or batches[-1])
    solver.observer = lambda v: ours.append(
        (model.weight.detach().clone(), v[model.weight].clone())
    )
    solver.step()
    while solver.attempt.loop:
        solver.step()
    paper = snvrg.SNVRG(model, 0.0, solver.schedule, check_batches=False)
    paper.observer = lambda v: theirs.append(v[model.weight].clone())
    everything = np.arange(2000), np.full(2000, 1 / 2000)
    for (x, _), (places, weights) in zip(ours, [everything, *batches], strict=True):
        model.weight.data.copy_(x)
        indices, weights = solver._order[places], torch.tensor(weights)
        # The penalty belongs to no sample, so its weight is 1.
        paper.step(
            lambda i=indices, w=weights: (
                losses(i) @ w + (1 - w.sum()) * model.weight.cos().sum() / 99 * (levels == 1)
            ).backward()
        )
    tolerance = 1e-12 if levels == 1 else 2e-3
    assert all(torch.allclose(a, b, 0, tolerance) for (_, a), b in zip(ours, theirs, strict=True))


def test_weighted_batches_are_unbiased():
    solver = Auto(logistic(100)[2])
    solver.step()
    estimator, random, total = solver._of_snapshot()[0], np.random.default_rng(0), np.zeros(100)
    for _ in range(6000):
        np.add.at(total, *estimator.draw(50, random))
    assert total / 6000 == pytest.approx(0.01, rel=0.25)


def test_the_estimates_error_falls_below_a_minibatchs(tmp_path):
    run = ("optimizer=auto", "model=linear", "optimizer.weight_decay=0.01", "diagnose=true")
    train(tmp_path, *run, "passes=8", "log_every=8")
    last = pd.read_csv(tmp_path / "diagnostics.csv").iloc[-1]
    assert last.estimator_error < last.minibatch_error / 20


def test_a_budget_that_ends_above_the_start_falls_back(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "snvrg.training.methods.solvers.AutoConstants", lambda **_: AutoConstants(step=1e4)
    )
    summary = train(tmp_path, "optimizer=auto", "model=linear", "trainer.max_steps=1")
    first = rows(tmp_path)[0]["train_loss"]
    assert (summary["fell_back"], summary["train_loss"]) == (True, first)
    assert weights_of(tmp_path).abs().max() > 10  # the checkpoint goes on from the iterate
    assert snvrg.load_run(tmp_path).model[1].weight.abs().max() <= 1 / 8  # as it was drawn


def test_a_budget_that_ends_above_a_snapshot_falls_back_to_it(tmp_path, monkeypatch):
    move = InnerLoop.move
    monkeypatch.setattr(InnerLoop, "move", lambda *a: move(*a) * (1.5 if a[0].position == 1 else 1))
    run = ("optimizer=auto", "model=linear", "optimizer.weight_decay=0.1")
    summary = train(tmp_path, *run, "trainer.max_steps=33")
    best = checkpoint_of(tmp_path)["optimizer_state"]["solver"]["best"]["fields"]["loss"]
    assert (summary["fell_back"], summary["train_loss"]) == (True, pytest.approx(best))


def test_a_users_lazy_data_and_mean_loss(tmp_path):
    run = ("dataset=points", "dataset.form=value", "loss=quantile", "optimizer=auto", "passes=8")
    assert train(tmp_path, *run)["train_loss"] < rows(tmp_path)[0]["train_loss"] / 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("optimizer=saga", "needs model=linear"),
        ("optimizer=auto augment.flip=true", "Do without augment"),
        ("optimizer=lbfgs trainer.gradient_clip_val=1", "Do without trainer.gradient_clip_val"),
        ("optimizer=auto optimizer.lr=0.1", "optimizer.lr"),
        (
            "optimizer=auto dataset=matrix_sensing dataset.stream=true grad_evals=9",
            "a stream lacks",
        ),
    ],
)
def test_what_it_cannot_do_is_refused_before_anything_is_written(tmp_path, settings, message):
    with pytest.raises(UserError, match=message):
        train(tmp_path / "run", *settings.split())
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("optimizer", ["auto", "lbfgs"])
def test_it_has_no_step_size_and_is_given_no_batch(tmp_path, optimizer):
    BatchesSeen.seen.clear()
    watched = "trainer.callbacks=[{_target_:user_parts.BatchesSeen}]"
    summary = train(tmp_path, *f"optimizer={optimizer}".split(), watched, "trainer.max_steps=3")
    assert [batch.tolist() for batch, _ in BatchesSeen.seen] == [[0], [1], [2]]
    assert (summary["lr"], "lr" in BatchesSeen.seen[0][1]) == (None, False)


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_a_run_and_minimize_are_the_same_solver_with_the_same_count(tmp_path, files, method):
    inputs, labels = load_svmlight_file(str(files / "two"))
    np.savez(files / "dense.npz", X=inputs.toarray(), y=labels.astype(int))
    data = ("dataset=table", f"dataset.path={files / 'dense.npz'}", "dataset.standardize=false")
    run = (*data, "dataset.test_fraction=0", "model=binary", "parallel=operators")
    summary = train(tmp_path, *run, *EXACT, f"optimizer={method}")
    model, samples = BinaryLogistic((9,), 2).double(), load_data(settings_of(*run)).train
    inputs, labels = torch.tensor(samples.inputs).double(), torch.tensor(samples.targets)

    def losses(i):
        return nn.functional.cross_entropy(model(inputs[i]), labels[i], reduction="none")

    result = snvrg.minimize(model, losses, 300, method=method, weight_decay=0.01)
    assert result.gradient_evaluations == summary["grad_evals"]
    assert torch.allclose(model[1].weight[0], weights_of(tmp_path), rtol=0, atol=1e-10)


def test_a_search_that_stalls_is_not_taken_for_the_minimum(tmp_path, files, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr("scipy.optimize.line_search", lambda *_, **__: None)
    with pytest.raises(UserError, match="did not find this problem's minimum"):
        train(tmp_path / "run", "dataset=libsvm", f"dataset.path={files / 'two'}", "minimum=true")


def test_a_cache_that_cannot_be_written_costs_only_time(tmp_path, files, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(files / "two"))  # a file, and no folder
    run = ("dataset=libsvm", f"dataset.path={files / 'values'}", "trainer.max_steps=1")
    assert train(tmp_path, *run)["minimum"] > 0


def test_a_half_finished_run_of_the_third_release_ends_as_it_did_there(tmp_path):
    stored = shutil.copytree(ROOT / "tests" / "fixtures" / "format_3_solver", tmp_path / "stored")
    summary = resume(stored)
    assert (summary["status"], summary["step"], summary["grad_evals"]) == ("converged", 129, 6048)
    assert summary["train_loss"] == pytest.approx(0.1448748559609667, rel=1e-12)
