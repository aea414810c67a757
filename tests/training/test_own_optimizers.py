"""Optimizers from a four-line file, against loops written by hand."""

import json
from pathlib import Path

import pytest
import schedulefree
import torch
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector

import snvrg
from snvrg import NestedBatchSampler, NestedSchedule
from snvrg.errors import UserError
from snvrg.models.mlp import MLP
from snvrg.optim.sampler import SweepSampler
from snvrg.plot_style import COLOURS, look

import user_models
from helpers import resume, rows, summary_of, timeless, train, weights_of
from user_parts import Careless, arrays

RUN = (
    "dataset=points",
    "model.hidden=[5]",
    "optimizer.lr=0.01",
    "trainer.precision=64",
    "decay.every=1",
    "decay.gamma=0.5",
)
X, LABELS, _ = map(torch.tensor, arrays())
MUON = pytest.param(
    "muon", marks=pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="old torch")
)


def by_hand(name):
    torch.manual_seed(0)
    model = MLP((4,), 3, [5]).double()
    every = list(model.parameters())
    optimizers = {
        "rmsprop": lambda: [torch.optim.RMSprop(every, 0.01)],
        "adamw": lambda: [torch.optim.AdamW(every, 0.01)],
        "muon": lambda: [
            torch.optim.Muon(every[:1], 0.01, weight_decay=0.01, adjust_lr_fn="match_rms_adamw"),
            torch.optim.AdamW(every[1:], 0.01, weight_decay=0.01),
        ],
        "torch_lbfgs": lambda: [torch.optim.LBFGS(every, 0.01)],
        "free": lambda: [schedulefree.AdamWScheduleFree(every, 0.01)],
    }.get(name, lambda: [torch.optim.SGD(every, 0.01)])()
    if name == "free":
        optimizers[0].train()
    return model, optimizers


def gradient(model, batch):
    model.zero_grad()
    (loss := cross_entropy(model(X[batch]), LABELS[batch])).backward()
    return loss


def finish_by_hand(name, model, optimizers, folder):
    if name == "free":
        optimizers[0].eval()
    assert (weights_of(folder) - parameters_to_vector(model.parameters())).abs().max() < 1e-10
    assert rows(folder)[-1]["train_loss"] == pytest.approx(gradient(model, slice(None)).item())


@pytest.mark.parametrize(
    "name", ["rmsprop", "adamw", MUON, "torch_lbfgs", "free", "careless", "no_closure"]
)
def test_it_is_counted_decayed_and_resumed(tmp_path, name):
    Careless([torch.ones(1)], 1)  # from now on torch runs its hooks for `super().step()` too
    whole = train(tmp_path / "whole", *RUN, f"optimizer={name}", "epochs=2")
    (model, optimizers), sampler, counted = by_hand(name), SweepSampler(96, 32, seed=0), []
    for step in range(6):
        batch = sampler.batch(step)
        for number, optimizer in enumerate(optimizers):
            optimizer.param_groups[0]["lr"] = 0.01 * 0.5 ** (step // 3)
            optimizer.step(
                None if number else lambda b=batch: counted.append(32) or gradient(model, b)
            )
    finish_by_hand(name, model, optimizers, tmp_path / "whole")
    assert whole["grad_evals"] == sum(counted) >= (1000 if name == "torch_lbfgs" else 192)

    train(tmp_path / "pieces", *RUN, f"optimizer={name}", "epochs=2", "trainer.max_steps=2")
    assert resume(tmp_path / "pieces")["weights_sha256"] == whole["weights_sha256"]
    assert timeless(tmp_path / "pieces")[-2:] == timeless(tmp_path / "whole")[-2:]
    with pytest.raises(UserError, match=r"optimizer\.lr=0\.5 would change"):
        resume(tmp_path / "pieces", "optimizer.lr=0.5")


@pytest.mark.parametrize("name", ["rmsprop", "adamw", MUON, "free"])
def test_it_can_be_the_base_under_the_nested_estimator(tmp_path, name):
    nested = (*RUN, f"optimizer={name}", "optimizer.nested.levels=1", "decay.gamma=1", "epochs=1")
    train(tmp_path, *nested, "trainer.max_steps=6", "diagnose=true")
    summary, (model, optimizers) = resume(tmp_path), by_hand(name)
    sampler = NestedBatchSampler(96, NestedSchedule((32, 8), (4,)), seed=0)
    snapshot = by_hand("sgd")[0]
    for step in range(12):
        gradient(model, batch := sampler.batch(step))
        if step % 4 == 0:
            snapshot.load_state_dict(model.state_dict())
            anchor = [p.grad.clone() for p in model.parameters()]
        else:
            gradient(snapshot, batch)
            for p, old, v in zip(model.parameters(), snapshot.parameters(), anchor, strict=True):
                p.grad = p.grad - old.grad + v
        for optimizer in optimizers:
            optimizer.step()
    finish_by_hand(name, model, optimizers, tmp_path)
    assert summary["grad_evals"] == 3 * (32 + 3 * 16)


def test_one_that_calls_the_closure_after_moving_gets_both_gradients(tmp_path):
    summary = train(tmp_path, *RUN, "optimizer=extragradient", "trainer.max_steps=1")
    (model, (optimizer,)), batch = by_hand("sgd"), SweepSampler(96, 32, seed=0).batch(0)
    ahead = by_hand("sgd")
    ahead[1][0].step(lambda: gradient(ahead[0], batch))
    gradient(ahead[0], batch)
    for p, other in zip(model.parameters(), ahead[0].parameters(), strict=True):
        p.grad = other.grad
    optimizer.step()
    finish_by_hand("sgd", model, [optimizer], tmp_path)
    assert summary["grad_evals"] == 64


def test_each_call_of_a_line_search_is_counted_and_batch_norm_moves_once(tmp_path):
    user_models.Counting.samples = 0
    lbfgs = (
        "optimizer=torch_lbfgs",
        "optimizer.lr=1",
        "optimizer.line_search_fn=strong_wolfe",
        "epochs=2",
    )
    full = (*lbfgs, "optimizer.batch_size=full", "model=linear", "chunk_size=500")
    summary = train(tmp_path / "a", *full, "model._target_=user_models.Counting")
    assert summary["grad_evals"] == user_models.Counting.samples > 20 * summary["train_size"]
    assert summary["train_loss"] < 0.01
    train(tmp_path / "b", *full, "model._target_=user_models.batch_norm_1d")
    assert snvrg.load_run(tmp_path / "b", trust=True).model[1].num_batches_tracked == 2


def test_its_weight_decay_is_its_own_business(tmp_path):
    summary = train(tmp_path, *RUN, "optimizer=adamw", "optimizer.weight_decay=5", "epochs=0")
    assert summary["train_loss"] == pytest.approx(gradient(by_hand("sgd")[0], slice(None)).item())


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("optimizer=torch_lbfgs optimizer.nested=true", "points of its own"),
        ("optimizer=rmsprop optimizer.alpah=0.9", "Did you mean optimizer.alpha"),
        ("optimizer=rmsprop optimizer.alpha=-1", "refuses its settings: Invalid alpha"),
        ("optimizer=rmsprop optimizer.batch_size=null", "optimizer.batch_size needs a value"),
        ("optimizer=rmsprop optimizer.nested.ratio=5", "batch_size=32 is not divisible"),
        ("optimizer=rmsprop optimizer.nested.lr=5", "Did you mean optimizer.lr"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, overrides, message):
    with pytest.raises(UserError, match=message):
        train(tmp_path, *RUN, *overrides.split())


def test_the_fair_sweep_tunes_it_and_the_report_gives_it_a_colour(cli, tmp_path):
    regression = ("dataset=points", "dataset.form=value", "dataset.size=300", "model=linear")
    status, printed = cli(
        "sweep=fair",
        "optimizer=rmsprop",
        *regression,
        "passes=1",
        "sweep.seeds=[1]",
        "sweep.max_trials=5",
        "output_dir=out",
    )
    assert status == 0, printed
    trials = [summary_of(folder) for folder in tmp_path.glob("out/*_tuning_*")]
    (selection,) = json.loads((tmp_path / "out" / "tuning.json").read_text())
    assert (len(trials), selection["selected_by"]) == (selection["trials"], "val_loss")
    assert selection["value"] == min(trial["val_loss"] for trial in trials)
    names = [f"mine{number}" for number in range(8)]
    assert len({look(name, names)["color"] for name in names} - set(COLOURS.values())) == 8


def test_a_users_file_wins_over_one_that_the_first_release_lacked(cli):
    Path("mine", "optimizer").mkdir(parents=True)
    own = "name: adamw\n_target_: torch.optim.AdamW\nlr: 0.25\nbatch_size: 32\n"
    Path("mine", "optimizer", "adamw.yaml").write_text(own)
    assert cli("optimizer=adamw", "epochs=0", "output_dir=own", "--config-dir", "mine")[0] == 0
    assert cli("optimizer=adamw", "epochs=0", "output_dir=ours")[0] == 0
    assert [rows(folder)[0]["lr"] for folder in ("own", "ours")] == [0.25, 0.001]
