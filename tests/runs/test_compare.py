import functools
import inspect
import math
import re

import hydra
import pandas as pd
import pytest
import torch
from hydra.core.global_hydra import GlobalHydra

import snvrg
from snvrg.errors import UserError
from snvrg.training.decay import StepDecay

from helpers import checkpoint_of, compose
from user_parts import Points, arrays, quantile

SMALL = {"lr": [1e-6, 0.3], "batch_size": [16]}


def test_it_tunes_alike_on_python_objects_and_predicts(figures, tmp_path):
    optimizers = {"snvrg": "snvrg", "mine": functools.partial(torch.optim.RMSprop, alpha=0.5)}
    state = torch.get_rng_state()
    with hydra.initialize(version_base=None):  # as in a Hydra application of the user's
        callers = GlobalHydra.instance().hydra
        comparison = snvrg.compare(
            lambda: torch.nn.Linear(4, 1),
            Points("value", size=200),
            optimizers,
            passes=8,
            loss=functools.partial(quantile, q=0.5),
            seeds=[4, 5],
            grids=dict.fromkeys(optimizers, SMALL),
            output_dir=tmp_path,
        )
        assert GlobalHydra.instance().hydra is callers
    assert torch.equal(state, torch.get_rng_state())
    table, (x, _, values) = comparison.table, arrays(200)
    assert list(table["lr"]) == [0.3, 0.3]
    assert table["val_loss"].is_monotonic_increasing
    for name, runs in comparison.runs.items():
        assert [run.config["seed"] for run in runs] == [4, 5]
        assert table.loc[name, "val_loss"] == pytest.approx(
            sum(r.summary["val_loss"] for r in runs) / 2
        )
        assert all(8 <= run.summary["passes"] < 8.2 for run in runs)
    run = comparison.runs["mine"][0]
    whole = 0.9 * run.summary["train_loss"] + 0.1 * run.summary["val_loss"]
    assert abs(run.predict(x) - values[:, 0]).mean() / 2 == pytest.approx(whole, rel=1e-4)
    again = snvrg.load_run(run.folder, model=lambda: torch.nn.Linear(4, 1))
    assert (again.predict(x) == run.predict(x)).all()
    assert comparison.figures.keys() == {"curves", "targets", "sensitivity"}
    assert re.search(f"{table.index[0]} (is best|comes first)", comparison.verdict)
    assert "does not cover the luck of tuning" in comparison.verdict
    first, second = ([run.summary["val_loss"] for run in comparison.runs[n]] for n in table.index)
    (pair,) = comparison.pairs.itertuples(index=False)
    assert pair._fields == ("first", "second", "ratio", "low", "high", "told_apart")
    assert pair.ratio == pytest.approx((math.prod(first) / math.prod(second)) ** 0.5)
    stored = pd.read_csv(comparison.report.with_name("pairs.csv"))
    pd.testing.assert_frame_equal(stored[list(pair._fields)], comparison.pairs)
    assert "mine" in comparison.report.read_text()


SHARED = torch.nn.Linear(4, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"make_model": SHARED}, "a new network"),
        ({"make_model": lambda: SHARED}, "a new network"),
        ({"make_model": lambda: torch.nn.Linear(5, 3)}, "does not work on inputs of shape"),
        ({"optimizers": ["sdg"]}, "optimizer=sdg is not a choice"),
        ({"optimizers": "sgd"}, "must be a list"),
        ({"grids": {"sgd": {"batch_size": [10**6]}}}, "the training set has only"),
        (
            {
                "optimizers": ["sgd", "adam"],
                "grids": {"sgd": SMALL, "adam": {"lr": [1, 2, 3], "batch_size": [4]}},
            },
            "unequal numbers of trials",
        ),
        ({"settings": {"trainer.devices": 2}}, "stay in their process"),
        ({"settings": {"sweep": {"seeds": [7]}}}, "Use its argument seeds="),
        ({"settings": {"sweep.grids.sgd.lr": [0.5]}}, "Use its argument grids="),
        ({"seconds": 1}, "Give one budget"),
        ({"baseline": "adam"}, "adam is not among sgd"),
    ],
)
def test_what_would_not_be_a_fair_comparison_is_refused(tmp_path, arguments, message):
    usual = {"make_model": lambda: torch.nn.Linear(4, 3), "dataset": Points(), "passes": 1}
    usual |= {"optimizers": ["sgd"], "grids": {"sgd": SMALL}, "output_dir": tmp_path}
    with pytest.raises(UserError, match=message):
        snvrg.compare(**usual | arguments)


def test_an_optimizers_setting_that_is_given_is_not_searched_for(tmp_path):
    data = torch.utils.data.TensorDataset(torch.randn(60, 2), torch.arange(60) % 2)
    given = {"optimizer.lr": 2e-5, "optimizer.batch_size": 9}
    comparison = snvrg.compare(
        lambda: torch.nn.Linear(2, 2),
        data,
        ["sgd"],
        passes=1,
        seeds=[1],
        settings=given,
        output_dir=tmp_path / "out",
    )
    used = comparison.runs["sgd"][0].config["optimizer"]
    assert (used["lr"], used["batch_size"]) == (2e-5, 9)
    assert len(list(tmp_path.glob("out/*_tuning_*"))) == 1


def on_points(optimizers, tmp_path, settings=(), **arguments):
    settings = {"optimizer.batch_size": 16, "sweep.select_by": "train_loss", **dict(settings)}
    return snvrg.compare(
        lambda: torch.nn.Linear(4, 3),
        Points(size=320),
        optimizers,
        settings=settings,
        output_dir=tmp_path,
        **arguments,
    )


def test_a_far_start_finds_the_optimum_and_useless_optimizers_get_a_warning(tmp_path):
    optimizers = {
        "near": functools.partial(torch.optim.SGD, lr=1.0),
        "far": functools.partial(torch.optim.SGD, lr=1e-5),
        "deaf": lambda params, lr=0.1: torch.optim.SGD(params, 0.5),
        "idle": lambda params, lr=0.1: torch.optim.SGD(params, 0.0),
    }
    comparison = on_points(optimizers, tmp_path, passes=0.5, seeds=[1])
    assert comparison.table["lr"]["far"] == comparison.table["lr"]["near"]
    assert "deaf: it ignores lr" in comparison.verdict
    assert "idle: the winner has learnt next to nothing" in comparison.verdict
    assert comparison.verdict.count("Warning") == 2


def test_a_races_cost_is_that_of_the_step_at_the_target_within_a_tenth(tmp_path):
    optimizers, race = {"slow": "sgd", "quick": "sgd"}, {"stop_at.train_loss": 0.7}
    grids = {"slow": {"lr": [0.05]}, "quick": {"lr": [0.1]}}
    table, exact = (
        on_points(optimizers, tmp_path / str(len(more)), race | more, grids=grids, seeds=[1]).table
        for more in ({}, {"log_every": 0.01})
    )
    assert list(table.index) == ["quick", "slow"]
    assert list(table["cost_to_target"]) == pytest.approx(list(exact["passes"] * 320), rel=0.1)


def test_it_takes_seconds_and_a_torch_scheduler(tmp_path):
    decay = functools.partial(torch.optim.lr_scheduler.ConstantLR, factor=0.5, total_iters=10**9)
    given = {"decay": decay, "decay.unit": "steps", "optimizer.lr": 0.5, "stop_at.train_loss": 0.5}
    comparison = on_points(["sgd"], tmp_path, given, seconds=60, seeds=[1])
    (run,) = comparison.runs["sgd"]
    assert (run.config["seconds"], run.config["passes"], run.summary["lr"]) == (60, None, 0.25)
    assert "time in seconds to training loss" in comparison.verdict
    assert 0 < comparison.table["cost_to_target"]["sgd"] <= run.summary["train_seconds"]


def test_the_settings_may_hold_the_grid_of_any_optimizer(tmp_path):
    """One of the user's gets no grid of ours, whatever its name."""
    given = {"sweep.grids.sgd.lr": [0.125], "sweep.grids.snvrg.lr": [0.5]}
    comparison = on_points({"plain": "sgd", "snvrg": torch.optim.SGD}, tmp_path, given, seeds=[1])
    assert dict(comparison.table["lr"]) == {"plain": 0.125, "snvrg": 0.5}
    assert "ratio" not in comparison.table


class Spotter(torch.nn.Linear):
    """It has attributes that a `functools.partial` has too."""

    keywords, func = ("yes", "no"), torch.nn.functional.relu

    def __init__(self, input_shape, num_classes):
        super().__init__(*input_shape, num_classes)


class KnowsItsBatch(torch.optim.SGD):
    def __init__(self, params, lr, batch_size, momentum):
        super().__init__(params, lr, momentum)


def test_a_partials_keywords_win_over_ours_and_give_way_to_the_users_settings(tmp_path):
    """The model has a spare output, whose class the loss's weights expect."""
    optimizer = functools.partial(KnowsItsBatch, lr=0.1, batch_size=20, momentum=0.9)
    weights = torch.ones(4)
    found = snvrg.compare(
        functools.partial(Spotter, num_classes=4),
        Points(size=320),
        {"mine": optimizer},
        1,
        loss=functools.partial(torch.nn.CrossEntropyLoss, weight=weights),
        seeds=[1],
        grids={"mine": {"momentum": [0.5]}},
        settings={"sweep.max_trials": 4, "decay": functools.partial(StepDecay, every=7)},
        output_dir=tmp_path,
    )
    (run,) = found.runs["mine"]
    assert (run.config["model"]["name"], run.model.out_features) == ("Spotter", 4)
    steps = {snvrg.load_run(folder).summary["step"] for folder in tmp_path.glob("*_seed-*")}
    assert steps == {math.ceil(288 / 20)}
    assert checkpoint_of(run.folder)["optimizer_state"]["param_groups"][0]["momentum"] == 0.5


def test_its_seeds_are_those_of_the_fair_sweep():
    usual = inspect.signature(snvrg.compare).parameters["seeds"].default
    assert list(usual) == list(compose("sweep=fair").sweep.seeds)
