"""A user's datasets and losses, against Algorithm 6 on the same arrays."""

import os

import numpy as np
import pytest
import torch
from scipy.special import softmax
from torch.utils.data import TensorDataset

import snvrg
from snvrg import NestedBatchSampler, NestedSchedule
from snvrg.data.user_split import UserSplit
from snvrg.errors import UserError

from helpers import resume, rows, settings_of, timeless, train, weights_of
from references import outer_loops
from user_parts import Module, Points, Ragged, arrays

SCHEDULE = NestedSchedule((48, 12, 5), (2, 3))
NESTED = ("optimizer.batch_sizes=[48,12,5]", "optimizer.loop_lengths=[2,3]", "optimizer.lr=0.2")
RUN = (*NESTED, "dataset=points", "model=linear", "trainer.precision=64", "epochs=1")
X, LABELS, VALUES = arrays()


def reference(outputs, slope, x=X):
    """A linear model after two outer loops. `slope` is the loss's derivative in the outputs."""
    torch.manual_seed(0)
    start = np.concatenate(
        [p.detach().double().flatten() for p in torch.nn.Linear(4, outputs).parameters()]
    )

    def gradient(w, batch):
        each = slope(x[batch] @ w[:-outputs].reshape(-1, 4).T + w[-outputs:], batch) / len(batch)
        return np.r_[(each.T @ x[batch]).ravel(), each.sum(0)]

    sampler = NestedBatchSampler(96, SCHEDULE, seed=0)
    return outer_loops(2, gradient, start, lambda w, v: w - 0.2 * v, SCHEDULE, sampler)[-1]


def of_cross_entropy(scores, batch):
    return softmax(scores, 1) - np.eye(3)[LABELS[batch]]


@pytest.mark.parametrize(
    "overrides",
    [
        "chunk_size=7",
        "dataset.form=column",
        "dataset.form=single",
        "model._target_=user_parts.InPlace",
        *(
            f"dataset.form={form} model._target_=user_parts.{model}"
            for form in ("triple", "tuple", "dict")
            for model in ("Halves", "OneArgument")
        ),
        "dataset._target_=user_parts.splits",
        "dataset._target_=user_parts.Module",
    ],
)
def test_every_form_of_data_follows_algorithm_6_and_predicts(tmp_path, overrides):
    summary = train(tmp_path, *RUN, *overrides.split())
    expected = reference(3, of_cross_entropy)
    assert np.abs(weights_of(tmp_path).numpy() - expected).max() < 1e-10

    every, labels, _ = arrays(128)
    guesses = (every @ expected[:-3].reshape(3, 4).T + expected[-3:]).argmax(1)
    run = snvrg.load_run(tmp_path, trust=True)
    samples = Points(run.config["dataset"].get("form", "pair"))
    if "dataset._target_" in overrides:
        assert summary["val_error"] == (guesses != labels)[96:112].mean()
    if "Module" in overrides:
        (module := Module()).setup("fit")
        samples = module.data
    assert (run.predict(samples)[:96] == guesses[:96]).all()
    if "Halves" in overrides:
        inputs = {"left": X[:, :1], "right": X[:, 1:]}
        assert (
            run.predict(inputs if "dict" in overrides else tuple(inputs.values())) == guesses[:96]
        ).all()
    elif "single" in overrides or "chunk" in overrides:
        assert (run.predict(X) == run.predict(X.tolist())).all() and (
            run.predict(X) == guesses[:96]
        ).all()


@pytest.mark.parametrize(
    ("overrides", "slope"),
    [
        ("dataset.form=value", lambda r: r),
        ("dataset.form=values", lambda r: r / 2),
        ("dataset.form=value loss=huber loss.delta=0.5", lambda r: r.clip(-0.5, 0.5)),
        ("dataset.form=value loss=tukey loss.c=2", lambda r: r * (1 - r**2 / 4).clip(0) ** 2),
        ("dataset.form=value loss=quantile", lambda r: (r > 0) - 0.9),
        ("dataset.form=value loss._target_=torch.nn.MSELoss", lambda r: 2 * r),
    ],
)
def test_regression_follows_algorithm_6_under_any_loss(tmp_path, overrides, slope):
    train(tmp_path, *RUN, *overrides.split())
    count = 2 if "values" in overrides else 1
    expected = reference(count, lambda outputs, batch: slope(outputs - VALUES[batch, :count]))
    assert np.abs(weights_of(tmp_path).numpy() - expected).max() < 1e-10
    values = X @ expected[:-count].reshape(-1, 4).T + expected[-count:]
    assert snvrg.load_run(tmp_path, trust=True).predict(X) == pytest.approx(values.squeeze())
    assert "test_error" not in rows(tmp_path)[0]


def test_random_transforms_depend_on_neither_the_workers_nor_a_resume(tmp_path):
    noisy = (*RUN, "dataset.noise=0.1", "dataset.val_fraction=0.25", "chunk_size=20", "epochs=2")
    whole = train(tmp_path / "whole", *noisy)
    (log := tmp_path / "readers").mkdir()
    train(
        tmp_path / "pieces",
        *noisy,
        "dataset.num_workers=2",
        f"dataset.log={log}",
        "trainer.max_steps=16",
    )
    assert len({path.name for path in log.iterdir()} - {str(os.getpid())}) >= 2
    assert (
        resume(tmp_path / "pieces", "dataset.num_workers=0")["weights_sha256"]
        == whole["weights_sha256"]
    )
    assert timeless(tmp_path / "pieces")[-1] == timeless(tmp_path / "whole")[-1]
    assert whole["train_size"] == 72
    with pytest.raises(UserError, match=r"dataset\.noise=0\.2 would change"):
        resume(tmp_path / "pieces", "dataset.noise=0.2")


def test_a_dataset_that_declares_its_classes_is_not_read_to_find_them(tmp_path):
    Points.reads = 0
    settings = settings_of("dataset=points", "dataset.size=100000", "dataset.num_classes=3")
    assert len(settings.dataset.load(tmp_path, 0).train) == 100_000
    assert Points.reads < 200


def test_token_ids_of_unequal_lengths_take_the_datasets_collation(tmp_path):
    own = (
        "dataset._target_=user_parts.Ragged",
        "dataset.form=ragged",
        "model._target_=user_parts.bag",
    )
    train(tmp_path, *RUN, *own, "epochs=5")
    assert (snvrg.load_run(tmp_path, trust=True).predict(Ragged("ragged")) == LABELS).all()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("dataset.form=bare dataset.task=classification", "needs labels"),
        ("dataset.form=named", "targets are not numbers"),
        ("dataset.form=negative", "label -1, which is not a class"),
        ("dataset.form=nothing", "Points failed: KeyError"),
        ("dataset.from=pair", "Did you mean dataset.form"),
        ("dataset.num_classes=2", "label 2, and 2 classes"),
        ("dataset.size=0", "no training samples"),
        ("dataset.val_fraction=0.999", "leaves none"),
        ("dataset._target_=user_parts.Stream", "needs __len__ and __getitem__"),
        ("dataset._target_=user_parts.splits dataset.names=[train,dev]", "splits train, dev"),
        ("dataset._target_=user_parts.Module dataset.weighted=true", "any other sampler"),
        ("dataset.form=dict", "model=linear does not work"),
        ("dataset.form=value loss=cross_entropy", "needs classes as targets"),
        ("dataset.form=value loss._target_=torch.nn.MSELoss loss.reduction=sum", "is a sum"),
        ("loss=huber loss.delat=1", "Did you mean loss.delta"),
        ("loss._target_=torch.nn.PReLU", "has parameters"),
        ("parallel=gradients", "dataset of your own"),
    ],
)
def test_parts_that_do_not_fit_are_refused(tmp_path, overrides, message):
    with pytest.raises(UserError, match=message):
        train(tmp_path / "run", *RUN, *overrides.split())
    assert not list(tmp_path.iterdir())


def test_the_compiled_lenet_gives_way_to_another_loss(tmp_path, data_dir):
    lenet = ("dataset=mnist", f"data_dir={data_dir}", *NESTED, "loss=sigmoid", "passes=1")
    runs = [train(tmp_path / each, *lenet, f"model.compiled={each}") for each in ("true", "false")]
    assert runs[0]["weights_sha256"] == runs[1]["weights_sha256"]


def test_the_transformer_learns_a_text_and_sees_no_later_byte(tmp_path):
    (path := tmp_path / "a ${text}.txt").write_bytes("abcdéfg ".encode() * 600)
    text = (
        "dataset=text",
        f"dataset.path={path}",
        "dataset.context=8",
        "model.width=16",
        "model.depth=1",
    )
    summary = train(tmp_path / "run", *text, "optimizer=adam", "optimizer.lr=0.02", "passes=3")
    assert rows(tmp_path / "run")[0]["val_loss"] > 5
    assert (summary["train_size"], summary["test_error"]) == (606, 0)
    run = snvrg.load_run(tmp_path / "run", trust=True)
    assert bytes(run.predict(["abcdéf"])[0].tolist()) == "bcdéfg".encode()
    first, second = run.model(torch.tensor([[97, 98, 99], [97, 98, 0]]))
    assert torch.equal(first[:2], second[:2]) and not torch.equal(first[2], second[2])
    path.write_bytes(path.read_bytes()[:11] + b"!" + path.read_bytes()[12:])
    with pytest.raises(UserError, match="now has other samples"):
        resume(tmp_path / "run", "passes=4")


@pytest.mark.parametrize("kind", [TensorDataset, type("Subclass", (TensorDataset,), {})])
def test_a_tensor_dataset_is_gathered_as_its_samples_would_be(kind):
    images = torch.randn(9, 3, 2, 2).contiguous(memory_format=torch.channels_last)
    split = UserSplit(kind(images, torch.arange(9))).subset([8, 6, 4, 2]).subset([3, 0, 1])
    inputs, labels = split.batch([2, 0, 2])
    assert labels.tolist() == [6, 2, 6] and inputs.equal(images[labels]) and inputs.is_contiguous()
