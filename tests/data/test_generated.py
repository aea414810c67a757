"""A generated dataset's fingerprint, where its last bits differ as on another processor."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from snvrg.data.dataset import Split
from snvrg.data.least_squares import LeastSquares
from snvrg.errors import UserError

from helpers import resume, settings_of, train


def rounded_otherwise(data):
    def nudged(values):
        ulps = np.random.default_rng(0).integers(-8, 9, values.shape)
        return values * (1 + ulps * 2.0**-52) if values.dtype.kind == "f" else values

    inputs = data.train.inputs.copy()
    values = inputs.data if data.is_sparse else inputs
    values[:] = nudged(values)
    return replace(data, train=Split(inputs, nudged(data.train.targets)))


@pytest.mark.parametrize(
    ("name", "fingerprint"),
    [
        ("least_squares", "e098a51c08dd"),
        ("matrix_sensing", "7b58b89e6612"),
        ("outliers", "a5ea4dc59200"),
        ("words", "58c63fa18310"),
    ],
)
def test_it_is_the_same_under_any_numpy_and_any_rounding(name, fingerprint):
    data = settings_of(f"dataset={name}").dataset.load(Path(), 0)
    elsewhere = rounded_otherwise(data)
    assert elsewhere.checksum() != data.checksum()
    assert elsewhere.fingerprint() == data.fingerprint()
    assert data.fingerprint().endswith(fingerprint)


def test_a_run_resumes_on_another_machine(tmp_path, monkeypatch):
    whole = train(tmp_path / "whole", "dataset=least_squares", "passes=4")
    train(tmp_path / "run", "dataset=least_squares", "passes=4", "trainer.max_steps=9")
    data = LeastSquares().load(Path(), 0)
    monkeypatch.setattr(LeastSquares, "load", lambda *_: rounded_otherwise(data))
    assert resume(tmp_path / "run")["train_loss"] == pytest.approx(whole["train_loss"], rel=1e-12)


def test_other_random_numbers_are_refused(tmp_path, monkeypatch):
    train(tmp_path, "dataset=least_squares", "trainer.max_steps=9")
    other = LeastSquares().load(Path(), 1)
    monkeypatch.setattr(LeastSquares, "load", lambda *_: other)
    with pytest.raises(UserError, match="draws other random numbers"):
        resume(tmp_path)
