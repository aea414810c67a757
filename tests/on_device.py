"""Runs the product on a device, whole and in two pieces, and writes FOLDER/results.json.

    python tests/on_device.py standin|cuda FOLDER < '{"case": ["override", ...], ...}'

It is a program of its own, because the stand-in cannot be unregistered, and the tests' own process
sees no GPU.
"""

import gc
import json
import sys
import traceback
from importlib import import_module
from itertools import product
from pathlib import Path

import device_habits
import numpy as np
import pytest
import pytorch_lightning as pl
import scipy.sparse
import torch
from torch import nn

from snvrg import SNVRG, NestedSchedule
from snvrg.estimators import LogisticRegression
from snvrg.runs import curves

from helpers import resume, train

DEVICE, FOLDER = sys.argv[1], Path(sys.argv[2])
stand_in = import_module("stand_in_device") if DEVICE == "standin" else None


class Waits(pl.Callback):
    """Counts the stand-in's from the start of a Lightning batch to its end."""

    in_steps = 0

    def on_train_batch_start(self, *_):
        self.before = stand_in.Remote.waits

    def on_train_batch_end(self, *_):
        Waits.in_steps += stand_in.Remote.waits - self.before


def whole_and_in_pieces(folder, overrides):
    overrides = [*overrides, f"trainer.accelerator={'auto' if stand_in else DEVICE}"]
    if stand_in:
        doubles = ("precision=64", "matrix_sensing", "least_squares", "dataset=points")
        stand_in.Remote.has_float64 = any(word in " ".join(overrides) for word in doubles)
    Waits.in_steps = 0
    whole = train(folder / "whole", *overrides)
    waits = Waits.in_steps
    train(folder / "pieces", *overrides, f"trainer.max_steps={whole['step'] // 2}")
    return {"whole": whole, "waits": waits, "pieces": resume(folder / "pieces")}


def steps_in_place(model, evaluate):
    """Three steps of size 0, of which the last two evaluate their batch twice."""
    optimizer = SNVRG(model, 0.0, NestedSchedule((4, 4), (3,)))
    for _ in range(3):
        optimizer.step(lambda: evaluate().backward())


def generator_calls():
    x, calls = torch.ones(1).to(stand_in.DEVICE).requires_grad_(), stand_in.Backend.calls
    calls.clear()
    steps_in_place([x], lambda: calls.append("evaluate") or x.sum())
    return list(calls)


def losses_with_dropout(kind):
    model, inputs, losses = kind(8, 8, 2, dropout=0.5).to(DEVICE), torch.randn(4, 4, 8), []

    def evaluate():
        loss = model(inputs.to(DEVICE))[0].square().mean()
        losses.append(loss.item())
        return loss

    steps_in_place(model, evaluate)
    return losses


def estimators_against_the_host():
    """For few and for many parameters, and for each kind of matrix."""
    random, differences = np.random.default_rng(0), []
    for classes, width, form in product((2, 3), (4, 330), (np.asarray, scipy.sparse.csr_array)):
        X = random.normal(size=(200, width)) * (random.random((200, width)) < 0.3)
        data = form(X.astype(np.float32)), random.integers(classes, size=200), random.random(200)
        host, device = (LogisticRegression(C=0.01, device=d).fit(*data) for d in (None, DEVICE))
        differences.append(float(abs(host.coef_ - device.coef_).max()))
    return differences


def main():
    curves.draw_curves, results = lambda folder: None, {}
    if stand_in:
        stand_in.take_over()
        trainer = pl.Trainer
        pl.Trainer = lambda callbacks, **rest: trainer(callbacks=[Waits(), *callbacks], **rest)
        results["generator"] = generator_calls()
    else:
        results["dropout"] = [losses_with_dropout(kind) for kind in (nn.LSTM, nn.GRU)]
    if stand_in:
        stand_in.Remote.has_float64 = False
    results["estimators"] = estimators_against_the_host()
    gc.freeze()
    for number, (case, overrides) in enumerate(json.load(sys.stdin).items()):
        try:
            results[case] = whole_and_in_pieces(FOLDER / str(number), overrides)
        except Exception:
            results[case] = {"error": traceback.format_exc()}
    for habit in device_habits.ON_ANY if stand_in else device_habits.ON_CUDA:
        (folder := FOLDER / habit.__name__).mkdir()
        try:
            results[habit.__name__] = habit(folder, DEVICE)
        except (Exception, pytest.fail.Exception):
            results[habit.__name__] = traceback.format_exc()
    (FOLDER / "results.json").write_text(json.dumps(results))


if __name__ == "__main__":
    main()
