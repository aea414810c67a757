"""The warm-up, torch's schedulers as decays, and a budget in seconds."""

import math
import time

import pytest
import torch
from torch.optim import lr_scheduler

from snvrg.errors import UserError

import user_parts
from helpers import resume, rows, train

GD = ("optimizer=gd", "optimizer.lr=0.5", "model=linear", "dataset.train_size=100", "passes=10")
MOMENTUM = ("optimizer=momentum", "optimizer.lr=0.5", "optimizer.batch_size=50", *GD[2:])


def scheduler(name, *settings):
    target = f"decay._target_=torch.optim.lr_scheduler.{name}"
    return "decay=none", target, *(f"decay.{each}" for each in settings)


def step_sizes(folder):
    """A row has that of the step before it."""
    return [row["lr"] for row in rows(folder)[1:]]


@pytest.mark.parametrize(
    ("decay", "after"),
    [
        (["decay=none"], [1] * 6),
        (["decay=step", "decay.every=8"], [1] * 4 + [0.1] * 2),
        (["decay=cosine"], [(1 + math.cos(math.pi * n / 6)) / 2 for n in range(6)]),
        (scheduler("StepLR", "step_size=8"), [1] * 4 + [0.1] * 2),
        (scheduler("CosineAnnealingLR"), [(1 + math.cos(math.pi * n / 6)) / 2 for n in range(6)]),
    ],
    ids=["none", "step", "cosine", "StepLR", "CosineAnnealingLR"],
)
def test_the_step_size_rises_linearly_and_then_decays(tmp_path, decay, after):
    train(tmp_path, *GD, *decay, "decay.warmup=0.4")
    expected = [0.5 * factor for factor in (0, 0.25, 0.5, 0.75, *after)]
    assert step_sizes(tmp_path) == pytest.approx(expected, abs=0.002)
    with pytest.raises(UserError, match="would stretch the schedule"):
        resume(tmp_path, "passes=20")


def test_a_users_decay_keeps_the_meaning_of_its_own_warmup(tmp_path):
    train(tmp_path, *GD, "decay=none", "decay._target_=user_parts.Halved")
    resume(tmp_path, "passes=12")
    assert step_sizes(tmp_path) == [0.25] * 2 + [0.5] * 10


@pytest.mark.parametrize(
    ("settings", "make", "every"),
    [
        (("ExponentialLR", "gamma=0.7"), lambda o: lr_scheduler.ExponentialLR(o, 0.7), 2),
        (
            ("MultiStepLR", "milestones=[3,11]", "unit=steps"),
            lambda o: lr_scheduler.MultiStepLR(o, [3, 11]),
            1,
        ),
        (
            ("OneCycleLR", "total_steps=20", "unit=budget"),
            lambda o: lr_scheduler.OneCycleLR(o, 0.5, 20),
            1,
        ),
    ],
    ids=["epochs", "steps", "budget"],
)
def test_a_torch_scheduler_acts_as_in_a_plain_loop_and_resumes(tmp_path, settings, make, every):
    optimizer, expected = torch.optim.SGD([torch.zeros(1)], 0.5, momentum=0.9), []
    plain = make(optimizer)
    for step in range(1, 21):
        expected.append((optimizer.param_groups[0]["lr"], optimizer.param_groups[0]["momentum"]))
        optimizer.step()
        if step % every == 0 and step < 20:
            plain.step()
    watched = "trainer.callbacks=[{_target_:user_parts.StepSizes}]"
    user_parts.StepSizes.seen.clear()
    whole = train(tmp_path / "whole", *MOMENTUM, *scheduler(*settings), watched)
    assert user_parts.StepSizes.seen == expected
    train(tmp_path / "pieces", *MOMENTUM, *scheduler(*settings), "trainer.max_steps=13")
    assert resume(tmp_path / "pieces")["weights_sha256"] == whole["weights_sha256"]


@pytest.mark.parametrize(
    ("settings", "warns"),
    [
        (scheduler("OneCycleLR"), True),
        (scheduler("CyclicLR", "base_lr=0.1"), True),
        (("decay=none", "decay._target_=user_parts.cycles_later"), True),
        (scheduler("OneCycleLR", "cycle_momentum=true"), False),
        (scheduler("OneCycleLR", "cycle_momentum=false"), False),
        (scheduler("CosineAnnealingLR"), False),
    ],
)
def test_a_scheduler_that_sets_the_momentum_unasked_gets_a_warning(
    tmp_path, capsys, settings, warns
):
    train(tmp_path, *MOMENTUM, *settings, "trainer.max_steps=1")
    assert capsys.readouterr().err.count("replaces the optimizer's momentum") == warns


def test_a_diagnostics_look_ahead_leaves_a_scheduler_as_it_was(tmp_path):
    run = ("model=linear", "passes=2", *scheduler("ExponentialLR", "gamma=0.9", "unit=steps"))
    diagnosed = train(tmp_path / "a", *run, "diagnose=true")
    assert diagnosed["weights_sha256"] == train(tmp_path / "b", *run)["weights_sha256"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (scheduler("ReduceLROnPlateau"), "follows a metric"),
        (scheduler("OneCycleLR"), "must support momentum"),
        (scheduler("StepLR", "stepsize=1"), "Did you mean decay.step_size"),
        (scheduler("StepLR", "step_size=1", "unit=budget"), "Use decay.unit=passes"),
        (["decay=none", "decay._target_=user_parts.locked_scheduler"], "cannot be copied"),
        (["decay.warmup=5"], "decay.warmup=5 is not valid"),
        (["seconds=1", "passes=1"], "not passes=1 and seconds=1"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_is_written(tmp_path, settings, message):
    with pytest.raises(UserError, match=message):
        train(tmp_path / "run", *settings)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("overhead", "steps"), [(1 / 16, 32), (1 / 4, 8)])
def test_a_budget_in_seconds_counts_an_optimizers_overhead_and_resumes(
    tmp_path, monkeypatch, overhead, steps
):
    """Only the optimizer's steps move this clock."""
    monkeypatch.setattr(time, "perf_counter", lambda: user_parts.Slow.clock)
    slow = (
        "optimizer=rmsprop",
        "optimizer._target_=user_parts.Slow",
        f"optimizer.takes={overhead}",
    )
    run = (*slow, "model=linear", "seconds=2", "decay=cosine", "log_every=0.5")
    whole = train(tmp_path / "whole", *run)
    assert (whole["status"], whole["step"], whole["train_seconds"]) == ("finished", steps, 2)
    halfway = (1 + math.cos(math.pi * (1 - overhead) / 2)) / 2
    assert step_sizes(tmp_path / "whole")[1] == pytest.approx(
        rows(tmp_path / "whole")[0]["lr"] * halfway
    )
    train(tmp_path / "pieces", *run, "trainer.max_steps=5")
    assert resume(tmp_path / "pieces")["weights_sha256"] == whole["weights_sha256"]
    assert rows(tmp_path / "pieces")[-1] == rows(tmp_path / "whole")[-1]
