"""What each optimizer offers to `sweep.search=all`."""

import json

import pytest
import torch

from snvrg.training.methods.base import Setup

from helpers import settings_of

TUNED = [
    "sgd",
    "momentum",
    "adam",
    "adamw",
    "mars",
    "nsgd",
    "storm",
    "snvrg",
    "snvrg_adam",
    "snvrg_momentum",
    "snvrg_neon",
]
if hasattr(torch.optim, "Muon"):
    TUNED.append("muon")


@pytest.mark.parametrize("name", TUNED)
def test_each_optimizer_has_six_alternatives_which_reach_it(name):
    found = settings_of(f"optimizer={name}").optimizer.tunable()
    assert sum(len(values) - 1 for values in found.values()) == 6
    assert found.pop("decay.warmup")[:3] == [0, 0.05, 0.2]
    last = {key: values[-1] for key, values in found.items()}
    overrides = [f"optimizer.{key}={json.dumps(value)}" for key, value in last.items()]
    method = settings_of(f"optimizer={name}", *overrides).optimizer
    method.plan(10_000)
    assert {key: values[0] for key, values in method.tunable().items() if key in last} == last

    model = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Linear(2, 2))
    group = method.optimizer(Setup(model, 10_000, 0, None)).param_groups[0]
    for key in last.keys() - {"c"}:
        assert json.dumps(group[key]) == json.dumps(last[key])


@pytest.mark.parametrize(
    ("overrides", "names"),
    [
        ("optimizer=sgd", ["weight_decay", "decay.warmup"]),
        ("optimizer=adamw", ["betas", "weight_decay", "decay.warmup"]),
        ("optimizer=momentum", ["momentum", "weight_decay", "decay.warmup"]),
        ("optimizer=torch_lbfgs", ["decay.warmup"]),
        ("optimizer=saga optimizer.lr=0.1", []),
    ],
)
def test_only_settings_that_it_has_are_tuned(overrides, names):
    assert list(settings_of(*overrides.split()).optimizer.tunable()) == names


def test_the_runs_own_warm_up_comes_first():
    found = settings_of("optimizer=adam").optimizer.tunable(warmup=0.05)
    assert found["decay.warmup"] == [0.05, 0.2, 0]
