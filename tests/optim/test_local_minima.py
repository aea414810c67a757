import numpy as np
import pytest
import torch
from torch import nn

from snvrg import Neon2, NestedSchedule, Objective, Oja, SNVRGNeon, check_stationarity
from snvrg.errors import UserError
from snvrg.models.transformer import Transformer
from snvrg.optim.vectors import entries, flatten, unflatten

from curvature_rates import is_right, quadratic


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("search", [Neon2, Oja])
def test_searches_find_a_saddles_direction_and_nothing_at_a_minimum(search, dtype):
    assert sum(is_right(search, seed, True, dtype) for seed in range(10)) >= 9
    assert all(is_right(search, seed, False, dtype) for seed in range(3))


@pytest.mark.parametrize("search", [Neon2, Oja])
def test_a_search_costs_two_a_sample_and_leaves_the_point(search):
    objective, _ = quadratic(0, 0.0, torch.float64)
    before = objective.parameters[0].clone()
    assert search(0.1, 0.5, batch_size=7, attempts=3, steps=5).find(objective) is None
    assert objective.gradient_evaluations == 2 * 7 * 3 * 5
    assert torch.equal(objective.parameters[0], before)


def test_neon2_needs_no_second_derivative():
    class FirstOrderOnly(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.x = x.detach().numpy().copy()
            return -x.square().sum()

        @staticmethod
        def backward(ctx, slope):
            return torch.tensor(-2 * ctx.x)

    x = torch.zeros(3, requires_grad=True)
    found = Neon2(1.0, 0.25, 1).find(Objective([x], lambda _: FirstOrderOnly.apply(x), 1))
    assert found.curvature == pytest.approx(-2, rel=1e-3)


class Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return -x.square()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, slope):
        return -2 * slope * ctx.saved_tensors[0]


@pytest.mark.parametrize(
    "of", [Once.apply, lambda x: nn.functional.embedding_bag(torch.tensor([[0, 1]]), x).square()]
)
def test_oja_without_a_second_derivative_points_to_neon2(of):
    x = torch.ones(3, 2, requires_grad=True)
    with pytest.raises(UserError, match="search=neon2"):
        Oja(1.0, 0.25, 1).find(Objective([x], lambda _: of(x).sum(), 1))


def test_neon2_raises_where_it_cannot_measure():
    x = torch.zeros(1, requires_grad=True)
    kink = Objective([x], lambda _: -(x - 1e-5).relu().sum() - (-x - 1e-5).relu().sum() / 2, 1)
    assert Oja(1.0, 0.25, 1).find(kink) is None
    with pytest.raises(UserError, match=r"two sides.*search=oja"):
        Neon2(1.0, 0.25, 1).find(kink)
    with torch.autocast("cpu"), pytest.raises(UserError, match=r"Autocast.*search=oja"):
        Neon2(1.0, 0.25, 1).find(Objective([x], lambda _: -x.square().sum(), 1))


def test_dropout_neither_stops_neon2_nor_reaches_the_check():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 1, bias=False), nn.Dropout(0.5))
    objective = Objective(model, lambda _: -model(torch.eye(8)).square().sum(), 1)
    assert Neon2(1.0, 0.25, 1).find(objective).curvature < -1
    assert check_stationarity(objective).min_eigenvalue == pytest.approx(-2)
    assert model.training


def test_a_weight_decay_that_the_search_would_not_see_is_refused():
    x = torch.zeros(1, requires_grad=True)
    options = {"search": Oja(1, 0.1, 1), "tolerance": 0.1, "escape_step": 0.1}
    groups = [{"params": [x], "weight_decay": 0.1}]
    optimizer = SNVRGNeon(groups, 0.1, NestedSchedule((1, 1), (2,)), **options)
    with pytest.raises(ValueError, match="weight_decay"):
        optimizer.step(Objective([x], lambda _: x.square().sum(), 1))


@pytest.mark.parametrize("search", [Neon2, Oja])
def test_too_long_a_step_neither_invents_nor_hides_negative_curvature(search):
    y, scales = torch.zeros(2, requires_grad=True), torch.tensor([5.0, -1.0])
    found = search(1.0, 0.5, 1).find(Objective([y], lambda _: (scales * y.square()).sum(), 1))
    assert found.curvature == pytest.approx(-2, abs=0.05)
    x = torch.zeros(3, requires_grad=True)
    assert search(1.0, 5.0, 1).find(Objective([x], lambda _: x.square().sum(), 1)) is None


@pytest.mark.parametrize("hidden", [2, 12])
def test_the_check_matches_the_dense_hessian(hidden):
    model = nn.Sequential(nn.Linear(4, hidden), nn.Tanh(), nn.Linear(hidden, 1)).double()
    inputs, names = torch.randn(30, 4).double(), dict(model.named_parameters())

    def loss_at(flat):
        parts = flat.split([p.numel() for p in names.values()])
        weights = {
            name: part.view_as(p) for (name, p), part in zip(names.items(), parts, strict=True)
        }
        return (torch.func.functional_call(model, weights, inputs) - inputs[:, :1]).square().mean()

    flat = nn.utils.parameters_to_vector(model.parameters()).detach()
    objective = Objective(
        model, lambda i: (model(inputs[i]) - inputs[i, :1]).square().mean(), 30, chunk_size=7
    )
    found = check_stationarity(objective)
    assert found.grad_norm == pytest.approx(
        torch.autograd.functional.jacobian(loss_at, flat).norm().item()
    )
    expected = np.linalg.eigvalsh(torch.autograd.functional.hessian(loss_at, flat))[0]
    assert found.min_eigenvalue == pytest.approx(expected, abs=1e-3)
    assert objective.gradient_evaluations == 0


@pytest.mark.parametrize("scale", [0.0, 1.0])
def test_the_check_finds_an_eigenvalue_of_zero(scale):
    x, curvatures = torch.zeros(60, requires_grad=True), scale * torch.linspace(0, 1, 60)
    found = check_stationarity(Objective([x], lambda _: (curvatures * x.square()).sum(), 1))
    assert found.min_eigenvalue == pytest.approx(0, abs=1e-3)
    assert found.is_local_minimum(1e-3, 1e-2)


class Wells:
    """A saddle at the origin, and minima at x_0 = ±1. The samples' shifts average to nothing."""

    def __init__(self, size=20, **options):
        self.x, self.samples = torch.tensor([0.0, 1.0], dtype=torch.float64, requires_grad=True), 0
        self.objective = Objective([self.x], self.loss, size)
        search = Neon2(1.0, 0.05, 2, verify_batch_size=4)
        options = {"tolerance": 1e-6, "escape_step": 0.1, **options}
        self.optimizer = SNVRGNeon(
            [self.x], 0.05, NestedSchedule((20, 4, 2), (2, 2)), search=search, **options
        )

    def loss(self, indices):
        self.samples += len(indices)
        return (self.x[0] ** 2 - 1) ** 2 + (self.x[1] - (indices % 2 - 0.5)).square().mean()

    def solve(self):
        for _ in range(2000):
            if not self.optimizer.converged:
                self.optimizer.step(self.objective)
        return self.x.tolist()


@pytest.mark.parametrize(
    "options", [{}, {"online": True}, {"online": True, "size": None}, {"first_tolerance": 0.1}]
)
def test_neon_ends_at_a_local_minimum_and_counts_everything(options):
    wells = Wells(**options)
    assert np.abs(wells.solve()) == pytest.approx([1, 0], abs=1e-6)
    assert wells.optimizer.converged
    assert [escape["curvature"] for escape in wells.optimizer.escapes] == [
        pytest.approx(-4, abs=0.1)
    ]
    assert wells.optimizer.gradient_evaluations == wells.samples


def test_the_escape_goes_either_way():
    assert {round(Wells(seed=seed, tolerance=1e-2).solve()[0]) for seed in range(6)} == {-1, 1}


@pytest.mark.parametrize(
    ("online", "tolerance", "searches"),
    [(False, 2.1, True), (False, 1.9, False), (True, 4.1, True), (True, 3.9, False)],
)
def test_the_gradient_is_tested_against_epsilon_or_online_half_of_it(online, tolerance, searches):
    wells = Wells(online=online, tolerance=tolerance)  # the gradient's norm is 2
    wells.optimizer.step(wells.objective)
    assert bool(wells.optimizer.escapes) == searches


def test_misuse_is_explained():
    stream = Wells(size=None)
    with pytest.raises(ValueError, match="online=True"):
        stream.optimizer.step(stream.objective)
    with pytest.raises(TypeError, match="Objective"):
        stream.optimizer.step(lambda: None)
    with pytest.raises(ValueError, match="stream"):
        check_stationarity(stream.objective)


def test_curvature_through_attention_is_that_of_finite_differences():
    model = Transformer((3,), 3, width=2, depth=1, heads=1).double().eval()
    tokens = torch.randint(3, (8, 4))

    def loss(indices):
        scores = model(tokens[indices, :-1])
        return nn.functional.cross_entropy(scores.transpose(1, 2), tokens[indices, 1:])

    objective, parameters = Objective(model, loss, 8), list(model.parameters())
    x = flatten(p.detach() for p in parameters)

    def gradient(point):
        found = objective.gradients(range(8), unflatten(point, parameters)).reference
        return flatten(entries(found, parameters))

    steps = 1e-6 * torch.eye(len(x)).double()
    hessian = torch.stack([gradient(x + step) - gradient(x - step) for step in steps]) / 2e-6
    smallest, *_, largest = torch.linalg.eigvalsh(hessian).tolist()
    assert check_stationarity(objective).min_eigenvalue == pytest.approx(smallest, abs=0.01)
    found = Oja(-smallest / 2, 0.5 / max(largest, -smallest), batch_size=8).find(objective)
    direction = flatten(found.direction.values())
    assert found.curvature == pytest.approx(float(direction @ hessian @ direction), rel=1e-4)
