"""What train.py computes, against Algorithm 6 run on a plain model with torch's own tools."""

import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector

from snvrg import NestedBatchSampler, NestedSchedule
from snvrg.components import Target
from snvrg.optim.sampler import SweepSampler

import user_models
from helpers import rows, settings_of, train, weights_of
from references import outer_loops

SCHEDULE = NestedSchedule((48, 12, 5), (2, 3))
NESTED = ("optimizer.batch_sizes=[48,12,5]", "optimizer.loop_lengths=[2,3]", "optimizer.lr=0.05")
OWN = "model._target_=user_models.Convolutional"


class Plain:
    """The run's model and data, standardised and differentiated in the ordinary way."""

    def __init__(self, overrides, dtype, autocast=False):
        settings = settings_of(*overrides)
        data = settings.dataset.load(settings.data_dir, 0)
        images = torch.tensor(data.train.inputs).permute(0, 3, 1, 2).double().contiguous()
        mean, deviation = images.mean((0, 2, 3), True), images.std((0, 2, 3), False, True)
        self.images, self.labels = (
            ((images - mean) / deviation).to(dtype),
            torch.tensor(data.train.targets),
        )
        torch.manual_seed(settings.seed)
        self.model = Target.of("model", settings.config)(
            input_shape=data.input_shape, num_classes=data.classes
        ).to(dtype)
        self.model(self.images[:2])
        self.parameters, self.autocast = list(self.model.parameters()), autocast
        self.start = parameters_to_vector(self.parameters).detach().numpy()

    def loss(self, batch):
        with torch.autocast("cpu", torch.bfloat16, enabled=self.autocast):
            outputs = self.model(self.images[batch])
        return cross_entropy(outputs.to(self.images.dtype), self.labels[batch])

    def gradient(self, x, batch):
        torch.nn.utils.vector_to_parameters(torch.tensor(x), self.parameters)
        self.model.zero_grad()
        self.loss(batch).backward()
        return np.concatenate(
            [(p.grad if p.grad is not None else 0 * p).detach().flatten() for p in self.parameters]
        )

    def after_two_loops(self, update=lambda x, v: x - 0.05 * v):
        sampler = NestedBatchSampler(len(self.labels), SCHEDULE, seed=0)
        return outer_loops(2, self.gradient, self.start, update, SCHEDULE, sampler)[-1]


@pytest.mark.parametrize(
    "path",
    [
        ["parallel=operators"],
        ["parallel=operators", "chunk_size=7"],
        ["parallel=gradients", "threads=2"],
        ["parallel=gradients", "threads=3", "chunk_size=7"],
    ],
    ids=" ".join,
)
@pytest.mark.parametrize("model", [["model=lenet"], ["model=linear", OWN]], ids=["lenet", "own"])
def test_every_path_follows_algorithm_6_in_float64(tmp_path, data_dir, model, path):
    overrides = ("dataset=cifar10", f"data_dir={data_dir}", *NESTED, *model, *path)
    train(tmp_path, *overrides, "trainer.precision=64", "trainer.max_steps=12")
    plain = Plain(overrides, torch.float64)
    expected = plain.after_two_loops()
    assert np.abs(weights_of(tmp_path).numpy() - expected).max() < 1e-10
    plain.gradient(expected, [0])
    assert rows(tmp_path)[-1]["train_loss"] == pytest.approx(
        plain.loss(slice(None)).item(), abs=1e-10
    )


@pytest.mark.parametrize("dataset", ["mnist", "cifar10"])
def test_the_compiled_lenet_follows_algorithm_6_in_float32(tmp_path, data_dir, dataset):
    overrides = (f"dataset={dataset}", f"data_dir={data_dir}", *NESTED, "trainer.max_steps=12")
    compiled = train(tmp_path / "compiled", *overrides, "threads=2")
    plain = Plain(overrides, torch.float32)
    expected = plain.after_two_loops()
    error = np.linalg.norm(weights_of(tmp_path / "compiled").numpy() - expected)
    assert error < 1e-3 * np.linalg.norm(expected - plain.start)
    by_torch = train(tmp_path / "torch", *overrides, "model.compiled=false")
    assert compiled["weights_sha256"] != by_torch["weights_sha256"]  # so it did take its own path
    assert compiled["train_loss"] == pytest.approx(by_torch["train_loss"], rel=1e-5)


@pytest.mark.parametrize("compiled", ["true", "false"])
def test_parallel_gradients_do_not_depend_on_the_threads(tmp_path, data_dir, compiled):
    overrides = ("dataset=mnist", f"data_dir={data_dir}", "optimizer.batch_size=192", "epochs=1")
    runs = [
        train(tmp_path / n, *overrides, f"model.compiled={compiled}", f"threads={n}") for n in "13"
    ]
    assert len({(run["weights_sha256"], run["train_loss"]) for run in runs}) == 1


def test_clipping_matches_the_reference(tmp_path):
    train(
        tmp_path,
        *NESTED,
        "trainer.precision=64",
        "trainer.max_steps=12",
        "trainer.gradient_clip_val=0.3",
    )
    expected = Plain(NESTED, torch.float64).after_two_loops(
        lambda x, v: x - 0.05 * v * min(1, 0.3 / (np.linalg.norm(v) + 1e-6))
    )
    assert np.abs(weights_of(tmp_path).numpy() - expected).max() < 1e-10


def test_bfloat16_matches_a_reference_under_autocast(tmp_path):
    train(tmp_path, *NESTED, "trainer.precision=bf16-mixed", "trainer.max_steps=12")
    mixed, full = (
        Plain(NESTED, torch.float32, autocast).after_two_loops() for autocast in (True, False)
    )
    weights = weights_of(tmp_path).numpy()
    assert np.linalg.norm(weights - mixed) < 0.3 * np.linalg.norm(weights - full)


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("sgd", lambda p: torch.optim.SGD(p, 0.1, weight_decay=0.01)),
        ("momentum", lambda p: torch.optim.SGD(p, 0.01, momentum=0.9, weight_decay=0.01)),
        ("adam", lambda p: torch.optim.Adam(p, 0.001, weight_decay=0.01)),
    ],
)
def test_baselines_are_torchs_with_clipping_and_weight_decay(tmp_path, name, build):
    overrides = (f"optimizer={name}", "optimizer.weight_decay=0.01", "trainer.gradient_clip_val=1")
    summary = train(tmp_path, *overrides, "trainer.precision=64", "epochs=2")
    plain = Plain(overrides, torch.float64)
    optimizer, sampler = build(plain.parameters), SweepSampler(len(plain.labels), 32, seed=0)
    for step in range(2 * len(sampler)):
        optimizer.zero_grad()
        plain.loss(sampler.batch(step)).backward()
        torch.nn.utils.clip_grad_norm_(plain.parameters, 1)
        optimizer.step()
    expected = parameters_to_vector(plain.parameters)
    assert (weights_of(tmp_path) - expected).abs().max() < 1e-10
    objective = plain.loss(slice(None)) + 0.005 * expected.square().sum()
    assert summary["train_loss"] == pytest.approx(objective.item(), abs=1e-10)
    assert summary["grad_evals"] == 2 * len(plain.labels)


@pytest.mark.parametrize("name", ["sgd", "momentum", "adam", "mars", "nsgd"])
def test_a_full_batch_has_all_samples(tmp_path, name):
    run = (f"optimizer={name}", "model=linear", "dataset.train_size=100", "passes=3")
    full = train(tmp_path / "full", *run, "optimizer.batch_size=full")
    counted = train(tmp_path / "counted", *run, "optimizer.batch_size=100")
    assert (full["step"], full["weights_sha256"]) == (3, counted["weights_sha256"])


@pytest.mark.parametrize("optimizer", ["snvrg", "svrg", "gd", "adam"])
def test_the_count_is_the_samples_that_were_differentiated(tmp_path, optimizer):
    user_models.Counting.samples = 0
    overrides = ("model=linear", "model._target_=user_models.Counting", "chunk_size=100")
    summary = train(tmp_path, f"optimizer={optimizer}", "passes=2.5", *overrides)
    assert summary["grad_evals"] == user_models.Counting.samples
