"""LIBSVM problems: sparse batches, and each objective's minimum against another library's."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import least_squares, minimize
from scipy.special import expit
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss

import snvrg
from snvrg.data import table
from snvrg.data.libsvm import Libsvm
from snvrg.errors import UserError
from snvrg.optim.sparse import SparseRows
from snvrg.solvers.minimum import Minimum

from helpers import resume, rows, train, weights_of

RANDOM = np.random.default_rng(0)
X = (RANDOM.normal(size=(300, 40)) * (RANDOM.random((300, 40)) < 0.1)).round(3)
X[5] = 0
VALUES = X @ RANDOM.normal(size=40) / 3 + 0.3 * RANDOM.standard_t(3, 300)
SIGNS, CLASSES = np.sign(VALUES), np.digitize(VALUES, [-0.3, 0.3])
DECAY = 0.02
DESCENT = ("optimizer=gd", "trainer.precision=64", "passes=150", "log_every=150")


def file_of(tmp_path, labels, dataset="libsvm"):
    dump_svmlight_file(X, labels, str(tmp_path / "data"), zero_based=False)
    return f"dataset={dataset}", f"dataset.path={tmp_path / 'data'}"


def solved(tmp_path, labels, *settings):
    decay = f"optimizer.weight_decay={DECAY}"
    return train(tmp_path / "run", *file_of(tmp_path, labels), *DESCENT, decay, *settings)


def penalty(*parts):
    return DECAY / 2 * sum(np.square(part).sum() for part in parts)


def test_the_file_stays_as_given(tmp_path):
    file_of(tmp_path, VALUES)
    data = Libsvm(path=tmp_path / "data").load(tmp_path, 0)
    assert (list(data.splits), data.classes) == (["train"], None)
    assert (data.train.inputs.toarray() == X).all()
    assert_allclose(data.train.targets, VALUES, rtol=1e-15)
    (tmp_path / "wide").write_text("1.0e+00 1:1 1355191:1\n-1.0e+00\n")
    wide = Libsvm(path=tmp_path / "wide").load(tmp_path, 0)
    assert (wide.train.inputs.shape, wide.class_names) == ((2, 1355191), ("-1", "1"))
    (tmp_path / "csv").write_text("1,2\n3,4\n")
    with pytest.raises(UserError, match="use dataset=table"):
        Libsvm(path=tmp_path / "csv").load(tmp_path, 0)


@pytest.mark.parametrize(("model", "labels"), [("binary", SIGNS), ("linear", CLASSES)])
def test_logistic_regression_is_scikit_learns(tmp_path, model, labels):
    summary = solved(tmp_path, labels, f"model={model}", "optimizer.lr=4")
    inputs = X if model == "binary" else np.c_[X, np.ones(300)]
    fit = LogisticRegression(C=1 / (300 * DECAY), fit_intercept=False, tol=1e-12).fit(
        inputs, labels
    )
    least = log_loss(labels, fit.predict_proba(inputs)) + penalty(fit.coef_)
    assert summary["minimum"] == pytest.approx(least, abs=1e-12)
    assert summary["train_loss"] == pytest.approx(least, abs=1e-10)
    first = rows(tmp_path / "run")[0]
    assert first["suboptimality"] == pytest.approx(first["train_loss"] - least)
    assert len(weights_of(tmp_path / "run")) == fit.coef_.size
    run = snvrg.load_run(tmp_path / "run")
    for samples in (tmp_path / "data", X, sparse.coo_matrix(X)):
        assert (run.predict(samples) == fit.predict(inputs)).all()


def test_squared_loss_is_ridge_regression_and_its_minimum_is_kept(tmp_path, monkeypatch):
    inputs = np.c_[X, np.ones(300)]
    fit = Ridge(300 * DECAY, fit_intercept=False).fit(inputs, VALUES)
    least = np.square(fit.predict(inputs) - VALUES).mean() / 2 + penalty(fit.coef_)
    summary = solved(tmp_path, VALUES, "optimizer.lr=1.5")
    assert [summary["minimum"], summary["train_loss"]] == pytest.approx([least] * 2, abs=1e-10)
    monkeypatch.setattr(Minimum, "solve", None)
    assert resume(tmp_path / "run", "passes=151")["minimum"] == summary["minimum"]


def test_huber_is_scipys(tmp_path):
    def residuals(w):
        return X @ w[:-1] + w[-1] - VALUES

    least = least_squares(residuals, np.zeros(41), loss="huber", f_scale=0.5, ftol=1e-15).cost / 300
    settings = ("loss=huber", "loss.delta=0.5", "optimizer.lr=1.9", "passes=400")
    summary = train(tmp_path / "run", *file_of(tmp_path, VALUES), *DESCENT, *settings)
    assert [summary["minimum"], summary["train_loss"]] == pytest.approx([least] * 2, abs=1e-9)


def tukey(w):
    ratio = np.minimum(1, ((X @ w[:-1] + w[-1] - VALUES) / 2) ** 2)
    return np.mean(4 / 6 * (1 - (1 - ratio) ** 3))


def sigmoid(w):
    return expit(-SIGNS * (X @ w)).mean()


def penalised(w):
    return np.logaddexp(0, -SIGNS * (X @ w)).mean() + 0.01 * (w**2 / (1 + w**2)).sum()


@pytest.mark.parametrize(
    ("objective", "labels", "settings"),
    [
        (tukey, VALUES, ["loss=tukey", "loss.c=2", "optimizer.lr=1.5"]),
        (sigmoid, SIGNS, ["model=binary", "loss=sigmoid", "optimizer.lr=20"]),
        (penalised, SIGNS, ["model=binary", "model.strength=0.01", "optimizer.lr=10"]),
    ],
)
def test_a_nonconvex_objective_ends_at_scipys_minimum(tmp_path, objective, labels, settings):
    summary = solved(tmp_path, labels, *settings)
    start = np.zeros(len(weights_of(tmp_path / "run")))
    least = minimize(lambda w: objective(w) + penalty(w), start, tol=1e-10).fun
    assert summary["train_loss"] == pytest.approx(least, abs=1e-9)
    assert "suboptimality" not in summary
    with pytest.raises(UserError, match="minimum=true needs a convex problem"):
        resume(tmp_path / "run", "minimum=true")


@pytest.mark.parametrize("model", ["linear", "mlp"])
def test_a_sparse_table_trains_as_the_dense_one(tmp_path, monkeypatch, model):
    run = (*file_of(tmp_path, CLASSES, "table"), f"model={model}", "optimizer.batch_size=64")
    run += ("passes=3", "optimizer.weight_decay=0.1", "check=true")
    dense = train(tmp_path / "dense", *run)
    monkeypatch.setattr(table.preparation, "DENSE_UP_TO", 0)
    minimum = train(tmp_path / "start", *run, "passes=0", "check=false")["minimum"]
    if model == "linear":  # the search for that makes a few rows dense, and training none
        monkeypatch.delattr(SparseRows, "dense")
    summary = train(tmp_path / "sparse", *run, "minimum=false") | {"minimum": minimum}
    assert "nonzeros" in summary["data"]
    assert torch.allclose(
        weights_of(tmp_path / "sparse"), weights_of(tmp_path / "dense"), atol=1e-5
    )
    for key in ("test_error", "minimum", "min_eigenvalue"):
        assert summary.get(key) == pytest.approx(dense.get(key), abs=1e-3)
    first, second = (snvrg.load_run(tmp_path / name).predict(X) for name in ("dense", "sparse"))
    assert (first == second).all()
