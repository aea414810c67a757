"""The README's Python examples, as they stand, on a small problem."""

import re

import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

import snvrg

from helpers import ROOT, train

EXAMPLES = re.findall(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.M | re.S)
MINIMIZE, COMPARE_AND_PREDICT, OWN_LOOP = EXAMPLES


@pytest.fixture
def names():
    """What the examples take for granted."""
    inputs = torch.randn(1024, 4, dtype=torch.float64)
    labels = (inputs[:, 0] + torch.randn(1024) > 0).long()
    libraries = {"snvrg": snvrg, "torch": torch, "cross_entropy": cross_entropy}
    data = {"X": inputs, "y": labels, "dataset": TensorDataset(inputs, labels)}
    return {**libraries, **data, "DataLoader": DataLoader, "model": nn.Linear(4, 2).double()}


def test_minimize_finds_scikit_learns_probabilities(names):
    exec(MINIMIZE, names)
    theirs = LogisticRegression(C=2 / 1024e-4, tol=1e-10).fit(names["X"], names["y"])
    ours = names["model"](names["X"]).softmax(1).detach().numpy()
    assert names["result"].status == "converged"
    assert ours == pytest.approx(theirs.predict_proba(names["X"]), abs=1e-4)


def test_the_own_loop_takes_an_epoch_and_descends(names):
    model, inputs, labels = (names[key] for key in ("model", "X", "y"))
    before = cross_entropy(model(inputs), labels)
    exec(OWN_LOOP, names)
    assert names["optimizer"].gradient_evaluations == 2 * 2304
    assert cross_entropy(model(inputs), labels) < before


def test_compare_prints_a_verdict_and_a_run_predicts(names, tmp_path, monkeypatch, capsys):
    def quickly(*arguments, **keywords):
        grids = {
            "snvrg": {"lr": [0.1], "batch_size": [256]},
            "AdamW": {"lr": [0.1], "batch_size": [256]},
        }
        return compare(*arguments, **keywords, grids=grids, seeds=[1, 2], output_dir="compared")

    compare = snvrg.compare
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(snvrg, "compare", quickly, raising=False)
    train("outputs/RUN", "epochs=2")
    digits = load_digits()
    names |= {"make_model": lambda: nn.Linear(4, 2), "samples": digits.images}
    *others, last = COMPARE_AND_PREDICT.splitlines()
    exec("\n".join(others), names)
    assert re.search(r"(?s)told_apart.*AdamW.*Report: .*index.html", capsys.readouterr().out)
    assert (eval(last, names) == digits.target).mean() > 0.8
