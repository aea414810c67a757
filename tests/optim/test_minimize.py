"""`snvrg.minimize`, against scikit-learn, SciPy and closed forms."""

import math
from itertools import pairwise

import numpy as np
import pytest
import scipy.optimize
import torch
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn import functional

import snvrg

pytestmark = pytest.mark.filterwarnings("ignore::snvrg.ConvergenceWarning")


def regression(size, width, dtype=torch.float64, scales=1.0, offset=0.0):
    inputs = torch.randn(size, width, dtype=torch.float64)
    targets = inputs @ torch.randn(width, dtype=torch.float64) + 0.3 * torch.randn(size) + 1
    return ((inputs + offset) * scales).to(dtype), targets.to(dtype)


def squared(model, inputs, targets):
    return lambda i: (model(inputs[i]).view(-1) - targets[i]).square() / 2


def least_loss(inputs, targets):
    design = np.c_[inputs.double() / inputs.double().abs().amax(0), np.ones(len(inputs))]
    targets = targets.double().numpy()
    return np.mean((design @ np.linalg.lstsq(design, targets, rcond=None)[0] - targets) ** 2) / 2


def classes(size, width, count, dtype=torch.float64):
    inputs = torch.randn(size, width, dtype=dtype) @ torch.randn(width, width, dtype=dtype)
    scores = inputs @ torch.randn(width, count, dtype=dtype) / width
    return inputs, (scores + torch.randn_like(scores)).argmax(1)


def entropy(model, inputs, labels):
    return lambda i: functional.cross_entropy(model(inputs[i]), labels[i], reduction="none")


def truth(model, losses, size, decay=0.0):
    """The loss and the gradient's norm, by plain autograd."""
    parameters = [p for p in model.parameters() if p.requires_grad]
    loss = losses(torch.arange(size)).mean() + decay / 2 * sum(p.square().sum() for p in parameters)
    parts = torch.autograd.grad(loss, parameters, allow_unused=True)
    return loss.item(), torch.cat([g.flatten() for g in parts if g is not None]).norm().item()


def test_it_finds_scikit_learns_minimum_and_counts_every_sample():
    (inputs, labels), model, seen = classes(9000, 12, 4), nn.Linear(12, 4, False).double(), []
    losses = entropy(model, inputs, labels)
    result = snvrg.minimize(
        model,
        lambda i: seen.append(len(i)) or losses(i),
        size=9000,
        weight_decay=1e-3,
        tolerance=1e-9,
        chunk_size=1000,
    )
    theirs = LogisticRegression(C=1 / 9, fit_intercept=False, solver="newton-cg", tol=1e-12)
    assert np.allclose(model.weight.detach(), theirs.fit(inputs, labels).coef_, rtol=0, atol=2e-6)
    assert (result.status, result.gradient_evaluations) == ("converged", sum(seen))
    assert max(seen) <= 1000
    assert (result.loss, result.grad_norm) == pytest.approx(truth(model, losses, 9000, 1e-3), 1e-5)
    assert result.history[-1][1:] == (result.loss, result.grad_norm)
    assert result.passes < 25
    assert "forward" not in vars(model)


@pytest.mark.parametrize(
    ("scales", "offset"), [(torch.logspace(-4, 4, 9), 0), (1.0, 300), (1e-6, 0), (1e5, 0)]
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_badly_scaled_features(scales, offset, dtype):
    inputs, targets = regression(3000, 9, dtype, scales, offset)
    model = nn.Linear(9, 1, dtype=dtype)
    result = snvrg.minimize(model, squared(model, inputs, targets), 3000, tolerance=1e-9)
    assert result.loss == pytest.approx(least_loss(inputs, targets), rel=1e-4)


def test_plain_tensors_with_badly_scaled_features():
    inputs, targets = regression(2000, 5, scales=torch.logspace(-2, 2, 5))
    w, b = (torch.zeros(n, dtype=torch.float64, requires_grad=True) for n in (5, 1))
    result = snvrg.minimize([w, b], lambda i: (inputs[i] @ w + b - targets[i]) ** 2 / 2, 2000)
    assert result.status == "converged"
    assert result.loss == pytest.approx(least_loss(inputs, targets))


@pytest.mark.parametrize("factor", [1e2, 1e4])
@pytest.mark.parametrize("decay", [0, 1e-4])
def test_a_start_where_the_loss_is_straight(factor, decay):
    (inputs, labels), model = classes(5000, 6, 3), nn.Linear(6, 3).double()
    losses = entropy(model, inputs, labels)
    usual = snvrg.minimize(model, losses, 5000, weight_decay=decay)
    nn.init.normal_(model.weight, std=factor)
    result = snvrg.minimize(model, losses, 5000, weight_decay=decay)
    assert (result.status, result.loss) == ("converged", pytest.approx(usual.loss))


@pytest.mark.parametrize("size", [1, 2, 5, 20, 100])
def test_tiny_samples(size):
    (inputs, targets), model = regression(size, 3), nn.Linear(3, 1, False).double()
    result = snvrg.minimize(model, squared(model, inputs, targets), size, weight_decay=0.1)
    ridge = torch.linalg.solve(
        inputs.T @ inputs / size + 0.1 * torch.eye(3), targets @ inputs / size
    )
    assert result.status == "converged"
    assert torch.allclose(model.weight[0], ridge, atol=1e-5)


def test_float32_says_when_it_can_do_no_better():
    (inputs, labels), model = classes(3000, 5, 3, torch.float32), nn.Linear(5, 3)
    losses = entropy(model, inputs, labels)
    assert snvrg.minimize(model, losses, 3000).status == "converged"
    result = snvrg.minimize(model, losses, 3000, tolerance=1e-12)
    assert (result.status, "float64" in result.message) == ("stalled", True)
    assert result.grad_norm < 1e-6


@pytest.mark.parametrize("row", [0, 7777])
def test_a_nan_in_the_data_leaves_the_weights(row):
    (inputs, targets), model = regression(9000, 3), nn.Linear(3, 1).double()
    inputs[row, 1], before = math.nan, model.weight.clone()
    assert snvrg.minimize(model, squared(model, inputs, targets), 9000).status == "non_finite"
    assert torch.equal(model.weight, before)


def test_a_loss_that_overflows_on_the_way():
    inputs, model = torch.randn(3000, 4, dtype=torch.float64), nn.Linear(4, 1).double()
    counts = torch.poisson((inputs.sum(1) / 2 + 5).exp())
    nn.init.constant_(model.bias, -8)

    def poisson(i):
        return (z := model(inputs[i])[:, 0]).exp() - counts[i] * z

    assert snvrg.minimize(model, poisson, 3000).status == "converged"
    assert torch.allclose(model.weight, torch.tensor(0.5).double(), atol=0.01)


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
@pytest.mark.parametrize("passes", [1, 2, 3.3, 4.5, 6])
def test_it_keeps_the_budget_and_never_ends_above_its_start(passes, method):
    inputs, targets = regression(9000, 3)
    targets[17] = 1e6  # the first snapshots miss it, and lead away from the minimum
    model = nn.Linear(3, 1).double()
    losses = squared(model, inputs, targets)
    snvrg.minimize(model, losses, 9000, tolerance=1e-2)
    start = truth(model, losses, 9000)[0]
    result = snvrg.minimize(model, losses, 9000, method=method, tolerance=0, max_passes=passes)
    assert result.status == "budget"
    assert result.gradient_evaluations <= 9000 * passes + 12
    assert result.loss == pytest.approx(truth(model, losses, 9000)[0], rel=1e-12)
    assert result.loss <= start * (1 + 1e-14)


def test_it_leaves_a_local_minimum_above_its_start():
    """One rare sample makes the start the lower well, while all others pull to the other."""
    x, rare = torch.zeros(1, dtype=torch.float64, requires_grad=True), torch.zeros(9000)
    rare[4321] = 9000 * 20

    def losses(i):
        return (x - 3) ** 2 - rare[i] * torch.exp(-50 * x**2)

    result = snvrg.minimize([x], losses, 9000)
    assert result.status == "converged"
    assert x.item() == pytest.approx(6 / 2002, rel=1e-2)


def test_an_error_leaves_a_safe_point():
    (inputs, targets), model, calls = regression(9000, 3), nn.Linear(3, 1).double(), iter(range(9))
    before, losses = model.weight.clone(), squared(model, inputs, targets)
    with pytest.raises(StopIteration):
        snvrg.minimize(model, lambda i: losses(i) + 0 * next(calls), 9000)
    assert torch.equal(model.weight, before)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.strided])
@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_wide_inputs(layout):
    inputs = torch.randn(60, 2200, dtype=torch.float64) * (torch.rand(60, 2200) < 0.02)
    targets, model = torch.randn(60, dtype=torch.float64), nn.Linear(2200, 1, False).double()

    def losses(i):
        rows = inputs[i] if layout == torch.strided else inputs[i].to_sparse(layout=layout)
        return (model(rows)[:, 0] - targets[i]).square() / 2

    result = snvrg.minimize(model, losses, 60, weight_decay=0.1, tolerance=1e-8)
    dual = torch.linalg.solve(inputs @ inputs.T + 6 * torch.eye(60), targets)
    assert result.status == "converged"
    assert torch.allclose(model.weight[0], dual @ inputs, atol=1e-6)


def test_a_nonconvex_loss_and_penalty_end_where_scipy_does():
    (inputs, targets), model = regression(3000, 4), nn.Linear(4, 1, False).double()
    targets[::10] += 20

    def of(outputs, i, w):
        return (outputs - targets[i]).square().log1p() + 0.05 * (w**2 / (1 + w**2)).sum()

    start = model.weight.detach()[0].numpy().copy()
    result = snvrg.minimize(model, lambda i: of(model(inputs[i])[:, 0], i, model.weight), 3000)

    def whole(w):
        return of(inputs @ torch.from_numpy(w), slice(None), torch.from_numpy(w)).mean().item()

    assert result.status == "converged"
    assert result.loss == pytest.approx(scipy.optimize.minimize(whole, start).fun, abs=1e-9)


MASK = torch.tensor([1.0, 1, 0, 0])


class Unusual(nn.Module):
    """Each way of using a linear layer that could hide a part of the gradient."""

    def __init__(self, way):
        super().__init__()
        self.way, self.first, self.last = way, nn.Linear(4, 4), nn.Linear(4, 1)
        self.norm, self.unused = nn.BatchNorm1d(4), nn.Linear(2, 2)
        self.scale, self.conv = nn.Parameter(torch.ones(())), nn.Conv1d(1, 1, 1)
        if way == "frozen":
            self.first.requires_grad_(False)

    def forward(self, x):
        if self.way == "twice":
            return self.last(x) + self.last(x.square()) * self.scale
        if self.way == "tied":
            return self.last(x) + (x.sin() @ self.last.weight.T)
        if self.way == "sequence":
            return self.last(torch.stack([x, x.flip(1)], 1)).mean(1)
        if self.way == "reordered":
            return self.last(x.flip(0)).flip(0)
        if self.way == "derivative":
            (slope,) = torch.autograd.grad(
                y := self.last(x).sum(), self.last.weight, create_graph=True
            )
            return self.last(x) + 0 * (y + slope.sum())
        if self.way == "swapped":
            return torch.func.functional_call(self.last, {"weight": self.last.weight * MASK}, x)
        if self.way == "routed":
            rare = x[:, 0] > 1.8
            outputs = x.new_zeros(len(x), 1).index_put((~rare,), self.last(x[~rare]))
            return outputs.index_put((rare,), self.first(x[rare])[:, :1])
        if self.way == "in place":
            return self.last(self.first(x).tanh_())
        if self.way == "convolution":
            return self.last(self.conv(x[:, None])[:, 0])
        return self.last(functional.dropout(self.norm(self.first(x)), 0.5, self.training))


@pytest.mark.parametrize(
    "way",
    [
        "twice",
        "tied",
        "sequence",
        "reordered",
        "derivative",
        "swapped",
        "routed",
        "in place",
        "convolution",
        "frozen",
    ],
)
def test_any_model_reaches_a_stationary_point(way):
    (inputs, targets), model = regression(400, 4), Unusual(way).double()
    losses = squared(model, inputs, targets)
    result = snvrg.minimize(model, losses, 400, weight_decay=0.03, tolerance=1e-4, max_passes=400)
    assert (result.status, model.training, model.norm.num_batches_tracked) == ("converged", True, 0)
    found = truth(model.eval(), losses, 400, 0.03)
    assert (result.loss, result.grad_norm) == pytest.approx(found, rel=1e-6)


def test_a_close_fit_in_float32_is_not_taken_for_randomness():
    inputs, model = torch.randn(300, 50), nn.Linear(50, 1)
    losses = squared(model, inputs, inputs.sum(1) + 1e-3 * torch.randn(300))
    assert all(snvrg.minimize(model, losses, 300).loss < 1e-6 for _ in range(2))


def test_autocast_and_a_small_chunk_size():
    (inputs, targets), sizes = regression(3000, 4, torch.float32), []
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 1))

    @torch.autocast("cpu")
    def losses(i):
        sizes.append(len(i))
        return (model(inputs[i])[:, 0].float() - targets[i]).square() / 2

    result = snvrg.minimize(model, losses, 3000, max_passes=30, chunk_size=64)
    assert (result.loss, max(sizes)) == (pytest.approx(least_loss(inputs, targets), rel=0.05), 64)


def test_losses_that_write_to_the_weights_are_refused():
    (inputs, targets), model = regression(300, 3), nn.Linear(3, 1).double()

    def losses(i):
        model.bias.data.clamp_(max=0.7)  # which does nothing at the start
        return squared(model, inputs, targets)(i)

    with pytest.raises(ValueError, match="changes the parameters"):
        snvrg.minimize(model, losses, 300)


def test_a_kink_ends_near_the_minimum_without_claiming_convergence():
    values, x = torch.randn(501, dtype=torch.float64), torch.tensor([9.0], requires_grad=True)
    result = snvrg.minimize([x], lambda i: (x - values[i]).abs(), 501)
    assert result.status in ("stalled", "budget")
    assert result.loss == pytest.approx((values - values.median()).abs().mean().item(), abs=1e-4)


@pytest.mark.parametrize(
    ("losses", "settings", "message"),
    [
        (lambda y: y.mean(), {}, "one loss for each of its 6 indices, not \\(\\)"),
        (lambda y: y - y[:, 0], {}, "not \\(6, 6\\)"),
        (lambda y: y.detach(), {}, "do not depend on the model's parameters"),
        (lambda y: y * torch.rand_like(y), {}, "changes from call to call"),
        (lambda y: y - y.mean(), {}, "with the other samples of its batch"),
        (lambda y: y, {"size": 0}, "size must be"),
        (lambda y: y, {"max_passes": 0}, "max_passes must be"),
        (lambda y: y, {"weight_decay": -1}, "weight_decay must be"),
        (lambda y: y, {"model": nn.Linear(3, 1).half()}, "all float32 or all float64"),
        (lambda y: y, {"model": nn.Tanh()}, "no parameter"),
    ],
)
def test_bad_input_is_named(losses, settings, message):
    inputs, model = torch.randn(50, 3), nn.Linear(3, 1)
    arguments = {"model": model, "size": 50, **settings}
    with pytest.raises(ValueError, match=message):
        snvrg.minimize(losses=lambda i: losses(model(inputs[i])), **arguments)


def test_lbfgs_finds_the_least_squares_and_counts_every_sample():
    (inputs, targets), model, seen = regression(3000, 5), nn.Linear(5, 1).double(), []
    losses = squared(model, inputs, targets)
    result = snvrg.minimize(model, lambda i: seen.append(len(i)) or losses(i), 3000, method="lbfgs")
    assert (result.status, result.gradient_evaluations) == ("converged", sum(seen))
    assert result.loss == pytest.approx(least_loss(inputs, targets), rel=1e-10)
    assert result.history[-1] == (result.passes, result.loss, result.grad_norm)
    assert all(a.loss > b.loss for a, b in pairwise(result.history))


@pytest.mark.parametrize("calls", [0, 3, 6])
def test_an_error_in_lbfgs_leaves_the_start_or_a_lower_point(calls):
    (inputs, targets), model, left = regression(99, 3), nn.Linear(3, 1).double(), [0] * calls
    losses = squared(model, inputs, targets)
    start = truth(model, losses, 99)[0]
    with pytest.raises(IndexError):
        snvrg.minimize(model, lambda i: losses(i) + left.pop(), 99, method="lbfgs")
    assert np.sign(start - truth(model, losses, 99)[0]) == (calls > 3)


def test_a_loss_that_raises_stop_iteration_does_not_shorten_a_pass():
    (inputs, targets), model, calls = regression(99, 3), nn.Linear(3, 1).double(), iter(range(3))
    losses = squared(model, inputs, targets)
    with pytest.raises(RuntimeError, match="StopIteration"):
        snvrg.minimize(
            model, lambda i: losses(i) + 0 * next(calls), 99, max_passes=1, chunk_size=50
        )


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match=r"method must be .* not 'newton'"):
        snvrg.minimize(nn.Linear(1, 1), None, 9, method="newton")


def rosenbrock(x):
    return torch.cat([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def powell(x):
    a, b, c, d = x.view(-1, 4).T
    return torch.cat([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


@pytest.mark.parametrize("size", [4, 324, 1000])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("residuals", "start", "solution"), [(rosenbrock, [-1.2, 1], 1), (powell, [3, -1, 0, 1], 0)]
)
def test_extended_functions_are_solved_at_any_size(residuals, start, solution, dtype, size):
    x = torch.tensor(start * (size // len(start)), dtype=dtype, requires_grad=True)
    result = snvrg.minimize([x], lambda i: residuals(x)[i].square(), size)
    assert result.success
    assert (x - solution).abs().max() < 1e-3


def test_it_works_under_inference_mode():
    line = nn.Linear(1, 1)
    with torch.inference_mode():
        x = torch.linspace(0, 1, 50)[:, None]
        snvrg.minimize(line, lambda i: (line(x[i]) - 3 * x[i]).square(), 50)
    assert line.weight.item() == pytest.approx(3, abs=1e-4)
