import functools

import hydra
import pytest
import torch
from hydra.core.global_hydra import GlobalHydra

import snvrg
from snvrg.errors import UserError

from user_parts import Points, arrays, quantile

SMALL = {"lr": [1e-6, 0.3], "batch_size": [16]}


def test_it_tunes_alike_on_python_objects_and_predicts(tmp_path):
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
    assert comparison.verdict.startswith(f"{table.index[0]} is best")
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
        ({"output_dir": "/"}, "is not empty"),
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
