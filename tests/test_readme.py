"""The Python examples of the README and of two pages, each as it stands."""

import re
from functools import partial

import pytest
import torch

import snvrg

from helpers import ROOT


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def run(example):
    exec(example, names := {})
    return names


COMPARE, OWN_LOOP, ESTIMATOR = examples("README.md")


def test_the_comparison_gives_a_verdict_with_an_interval(capsys, monkeypatch):
    quickly = partial(snvrg.compare, seeds=[1, 2], settings={"optimizer.batch_size": 128})
    monkeypatch.setattr(snvrg, "compare", quickly, raising=False)
    comparison = run(COMPARE)["comparison"]
    assert sorted(comparison.table.index) == ["AdamW", "snvrg"]
    assert 0 < comparison.pairs.low[0] < comparison.pairs.ratio[0] < comparison.pairs.high[0]
    assert "AdamW" in capsys.readouterr().out


def test_the_own_loop_takes_an_epoch_and_learns():
    names = run(OWN_LOOP)
    X, y = names["dataset"].tensors
    assert names["optimizer"].gradient_evaluations == 4 * 2304
    assert (names["model"](X).argmax(1) == y).float().mean() > 0.95


def test_the_estimators_classify_the_digits(capsys):
    run(ESTIMATOR)
    assert float(capsys.readouterr().out) > 0.9
    run(*examples("docs/estimators.md"))
    assert list(map(float, capsys.readouterr().out.split())) == pytest.approx([100, 0.99], abs=0.01)


def test_minimize_finds_the_rates_of_its_page():
    names = run(*examples("docs/auto.md"))
    assert names["result"].success
    found = torch.cat([names["model"].weight[0, :2], names["model"].bias]).tolist()
    assert found == pytest.approx([0.3, 0, 1], abs=0.03)
