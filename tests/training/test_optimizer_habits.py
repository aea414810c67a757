"""The habits of published optimizers, against a plain loop's weights and cost."""

import json
import shutil
from functools import partial

import pytest
import torch
from torch.nn.functional import cross_entropy

import snvrg
from snvrg.errors import UserError
from snvrg.optim.sampler import SweepSampler

import user_habits as habits
from helpers import ROOT, checkpoint_of, resume, rows, train
from user_parts import arrays, splits

X, LABELS, _ = map(torch.tensor, arrays())
RUN = ("dataset=points", "model=linear", "trainer.precision=64", "optimizer=careless", "epochs=2")
RUN += ("optimizer.lr=0.1", "decay=halving")

NEWER_TORCH = pytest.mark.skipif(torch.__version__ < "2.1", reason="old torch")


def run(folder, name, *more):
    model = "model._target_=user_habits.network"
    ours = RUN[:-1] if any(each.startswith("decay=") for each in more) else RUN
    return train(folder, *ours, model, f"optimizer._target_=user_habits.{name}", *more)


def plain_loop(name, chunks=1):
    """The weights, under torch's own step decay."""
    torch.manual_seed(0)
    optimizer = getattr(habits, name)((model := habits.network().double()).parameters(), 0.1)
    scheduler = torch.optim.lr_scheduler.StepLR(getattr(optimizer, "base", optimizer), 3, 0.5)

    def closure():
        model.zero_grad()
        for chunk in torch.as_tensor(batch).chunk(chunks):
            loss = cross_entropy(model(X[chunk]), LABELS[chunk]) / chunks
            loss.backward(create_graph=name == "SecondOrder")
            model[1].momentum = 0  # the statistics move once a step

    for step in range(6):
        batch, model[1].momentum = SweepSampler(96, 32, seed=0).batch(step), 0.1
        if name == "LooksNowAndThen" and step % 3 == 2:
            closure()
        optimizer.step(closure)
        scheduler.step()
    getattr(optimizer, "eval", lambda: None)()
    return {key: value for key, value in model.state_dict().items() if value.is_floating_point()}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "gradients", "more"),
    [
        ("SetsItsRate", 6, ""),
        ("SetsItsRate", 6, "decay=exponential"),
        ("MovesFirst", 6, ""),
        pytest.param("Compiled", 6, "", marks=NEWER_TORCH),
        ("LooksNowAndThen", 8, ""),
        ("Averages", 6, ""),
        ("SecondOrder", 6 + 2 * 3, "optimizer.create_graph=true"),
        ("SecondOrder", 6 + 2 * 3, "optimizer.create_graph=true chunk_size=16"),
        ("Forgetful", 6, ""),
        ("Initialises", 6, ""),
        ("Wrapper", 6, ""),
    ],
)
def test_weights_cost_and_resume_are_a_plain_loops(tmp_path, capsys, name, gradients, more):
    more = more.split()
    whole = run(tmp_path / "whole", name, *more)
    found = checkpoint_of(tmp_path / "whole")["state_dict"]
    for key, value in plain_loop(name, 2 if "chunk_size=16" in more else 1).items():
        torch.testing.assert_close(found[key], value, rtol=1e-12, atol=1e-14)
    assert whole["grad_evals"] == 32 * gradients

    run(tmp_path / "pieces", name, *more, "trainer.max_steps=2")
    resume(tmp_path / "pieces", "trainer.max_steps=3")
    pieces = resume(tmp_path / "pieces")
    for key in ("weights_sha256", "grad_evals", "lr"):
        assert pieces[key] == whole[key]
    assert "Warning" not in capsys.readouterr().err
    overrules = True if name == "SetsItsRate" else None
    assert whole.get("overrules_decay") is pieces.get("overrules_decay") is overrules


@pytest.mark.parametrize(
    ("name", "more", "overrules"),
    [
        ("KeepsItsFirstRate", "", True),
        ("for_the_last_layer", "", True),
        ("Plain", "optimizer._target_=torch.optim.Rprop optimizer.nested.levels=1", True),
        ("Plain", "optimizer._target_=torch.optim.AdamW optimizer.nested.levels=1", None),
        ("SetsItsRate", "decay=none", None),
    ],
)
def test_the_summary_says_whether_it_overrules_the_decay(tmp_path, name, more, overrules):
    assert run(tmp_path, name, *more.split()).get("overrules_decay") is overrules


def test_a_warm_up_does_not_blow_up_the_step_size_that_it_writes(tmp_path):
    summary = run(tmp_path, "SetsItOnce", "decay.gamma=1", "decay.warmup=1", "log_every=0.3")
    expected = [0.05, 0.05, 0.05, 0.1 * 4 / 6, 0.1 * 5 / 6, 0.1]  # until the warm-up overtakes it
    assert [row["lr"] for row in rows(tmp_path)[1:]] == pytest.approx(expected)
    assert summary["overrules_decay"]


def test_a_look_ahead_leaves_its_own_step_size_alone(tmp_path):
    nested = ("optimizer.nested.levels=1", "optimizer._target_=user_habits.SetsItsRate", "epochs=2")
    plain, diagnosed = (
        train(tmp_path / each, *RUN, *nested, f"diagnose={each}") for each in ("false", "true")
    )
    assert plain["weights_sha256"] == diagnosed["weights_sha256"]
    assert plain["lr"] == pytest.approx(0.1 * 0.9 ** plain["step"] * 0.5)


def test_state_that_cannot_be_saved_costs_only_the_resume(tmp_path, capsys):
    summary = run(tmp_path / "kept", "KeepsAnObject", "trainer.max_steps=5")
    printed = capsys.readouterr()
    assert printed.err.count("cannot be resumed") == 1 and "To continue" not in printed.out
    assert checkpoint_of(tmp_path / "kept")["optimizer_state"] is None
    plain = run(tmp_path / "plain", "Plain", "trainer.max_steps=5")
    assert summary["weights_sha256"] == plain["weights_sha256"]
    assert len(snvrg.load_run(tmp_path / "kept", trust=True).predict(X)) == 96
    with pytest.raises(UserError, match="cannot be resumed"):
        resume(tmp_path / "kept")


def test_a_sweep_starts_such_a_run_again(cli, tmp_path):
    job = (*RUN, "optimizer._target_=user_habits.KeepsAnObject", "-m")
    assert cli(*job, "output_dir=whole")[0] == 0
    cli(*job, "output_dir=cut")
    (whole,), (cut,) = (list(tmp_path.glob(f"{each}/points*")) for each in ("whole", "cut"))
    (cut / "summary.json").unlink()  # as if it had been killed
    assert cli(*job, "output_dir=cut")[0] == 0
    assert [r["train_loss"] for r in rows(cut)] == [r["train_loss"] for r in rows(whole)]


def test_tensors_outside_the_state_survive_a_resume(tmp_path):
    whole = run(tmp_path / "whole", "KeepsATensor")
    run(tmp_path / "pieces", "KeepsATensor", "trainer.max_steps=2")
    assert resume(tmp_path / "pieces")["weights_sha256"] == whole["weights_sha256"]


def test_an_error_on_numbers_that_are_not_finite_is_a_divergence(tmp_path):
    summary = train(tmp_path, *RUN, "optimizer._target_=user_habits.Factorises", "loss=squared")
    assert summary["status"] == "diverged"


@pytest.mark.parametrize(
    ("name", "more", "message"),
    [
        ("Sharp", "optimizer.nested=true", "careless needs a closure"),
        ("SecondOrder", "", "Add optimizer.create_graph=true"),
        ("SecondOrder", "optimizer.nested=true optimizer.create_graph=true", "own gradient"),
        ("FailsLater", "", r"step 3: RuntimeError: out of ideas \(user_habits.py, line"),
        pytest.param("InBackward", "", "takes its steps in hooks", marks=NEWER_TORCH),
    ],
)
def test_what_cannot_work_is_named_with_its_cause(tmp_path, name, more, message):
    with pytest.raises(UserError, match=message):
        run(tmp_path, name, *more.split())


def compare(folder, optimizers, **more):
    settings = {"optimizer.batch_size": 32, "sweep.max_trials": 3}
    return snvrg.compare(
        habits.network,
        splits(),
        optimizers,
        2,
        seeds=[1],
        settings=settings,
        output_dir=folder,
        **more,
    )


@pytest.mark.parametrize(
    ("optimizer", "grid", "message"),
    [
        (habits.Sharp, {"nested": [True]}, "optimizer=mine needs a closure"),
        (habits.SecondOrder, {}, "optimizer=mine differentiates the gradient again"),
        (torch.optim.SparseAdam, {}, "optimizer=mine fails in its first step.*dense gradients"),
    ],
)
def test_a_comparison_refuses_it_before_the_first_trial(tmp_path, optimizer, grid, message):
    with pytest.raises(UserError, match=message):
        compare(tmp_path, {"sgd": "sgd", "mine": optimizer}, grids={"mine": grid})
    assert not list(tmp_path.iterdir())


def test_no_habit_costs_an_optimizer_its_place_or_a_rival_its_decay(tmp_path, capsys):
    odd = [habits.FailsLater, habits.WithoutRate, habits.KeepsAnObject, partial(habits.Sharp, lr=1)]
    found = compare(tmp_path, odd)
    assert "out of ideas" in found.table.note["FailsLater"]
    assert "out of ideas" in found.report.read_text()
    assert found.table.val_error.drop("FailsLater").notna().all()
    last = found.runs["KeepsAnObject"][0].summary["lr"]
    assert last < found.table.lr["KeepsAnObject"] / 10
    entries = {each["job"]: each for each in json.loads((tmp_path / "tuning.json").read_text())}
    assert entries["optimizer=Sharp"]["trials"] == 3
    printed = capsys.readouterr().err
    assert printed.count("cannot be resumed") == 1
    overrule = [
        n for n, runs in found.runs.items() if runs and "overrules_decay" in runs[0].summary
    ]
    assert overrule == ["WithoutRate"]
    assert "Traceback" not in printed


def test_a_stored_run_of_format_3_goes_on_with_its_own_loss_and_step_size(tmp_path):
    stored = shutil.copytree(ROOT / "tests" / "fixtures" / "format_3", tmp_path / "stored")
    whole = train(
        tmp_path / "new", *(ROOT / "tests/fixtures/format_3.txt").read_text().split()[:-1]
    )
    summary = resume(stored)
    assert (summary["own_loss"], summary["lr"]) == ("training_step", pytest.approx(0.05 * 0.9**6))
    assert summary["train_loss"] == pytest.approx(whole["train_loss"], rel=1e-10)
    assert (
        snvrg.load_run(stored, trust=True).predict(X)
        == snvrg.load_run(tmp_path / "new", trust=True).predict(X)
    ).all()
