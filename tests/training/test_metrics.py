"""Users' metrics, the jackknife, measuring on a sample, and the rows of short runs."""

import math

import numpy as np
import pytest
import torch
import yaml
from sklearn import metrics as reference
from torch import nn
from torch.nn.functional import cross_entropy
from torchmetrics import classification, regression, text

import snvrg
from snvrg.errors import UserError
from snvrg.runs.folder import RunFolder
from snvrg.runs.metrics import default_metric_of, metrics_of
from snvrg.training import run
from snvrg.training.jackknife import groups_of

import user_metrics
from helpers import QUIET, command, config_of, resume, rows, summary_of, train, weights_of
from user_metrics import Hits, TwoMeans, bigrams, blobs, macro_f1, padded_tokens

SHORT = ("optimizer=adam", "optimizer.lr=0.1", "optimizer.batch_size=16", "chunk_size=16")


def fit(folder, data, model, *overrides, loss=None, budget="epochs=2", **metrics):
    """Returns the summary, the trained model, and the validation samples."""
    config = config_of(*QUIET, *SHORT, budget, *overrides) | {"output_dir": str(folder)}
    objects = {"dataset": lambda: data, "model": lambda: model}
    if loss:
        objects["loss"] = loss
    for group in objects:
        config[group] = {"name": "own", "_target_": f"own.{group}"}
    for name, metric in metrics.items():
        config["metrics"].setdefault(name, {}).update(name=name, _target_=f"own.{name}")
        objects[f"metrics.{name}"] = metric
    summary = run.train(config, objects=objects).summary
    return summary, model.requires_grad_(False), getattr(data["val"], "tensors", None)


def assert_jackknife(summary, column, size, value_on):
    """`value_on` takes the indices of some validation samples."""
    everything, groups = np.arange(size), groups_of(size)
    assert len(groups) == min(size, 50) and sorted(np.concatenate(groups)) == list(everything)
    assert summary[column] == pytest.approx(float(value_on(everything)), rel=1e-5)
    expected = [float(value_on(np.setdiff1d(everything, group))) for group in groups]
    assert summary["val_jackknife"][column] == pytest.approx(expected, rel=1e-5)


def test_metrics_of_classes_are_scikit_learns_on_the_whole_split(tmp_path, capsys, figures):
    mine = classification.MulticlassF1Score(3)
    mine.update(torch.tensor([0, 1]), torch.tensor([0, 0]))
    before = mine.compute()
    weight = torch.tensor([1.0, 3.0, 9.0])
    summary, model, (inputs, labels) = fit(
        tmp_path,
        blobs(),
        nn.Linear(4, 3),
        loss=nn.CrossEntropyLoss(weight),
        f1=mine,
        auc=classification.MulticlassAUROC,
        own=macro_f1,
    )
    scores = model(inputs)
    guesses, chances = scores.argmax(1), scores.double().softmax(1)
    for column, value_on in {
        "val_own": lambda i: reference.f1_score(labels[i], guesses[i], average="macro"),
        "val_f1": lambda i: reference.f1_score(labels[i], guesses[i], average="macro"),
        "val_auc": lambda i: reference.roc_auc_score(labels[i], chances[i], multi_class="ovr"),
        "val_error": lambda i: (labels[i] != guesses[i]).double().mean(),
        "val_loss": lambda i: cross_entropy(scores[i], labels[i], weight),
    }.items():
        assert_jackknife(summary, column, 70, value_on)
    assert mine.compute() == before and mine.update_count == 1
    found = metrics_of(RunFolder(tmp_path))
    higher = [name for name, metric in found.items() if metric.higher_is_better]
    assert higher == ["val_f1", "val_auc", "val_own"]
    assert f"validation f1 {summary['val_f1']:.4g}" in capsys.readouterr().out
    assert (tmp_path / "curves.png").exists()


def test_a_binary_metric_takes_two_scores_or_one_logit(tmp_path):
    data, metric = blobs(2, val=30), classification.BinaryAUROC()
    summary, model, (inputs, labels) = fit(tmp_path / "two", data, nn.Linear(4, 2), auc=metric)
    margins = model(inputs).diff()
    assert summary["val_auc"] == pytest.approx(reference.roc_auc_score(labels, margins))

    def loss(outputs, targets):
        return nn.functional.binary_cross_entropy_with_logits(outputs.squeeze(), targets.float())

    metric = classification.BinaryF1Score()
    summary, model, _ = fit(tmp_path / "one", data, nn.Linear(4, 1), loss=loss, f1=metric)
    guesses = model(inputs)[:, 0] > 0
    assert_jackknife(summary, "val_f1", 30, lambda i: reference.f1_score(labels[i], guesses[i]))


@pytest.mark.parametrize("own_loss", [False, True])
def test_a_language_models_metrics_leave_out_padding_and_keep_no_logits(tmp_path, own_loss):
    largest = [0]

    class Watched(text.Perplexity):
        def update(self, scores, labels):
            largest[0] = max(largest[0], labels.numel())
            super().update(scores, labels)

    summary, model, (tokens, labels) = fit(
        tmp_path,
        padded_tokens(),
        TwoMeans() if own_loss else bigrams(),
        *(["loss=model"] if own_loss else []),
        ppl=Watched(),
        f1=classification.MulticlassF1Score,
        hits=Hits(),
    )
    logits = model.weight[tokens]

    def counted(indices):
        counts = labels[indices] != -100
        return logits[indices][counts], labels[indices][counts]

    def loss(indices):
        if own_loss:
            return model(tokens[indices], labels[indices])["loss"]
        return cross_entropy(*counted(indices))

    assert_jackknife(summary, "val_loss", 110, loss)
    assert_jackknife(summary, "val_f1", 110, lambda i: macro_f1(*counted(i)))
    for column in ("val_ppl", "val_perplexity"):
        assert_jackknife(summary, column, 110, lambda i: cross_entropy(*counted(i)).exp())
    assert summary["val_hits"] == pytest.approx(1 - summary["val_error"])
    assert largest[0] <= 16 * 8
    assert default_metric_of(RunFolder(tmp_path)) == "val_loss"


def test_a_loss_that_depends_on_the_batch_leaves_out_whole_batches(tmp_path):
    def loss(outputs, targets):
        return cross_entropy(outputs - outputs.mean(0), targets)

    summary, model, (inputs, labels) = fit(tmp_path, blobs(), nn.Linear(4, 3), loss=loss)
    scores = model(inputs)
    each = np.array([loss(scores[n : n + 16], labels[n : n + 16]) for n in range(0, 64, 16)])
    expected = [np.delete(each, n).mean() for n in range(4)] + [each.mean()] * 46
    assert summary["val_jackknife"]["val_loss"] == pytest.approx(expected, rel=1e-5)
    wrong = (scores.argmax(1) != labels).double()
    assert_jackknife(summary, "val_error", 70, lambda i: wrong[i].mean())


def test_a_function_may_take_the_models_own_dict(tmp_path):
    class Heads(nn.Linear):
        def forward(self, inputs):
            return {"logits": super().forward(inputs), "size": inputs.norm(dim=1)}

    def loss(outputs, targets):
        return cross_entropy(outputs["logits"], targets)

    summary, _, (inputs, _) = fit(
        tmp_path,
        blobs(),
        Heads(4, 3),
        "metrics.size.higher_is_better=false",
        loss=loss,
        size=lambda outputs, targets: outputs["size"].max(),
    )
    assert_jackknife(summary, "val_size", 70, lambda i: inputs[i].norm(dim=1).max())


def test_a_tables_regression_is_measured_in_its_own_units(tmp_path):
    inputs = np.random.default_rng(0).normal(size=(100, 2))
    targets = 1000.5 + 50 * inputs[:, 0] ** 3
    np.savetxt(tmp_path / "t.csv", np.c_[inputs, targets], delimiter=",", header="a,b,y")
    summary = train(
        tmp_path / "run",
        *("dataset=table", f"dataset.path={tmp_path / 't.csv'}", "dataset.val_fraction=0.2"),
        *(*SHORT, "epochs=1", "metrics.mse._target_=torchmetrics.MeanSquaredError"),
        "metrics.share._target_=torchmetrics.MeanAbsolutePercentageError",
    )
    assert math.sqrt(summary["test_mse"]) == pytest.approx(summary["test_error"], rel=1e-5)
    left_out = summary["val_jackknife"]
    assert np.sqrt(left_out["val_mse"]) == pytest.approx(left_out["val_error"], rel=1e-5)
    assert 0 < summary["val_share"] < summary["val_error"] / 500
    assert metrics_of(RunFolder(tmp_path / "run"))["val_error"].title == "validation RMSE"


def test_a_run_stops_when_a_metric_is_high_enough(tmp_path):
    fit(tmp_path, blobs(), nn.Linear(4, 3), "stop_at.val_f1=0.6", budget="epochs=50", f1=macro_f1)
    *earlier, last = (row["val_f1"] for row in rows(tmp_path))
    assert max(earlier) < 0.6 <= last


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ({"f1": classification.MulticlassF1Score(3, average=None)}, r"f1 gives the shape \(3,\)"),
        ({"f1": classification.MulticlassF1Score(5)}, r"metrics.f1 fails.*It got the shape"),
        ({"r": regression.MeanSquaredError()}, r"metrics.r fails"),
        ({"f1": lambda outputs, targets: 1.0}, "Set metrics.f1.higher_is_better="),
        ({"error": macro_f1}, "metrics.error would replace"),
        ({"a,b": macro_f1}, "needs a name of letters"),
    ],
)
def test_a_mistaken_metric_is_refused_before_anything_is_written(tmp_path, metrics, message):
    with pytest.raises(UserError, match=message):
        fit(tmp_path / "run", blobs(), nn.Linear(4, 3), **metrics)
    assert not (tmp_path / "run").exists()


def test_ranks_measure_as_one_process_does_and_a_stored_metric_needs_trust(tmp_path):
    data = ("dataset=digits", "dataset.val_fraction=0.2", "model=linear", "epochs=0", *SHORT)
    metrics = (
        "metrics.f1._target_=torchmetrics.classification.MulticlassF1Score",
        "metrics.place._target_=user_metrics.by_place",
        "metrics.place.higher_is_better=true",
    )
    alone = train(tmp_path / "one", *data, *metrics)
    two = ("trainer.accelerator=cpu", "trainer.devices=2", f"output_dir={tmp_path / 'two'}")
    assert command(*QUIET, *data, *metrics, *two).returncode == 0
    for column in ("val_f1", "test_f1", "val_place", "val_loss"):
        assert summary_of(tmp_path / "two")[column] == pytest.approx(alone[column])

    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(user_metrics, "by_place")
        snvrg.load_run(tmp_path / "one").model.eval()
    shown = tmp_path / "one" / "config.yaml"
    shown.write_text(yaml.safe_dump(yaml.safe_load(shown.read_text()) | {"metrics": {}}))
    with pytest.raises(UserError, match=r"which its config\.yaml does not show"):
        resume(tmp_path / "one")


class Corpus:
    """It makes each sample when asked, and notes which."""

    num_classes = 2

    def __init__(self, size):
        self.size, self.read = size, []

    def __len__(self):
        return self.size

    def __getitem__(self, index):
        self.read.append(index)
        return np.float32([index % 7, index % 3]), index % 2


def test_a_small_budget_measures_the_same_sample_of_a_corpus_of_any_size(tmp_path, capsys):
    reads = []
    for size in (5000, 10**6):
        data = {"train": Corpus(size), "val": Corpus(size)}
        folder, sparse = tmp_path / str(size), ("log_every=1000", "chunk_size=256")
        summary = fit(folder, data, nn.Linear(2, 2), *sparse, budget="grad_evals=32")[0]
        assert summary["measured_samples"] == {"train": [1000, size], "val": [1000, size]}
        assert f"a fixed 1,000 of {size:,} training samples" in capsys.readouterr().out
        reads.append(len(data["train"].read) + len(data["val"].read))
    assert reads[0] == reads[1]


def test_the_sample_is_the_same_for_every_seed_and_outlasts_a_resume(tmp_path):
    job = ("dataset=digits", "model=linear", "optimizer=sgd", "passes=0.1", "log_every=1")
    summary = train(tmp_path, *job, "seed=3")
    assert summary["measured_samples"] == {"train": [1000, 1294]}
    summary = resume(tmp_path, "passes=1")
    assert summary["measured_samples"] == {"train": [1000, 1294]}
    whole = train(tmp_path / "whole", *job, "seed=3", "passes=1")
    assert "measured_samples" not in whole
    torch.testing.assert_close(weights_of(tmp_path), weights_of(tmp_path / "whole"))
    assert summary["test_loss"] == whole["test_loss"]
    assert 0 < abs(summary["train_loss"] / whole["train_loss"] - 1) < 0.03


@pytest.mark.parametrize(
    ("overrides", "count"),
    [
        (["passes=1"], 21),
        (["passes=2"], 3),
        (["passes=2", "sweep.stage=final"], 21),
        (["passes=1", "sweep.stage=tuning"], 2),
    ],
)
def test_a_short_run_has_rows_for_a_curve(tmp_path, overrides, count):
    train(tmp_path, "dataset=digits", "model=linear", *SHORT[:3], *overrides)
    assert len(rows(tmp_path)) == count
