"""The default decay, the warm-up, torch's schedulers as decays, and a budget in seconds."""

import math
import time
from functools import partial
from itertools import accumulate
from types import SimpleNamespace

import pytest
import torch
from torch.optim import lr_scheduler

from snvrg.errors import UserError
from snvrg.training.budget import Budget, Progress

import user_parts
from helpers import config_of, resume, rows, settings_of, train

GD = ("optimizer=gd", "optimizer.lr=0.5", "model=linear", "dataset.train_size=100", "passes=10")
MOMENTUM = ("optimizer=momentum", "optimizer.lr=0.5", "optimizer.batch_size=50", *GD[2:])
WATCHED = "trainer.callbacks=[{_target_:user_parts.StepSizes}]"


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


def after_a_warm_up(*phases):
    """torch's own schedulers in a row, each with its steps: 20 in all, of which 2 warm up."""
    optimizer = torch.optim.SGD([torch.zeros(1)], 0.5)
    phases = [(lambda o, n: lr_scheduler.LinearLR(o, 1e-9, 1, n), 2), *phases]
    starts = list(accumulate(steps for _, steps in phases))[:-1]
    row = [make(optimizer, steps) for make, steps in phases]
    sequence, sizes = lr_scheduler.SequentialLR(optimizer, row, starts), []
    for _ in range(20):
        sizes.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        sequence.step()
    return sizes


def level(optimizer, steps):
    return lr_scheduler.ConstantLR(optimizer, 1, steps)


def line(optimizer, steps, floor=0):
    return lr_scheduler.LinearLR(optimizer, 1, floor, steps)


def root(optimizer, steps):
    return lr_scheduler.LambdaLR(optimizer, lambda step: 1 - math.sqrt(step / steps))


@pytest.mark.parametrize(
    ("decay", "phases"),
    [
        ("decay=linear", [(line, 18)]),
        ("decay=wsd", [(level, 14), (line, 4)]),
        ("decay=wsd decay.cooldown=0.95 decay.floor=0.2", [(partial(line, floor=0.2), 18)]),
        ("decay=wsd decay.cooldown=0.5 decay.shape=sqrt", [(level, 8), (root, 10)]),
        (
            "decay=cosine decay.floor=0.1",
            [(partial(lr_scheduler.CosineAnnealingLR, eta_min=0.05), 18)],
        ),
    ],
)
def test_a_cooldown_follows_torchs_schedulers(decay, phases):
    settings = settings_of(*decay.split(), "decay.warmup=0.1")
    progress, found = Progress(SimpleNamespace(gradient_evaluations=0)), []
    budget = Budget(progress, "grad_evals", 20e6, 1, None)
    for step in range(20):
        progress.objective.gradient_evaluations = step * 10**6
        found.append(0.5 * settings.decay.factor_with_warmup(progress, budget))
    assert found == pytest.approx(after_a_warm_up(*phases), abs=1e-6)


def test_an_optimizers_own_decay_replaces_the_chosen_one_but_for_its_warm_up(tmp_path):
    free = ("optimizer=free", "optimizer.own_decay=none", "optimizer.batch_size=full", *GD[2:])
    train(tmp_path, *free, "decay=wsd", "decay.warmup=0.2", "trainer.max_steps=3")
    resume(tmp_path)
    assert step_sizes(tmp_path) == pytest.approx([0, 0.005] + [0.01] * 8, abs=1e-4)
    assert config_of("sweep=fair", *free)["decay"]["name"] == "none"


def test_a_users_decay_scales_the_step_size(tmp_path):
    train(tmp_path, *GD, "decay=none", "decay._target_=user_parts.Halved")
    assert step_sizes(tmp_path) == [0.25] * 2 + [0.5] * 8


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
            ("OneCycleLR", "total_steps=20", "unit=budget", "cycle_momentum=true"),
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
    user_parts.StepSizes.seen.clear()
    whole = train(tmp_path / "whole", *MOMENTUM, *scheduler(*settings), WATCHED)
    assert user_parts.StepSizes.seen == expected
    train(tmp_path / "pieces", *MOMENTUM, *scheduler(*settings), "trainer.max_steps=13")
    assert resume(tmp_path / "pieces")["weights_sha256"] == whole["weights_sha256"]


CYCLES_LATER = ("decay._target_=user_parts.cycles_later", "decay.unit=steps")


@pytest.mark.parametrize(
    ("settings", "cycles"),
    [
        (scheduler("OneCycleLR"), False),
        (scheduler("CyclicLR", "base_lr=0.1", "step_size_up=2", "unit=steps"), False),
        (CYCLES_LATER, False),
        (scheduler("OneCycleLR", "cycle_momentum=true"), True),
        (scheduler("OneCycleLR", "max_momentum=0.99"), True),
        ((*CYCLES_LATER, "decay.only_lr=false"), True),
    ],
)
def test_a_scheduler_sets_the_momentum_only_if_asked(tmp_path, settings, cycles):
    user_parts.StepSizes.seen.clear()
    train(tmp_path, *MOMENTUM, *settings, WATCHED, "trainer.max_steps=5")
    sizes, momenta = map(set, zip(*user_parts.StepSizes.seen, strict=True))
    assert len(sizes) > 1
    assert len(momenta) > 1 if cycles else momenta == {0.9}


def test_nor_does_it_set_anything_else(tmp_path, capsys):
    plain = train(tmp_path / "a", *GD, *scheduler("ExponentialLR", "gamma=0.7"))
    own = train(tmp_path / "b", *GD, "decay._target_=user_parts.AlsoDecays", "decay.gamma=0.7")
    assert own["weights_sha256"] == plain["weights_sha256"]
    assert "not the optimizer's weight_decay. decay.only_lr=false" in capsys.readouterr().err


def test_a_functions_length_is_spread_over_the_budget(tmp_path):
    falls = ("decay._target_=user_parts.falls_linearly", "decay.total_steps=5", "decay.unit=budget")
    train(tmp_path, *GD, *falls)
    assert step_sizes(tmp_path) == pytest.approx([0.5 * (1 - n // 2 / 5) for n in range(10)])


def test_a_step_size_below_zero_is_refused(tmp_path):
    with pytest.raises(UserError, match=r"gives the step size -0\.25 after 3 of its steps"):
        train(tmp_path, *GD, "decay._target_=user_parts.falls_linearly", "decay.total_steps=2")


def test_without_a_unit_a_scheduler_counts_the_budgets(tmp_path):
    """An epoch of SNVRG costs several passes."""
    nested = (*GD[1:], "optimizer.batch_size=16", *scheduler("StepLR", "step_size=5"))
    assert train(tmp_path, *nested)["lr"] == pytest.approx(0.05)
    with pytest.raises(UserError, match=r"Add decay\.unit=passes"):
        resume(tmp_path, "epochs=20")
    extended = resume(tmp_path, "epochs=3", "decay.unit=passes")
    assert extended["lr"] == pytest.approx(0.5 * 0.1 ** (extended["passes"] // 5))


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ("", "none"),
        ("optimizer=adam passes=100 decay.warmup=0.1", "none"),
        ("decay.every=5", "step"),
        ("dataset=cifar10", "step"),
        ("dataset=svhn optimizer=adam epochs=200", "step"),
        ("dataset=mnist passes=100", "none"),
        ("dataset=mnist seconds=100", "none"),
        ("dataset=mnist passes=100 sweep=figure7", "step"),
        ("sweep=paper_grid", "step"),
    ],
)
def test_only_the_papers_runs_drop_their_step_size_by_default(settings, name):
    assert config_of(*settings.split())["decay"]["name"] == name


def test_by_default_a_long_run_goes_on_training_and_can_be_extended(tmp_path):
    run = ("optimizer=gd", "model=linear", "dataset.train_size=100", "log_every=50")
    train(tmp_path / "extended", *run, "passes=50")
    extended = resume(tmp_path / "extended", "passes=200")
    constant = train(tmp_path / "constant", *run, "passes=200", "decay=none")
    assert (extended["lr"], extended["weights_sha256"]) == (0.1, constant["weights_sha256"])


def test_a_diagnostics_look_ahead_leaves_a_scheduler_as_it_was(tmp_path):
    run = ("model=linear", "passes=2", *scheduler("ExponentialLR", "gamma=0.9", "unit=steps"))
    diagnosed = train(tmp_path / "a", *run, "diagnose=true")
    assert diagnosed["weights_sha256"] == train(tmp_path / "b", *run)["weights_sha256"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (scheduler("ReduceLROnPlateau"), "follows a metric"),
        (scheduler("OneCycleLR", "cycle_momentum=true"), "must support momentum"),
        (scheduler("OneCycleLR", "total_steps=5000"), "within epochs=30. Say what it counts"),
        ([*scheduler("ExponentialLR", "gamma=0.9"), "passes=1"], "needs a unit"),
        ([*scheduler("ExponentialLR", "gamma=0.1"), "seconds=9"], "needs a unit"),
        (scheduler("StepLR", "stepsize=1"), "Did you mean decay.step_size"),
        (scheduler("StepLR", "step_size=1", "unit=budget"), "Use decay.unit=passes"),
        (["decay=none", "decay._target_=user_parts.locked_scheduler"], "cannot be copied"),
        (["decay.warmup=5"], "decay.warmup=5 is not valid"),
        (["decay.floor=0.1"], "decay.floor=0.1 needs decay=cosine"),
        (["decay=wsd", "decay.cooldown=0"], "decay.cooldown=0 is not valid"),
        (["optimizer.own_decay=flat"], "Expected one of: cosine, linear, none"),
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
