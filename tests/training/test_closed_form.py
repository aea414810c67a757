"""The fast paths for linear models and the MLP, against the general path."""

import numpy as np
import pytest
import torch
from sklearn.datasets import dump_svmlight_file

from snvrg.objectives import closed_form, threaded

from helpers import resume, train, weights_of

RUN = ("optimizer.batch_sizes=[150,21,3]", "optimizer.loop_lengths=[2,3]", "trainer.max_steps=14")
SPARSE, DENSE = "dataset=libsvm dataset.path={}", "dataset=table dataset.path={}"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("linear"), np.random.default_rng(0)
    inputs = random.normal(size=(200, 19)) * (random.random((200, 19)) < 0.3)
    values = inputs @ random.normal(size=19)
    for name, labels in (("two", values > 0), ("three", values.round() % 3), ("values", values)):
        dump_svmlight_file(inputs, labels, str(folder / name))
    return folder


@pytest.mark.parametrize(
    ("settings", "labels", "path"),
    [
        (f"{SPARSE} model=binary model.strength=0.1", "two", "Linear"),
        (f"{SPARSE} model=binary model.bias=true loss=sigmoid", "two", "Linear"),
        (f"{SPARSE} model=logistic chunk_size=8", "three", "Linear"),
        (f"{SPARSE} loss=tukey loss.c=2", "values", "Linear"),
        (f"{DENSE} model=linear loss=huber loss.delta=0.3", "values", "Linear"),
        (f"{SPARSE} loss._target_=user_parts.LogCosh loss.scale=0.5", "values", "Linear"),
        (f"{DENSE} model=linear loss=squared", "three", "Linear"),
        (f"{DENSE} model=binary loss=squared", "two", "Linear"),
        (f"{DENSE} model=linear loss=sigmoid", "three", "Linear"),
        ("dataset=cifar10 model=logistic optimizer.lr=0.001", "", "Linear"),
        ("dataset=cifar10 model=mlp model.hidden=[9,7] threads=2", "", "Perceptron"),
        (f"{DENSE} model=mlp", "three", "Perceptron"),
    ],
)
def test_it_follows_autograd_and_resumes_exactly(
    tmp_path, files, data_dir, monkeypatch, settings, labels, path
):
    run = (*settings.format(files / labels).split(), *RUN, f"data_dir={data_dir}")
    run += ("trainer.precision=64", "minimum=false", "optimizer.weight_decay=0.01")
    train(tmp_path / "general", *run, "parallel=operators")
    chosen, choose = [], threaded.evaluator_for
    monkeypatch.setattr(
        threaded, "evaluator_for", lambda *a: chosen.append(choose(*a)) or chosen[-1]
    )
    whole = train(tmp_path / "fast", *run)
    assert type(chosen[0]) is getattr(closed_form, path)
    general, fast = (weights_of(tmp_path / name) for name in ("general", "fast"))
    assert torch.allclose(fast, general, rtol=0, atol=1e-12)
    train(tmp_path / "parts", *run, "trainer.max_steps=5")
    again = resume(tmp_path / "parts", "trainer.max_steps=14", "threads=1")
    assert again["weights_sha256"] == whole["weights_sha256"]


@pytest.mark.parametrize("optimizer", ["sgd", "adam", "storm"])
def test_the_baselines_get_it_too_in_float32(tmp_path, optimizer):
    run = ("model=logistic", f"optimizer={optimizer}", "trainer.max_steps=20", "optimizer.lr=0.01")
    for path in ("auto", "operators"):
        train(tmp_path / path, *run, f"parallel={path}")
    fast, general = (weights_of(tmp_path / path) for path in ("auto", "operators"))
    assert 0 < (fast - general).abs().max() < 1e-4


@pytest.mark.parametrize(
    "settings",
    [
        f"{SPARSE} model=logistic optimizer.weight_decay=0.1",
        f"{SPARSE} model=linear",
        f"{DENSE} model=linear optimizer.weight_decay=0.1",
    ],
)
def test_sgd_steps_in_place_as_torch_does(tmp_path, files, monkeypatch, settings):
    run = (*settings.format(files / "three").split(), "optimizer=sgd", "optimizer.batch_size=7")
    run += ("trainer.precision=64", "minimum=false", "trainer.max_steps=40")
    general = train(tmp_path / "general", *run, "parallel=operators")
    monkeypatch.setattr(threaded.Threaded, "gradients", None)
    assert train(tmp_path / "fast", *run)["grad_evals"] == general["grad_evals"]
    assert (weights_of(tmp_path / "fast") - weights_of(tmp_path / "general")).abs().max() < 1e-12


def test_a_loss_that_inherits_a_kernel_does_not_use_it(tmp_path, files):
    run = (*SPARSE.format(files / "values").split(), *RUN, "trainer.precision=64")
    train(tmp_path / "doubled", *run, "loss._target_=user_parts.DoubledHuber", "optimizer.lr=0.1")
    train(tmp_path / "plain", *run, "loss=huber", "optimizer.lr=0.2")
    assert (weights_of(tmp_path / "doubled") - weights_of(tmp_path / "plain")).abs().max() < 1e-12
