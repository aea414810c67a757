"""`minimize` is right or says that it is not: likelihoods, units, precision and missing minima."""

import math
import warnings

import numpy as np
import pytest
import scipy.optimize
import torch
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from torch import nn
from torch.nn import functional

import snvrg

pytestmark = pytest.mark.filterwarnings("error::snvrg.ConvergenceWarning")
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def leaf(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def logistic(scores, labels):
    return functional.binary_cross_entropy_with_logits(scores.view(-1), labels, reduction="none")


@DTYPES
@pytest.mark.parametrize(("mean", "deviation"), [(0, 1), (50, 2), (5000, 30), (0.01, 1e-4)])
@pytest.mark.parametrize("form", ["logarithm", "raw", "log-normal", "layer"])
def test_a_normal_sample_gives_its_mean_and_deviation(form, mean, deviation, dtype):
    y = (mean + deviation * torch.randn(1000, dtype=torch.float64)).to(dtype)
    p, layer = leaf(0, form == "raw", dtype=dtype), nn.Linear(1, 2, bias=False, dtype=dtype)
    if form == "log-normal":
        y = y.abs() + 1

    def losses(i):
        if form == "raw":  # which raises at a negative σ
            return -torch.distributions.Normal(*p).log_prob(y[i])
        if form == "log-normal":
            return -torch.distributions.LogNormal(p[0], p[1].exp()).log_prob(y[i])
        centre, scale = layer(torch.ones(len(i), 1, dtype=dtype)).T if form == "layer" else p
        return ((y[i] - centre) / scale.exp()).square() / 2 + scale

    assert snvrg.minimize(layer if form == "layer" else [p], losses, 1000).success
    centre, scale = (layer.weight[:, 0] if form == "layer" else p).tolist()
    sample = y.double().log() if form == "log-normal" else y.double()
    spread = sample.std(correction=0).item()
    assert centre == pytest.approx(sample.mean().item(), abs=0.01 * spread)
    assert (scale if form == "raw" else math.exp(scale)) == pytest.approx(spread, rel=0.01)


@DTYPES
def test_poisson_regression_on_a_raw_column_from_any_of_torchs_starts(dtype):
    x = 500 * torch.rand(1000, 1, dtype=dtype)
    y = torch.poisson((1 + 0.002 * x[:, 0]).exp())
    theirs = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10).fit(
        x.double(), y.double()
    )
    for _ in range(8):
        model = nn.Linear(1, 1, dtype=dtype)

        def losses(i, model=model):
            return functional.poisson_nll_loss(model(x[i])[:, 0], y[i], reduction="none")

        assert snvrg.minimize(model, losses, 1000).success
        found = model.weight.item(), model.bias.item()
        assert found == pytest.approx((theirs.coef_[0], theirs.intercept_), rel=1e-3)


@pytest.mark.parametrize("way", ["layer", "tensors", "lbfgs"])
def test_the_default_test_does_not_depend_on_the_losss_units(way):
    x = torch.randn(500, 5, dtype=torch.float64)
    y, found = (torch.rand(500) < x.sum(1).sigmoid()).double(), []
    for unit in (1e-9, 1e-4, 1, 1e4):
        nn.init.zeros_((layer := nn.Linear(5, 1, bias=False).double()).weight)
        model, method = (
            [layer.weight] if way == "tensors" else layer,
            "lbfgs" if way == "lbfgs" else "auto",
        )
        result = snvrg.minimize(
            model, lambda i, u=unit, f=layer: u * logistic(f(x[i]), y[i]), 500, method=method
        )
        assert result.success and result.grad_norm <= 1e-6 * min(1, 10 * unit)
        found.append(layer.weight.detach())
    assert all(torch.allclose(each, found[-1], atol=1e-4) for each in found)


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_float32_is_solved_at_about_the_cost_of_float64(method):
    x = 30 * torch.randn(3000, 8, dtype=torch.float64)
    y, results = x.sum(1) + 100 * torch.randn(3000), []
    for dtype in (torch.float32, torch.float64):
        model, inputs, targets = nn.Linear(8, 1, dtype=dtype), x.to(dtype), y.to(dtype)

        def losses(i, model=model, inputs=inputs, targets=targets):
            return (model(inputs[i])[:, 0] - targets[i]).square()

        results.append(snvrg.minimize(model, losses, 3000, method=method))
    single, double = results
    assert (single.status, single.success, double.success) == ("stalled", True, True)
    assert single.loss == pytest.approx(double.loss, rel=1e-6)
    assert single.passes < 1.4 * double.passes


@pytest.mark.parametrize("way", ["layer", "tensors", "lbfgs"])
@pytest.mark.parametrize("wholly", [True, False])
@pytest.mark.parametrize("tolerance", [None, 1e-6])
def test_separable_classes_are_no_success(way, wholly, tolerance):
    x = torch.randn(400, 2, dtype=torch.float64)
    x[:, 1] = x[:, 1].sign() + x[:, 1] if wholly else x[:, 1] > 1
    y = (
        (x[:, 1] > 0).double()
        if wholly
        else torch.maximum(x[:, 1], (torch.rand(400) < 0.5).double())
    )
    layer = nn.Linear(2, 1).double()
    model, method = (
        list(layer.parameters()) if way == "tensors" else layer,
        "lbfgs" if way == "lbfgs" else "auto",
    )

    def fit(**more):
        return snvrg.minimize(
            model,
            lambda i: logistic(layer(x[i]), y[i]),
            400,
            method=method,
            tolerance=tolerance,
            **more,
        )

    with pytest.warns(snvrg.ConvergenceWarning, match="run off to infinity"):
        assert not fit().success
    assert fit(weight_decay=1e-3).success


@pytest.mark.parametrize("features", [2, 20])
def test_in_float32_a_success_on_partly_separable_classes_is_at_the_infimum(features):
    """The infimum is the other samples' least loss, since that of the separable ones vanishes."""
    warnings.simplefilter("ignore", snvrg.ConvergenceWarning)
    for seed in range(4):
        torch.manual_seed(seed)
        x, layer = torch.randn(400, features), nn.Linear(features, 1)
        x[:, 1] = x[:, 1] > 1
        y = torch.maximum(x[:, 1], (torch.rand(400) < x[:, 0].sigmoid()).float())
        result = snvrg.minimize(
            layer, lambda i, f=layer, x=x, y=y: logistic(f(x[i]), y[i]), 400, method="lbfgs"
        )
        assert result.success or result.status == "no_minimum"
        if result.success:
            others, labels = x[x[:, 1] == 0].double(), y[x[:, 1] == 0].double()
            best = LogisticRegression(C=np.inf, solver="newton-cg", tol=1e-12).fit(others, labels)
            infimum = logistic(torch.tensor(best.decision_function(others)), labels).sum()
            reached = logistic(layer.double()(x.double()), y.double()).sum()
            assert reached.item() == pytest.approx(infimum.item(), rel=1e-6)


def test_lbfgs_finds_one_separating_feature_among_many():
    x, layer = torch.randn(400, 20, dtype=torch.float64), nn.Linear(20, 1).double()
    x[:, 1] = x[:, 1] > 1
    y = torch.maximum(x[:, 1], (torch.rand(400) < 0.5).double())
    with pytest.warns(snvrg.ConvergenceWarning, match="run off to infinity"):
        snvrg.minimize(layer, lambda i: logistic(layer(x[i]), y[i]), 400, method="lbfgs")


@DTYPES
@pytest.mark.parametrize("tolerance", [None, 1e-3])
def test_dependent_features_have_a_valley_of_minima_and_no_endless_slope(dtype, tolerance):
    x, layer = torch.randn(600, 12, dtype=dtype), nn.Linear(12, 1, dtype=dtype)
    x[:, 5] = x[:, 4] + x[:, 0]
    y = (torch.rand(600) < x[:, 0].sigmoid()).to(dtype)
    result = snvrg.minimize(layer, lambda i: logistic(layer(x[i]), y[i]), 600, tolerance=tolerance)
    assert result.success


def test_a_start_on_a_plateau_is_no_success():
    x = torch.linspace(0, 1, 50, dtype=torch.float64)
    y, p = (-(((x - 0.5) / 0.1) ** 2)).exp(), leaf(1, 4)
    with pytest.warns(snvrg.ConvergenceWarning, match="plateau"):
        result = snvrg.minimize(
            [p], lambda i: (p[0] * (-(((x[i] - p[1]) / 0.1) ** 2)).exp() - y[i]) ** 2, 50
        )
    assert not result.success


def test_plain_tensors_on_raw_features_with_a_free_intercept_are_scikit_learns():
    x, y = (torch.tensor(each).double() for each in load_breast_cancer(return_X_y=True))
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(x, y)
    for way in ("tensors", "layer", "lbfgs"):
        layer = nn.Linear(30, 1).double()
        model = list(layer.parameters()) if way == "tensors" else layer
        decay = {layer.weight if way == "tensors" else "weight": 1 / len(y)}
        if way == "lbfgs":  # from the solution, as it is slow on such features
            layer.weight.data, layer.bias.data = map(
                torch.tensor, (theirs.coef_, theirs.intercept_)
            )
        result = snvrg.minimize(
            model,
            lambda i, f=layer: logistic(f(x[i]), y[i]),
            len(y),
            weight_decay=decay,
            method="lbfgs" if way == "lbfgs" else "auto",
        )
        assert result.success and result.passes < 40
        assert layer.weight.detach().numpy() == pytest.approx(theirs.coef_, abs=1e-3)
        assert layer.bias.item() == pytest.approx(theirs.intercept_[0], rel=1e-3)


def test_a_softmax_with_free_intercepts_is_scikit_learns():
    x, model = torch.randn(3000, 120, dtype=torch.float64) + 1, nn.Linear(120, 4).double()
    y = (x[:, :4] + torch.randn(3000, 4)).argmax(1)

    def losses(i):
        return functional.cross_entropy(model(x[i]), y[i], reduction="none")

    assert snvrg.minimize(model, losses, 3000, weight_decay={model.weight: 1 / 30}).success
    theirs = LogisticRegression(C=0.01, solver="newton-cg", tol=1e-10).fit(x, y)
    assert model(x).softmax(1).detach().numpy() == pytest.approx(theirs.predict_proba(x), abs=1e-4)


@pytest.mark.parametrize(
    ("curve", "x", "truth", "start"),
    [
        (lambda b, x: b[0] * (1 - (-b[1] * x).exp()), (70, 760), (239, 5.5e-4), (500, 1e-4)),
        (
            lambda b, x: b[0] / (1 + (b[1] - b[2] * x).exp()),
            (9, 79),
            (72, 2.6, 0.067),
            (100, 1, 0.1),
        ),
        (
            lambda b, x: b[0] * (b[1] / (x + b[2])).exp(),
            (50, 125),
            (5.6e-3, 6181, 345),
            (0.02, 4000, 250),
        ),
    ],
)
def test_a_badly_scaled_curve_ends_where_scipys_least_squares_does(curve, x, truth, start):
    x = torch.linspace(*x, 16, dtype=torch.float64)
    y, b = curve(truth, x) * (1 + 1e-3 * torch.randn(16)), leaf(*start)
    theirs = scipy.optimize.least_squares(
        lambda p: (curve(p.tolist(), x) - y).numpy(), truth, x_scale=truth, ftol=1e-15, xtol=1e-15
    )
    assert snvrg.minimize(
        [b], lambda i: (curve(b, x[i]) - y[i]).square(), 16, max_passes=1000
    ).success
    assert b.tolist() == pytest.approx(theirs.x, rel=1e-4)


def test_a_callers_autocast_changes_nothing():
    x, results = torch.randn(600, 6), []
    for enabled in (False, True):
        torch.manual_seed(1)
        model = nn.Sequential(nn.Linear(6, 5), nn.Tanh(), nn.Linear(5, 1))
        with torch.autocast("cpu", enabled=enabled), pytest.warns(match="Raise max_passes"):
            results.append(
                snvrg.minimize(
                    model,
                    lambda i, f=model: (f(x[i])[:, 0] - x[i, 0].sin()) ** 2,
                    600,
                    max_passes=8,
                )
            )
    assert results[0] == results[1]


@pytest.mark.parametrize("way", ["layer", "tensors", "lbfgs"])
def test_a_callback_sees_each_pass_and_can_stop_it(way, capsys):
    x, layer, seen = torch.randn(5000, 3).double(), nn.Linear(3, 1).double(), []
    y = (torch.rand(5000) < x.sum(1).sigmoid()).double()

    def losses(i):
        return logistic(layer(x[i]), y[i])

    def callback(record):
        seen.append(record)
        assert record.loss == pytest.approx(losses(slice(None)).mean().item())
        return len(seen) == 2

    model, method = (
        list(layer.parameters()) if way == "tensors" else layer,
        "lbfgs" if way == "lbfgs" else "auto",
    )
    result = snvrg.minimize(model, losses, 5000, method=method, callback=callback, progress=True)
    assert (result.status, result.success, len(seen)) == ("stopped", False, 2)
    assert result.loss == seen[-1].loss == pytest.approx(losses(slice(None)).mean().item())
    assert "of at most 100 passes, loss" in capsys.readouterr().err


@pytest.mark.parametrize("decay", [{"weights": 1}, {torch.ones(1): 1}, {"weight": -1}])
def test_a_weight_decay_for_no_parameter_is_refused(decay):
    with pytest.raises(ValueError, match="weight_decay"):
        snvrg.minimize(nn.Linear(1, 1), None, 9, weight_decay=decay)


def test_every_sample_is_counted_even_where_the_loss_raises():
    y, p, seen = 0.01 * torch.randn(200).double(), leaf(0, 1), []

    def losses(i):
        seen.append(len(i))
        return -torch.distributions.Normal(*p).log_prob(y[i])

    result = snvrg.minimize([p], losses, 200, method="lbfgs")
    assert result.gradient_evaluations == sum(seen) and p[1].item() == pytest.approx(
        np.std(y.numpy()), 1e-4
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(3))
def test_parameters_that_cancel_each_other_neither_drift_nor_count_as_a_failure(dtype, seed):
    """Only the differences of a softmax's scores matter."""
    random = torch.Generator().manual_seed(seed)
    labels = torch.randint(5, (300,), generator=random)
    scores = torch.zeros(5, dtype=dtype, requires_grad=True)
    result = snvrg.minimize(
        [scores], lambda i: -scores.log_softmax(0)[labels[i]], 300, tolerance=1e-12
    )
    assert result.success
    assert torch.allclose(scores.softmax(0), labels.bincount().to(dtype) / 300, atol=1e-5)
    assert scores.mean().abs() < 0.02


@pytest.mark.parametrize(("dtype", "mean"), [(torch.float32, 500), (torch.float64, 50)])
def test_a_gaussian_regression_with_too_many_parameters_for_newton(dtype, mean):
    torch.manual_seed(0)
    X = torch.randn(3000, 340, dtype=dtype)
    y = X @ torch.randn(340, dtype=dtype) / 5 + mean + 2 * torch.randn(3000, dtype=dtype)
    model = nn.Linear(340, 1).to(dtype)
    scales = nn.ParameterDict({"log": torch.zeros((), dtype=dtype)})

    def losses(i):
        scale = scales["log"].exp()
        return -torch.distributions.Normal(model(X[i])[:, 0], scale).log_prob(y[i])

    result = snvrg.minimize(nn.ModuleList([model, scales]), losses, 3000)
    ones = torch.cat([X, torch.ones(3000, 1)], 1).double()
    residuals = ones @ torch.linalg.lstsq(ones, y.double()[:, None]).solution[:, 0] - y
    assert result.success
    scale = scales["log"].exp().item()
    assert scale == pytest.approx(residuals.square().mean().sqrt().item(), rel=1e-3)
