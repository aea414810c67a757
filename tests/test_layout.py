"""What CONTRIBUTING.md says of the source."""

import ast
import re
from collections import defaultdict
from importlib import import_module

import pytest
import torch

from helpers import ROOT

SOURCE = ROOT / "src" / "snvrg"
TREES = {path.relative_to(SOURCE): ast.parse(path.read_text()) for path in SOURCE.rglob("*.py")}


def classes(tree):
    return [node.name for node in tree.body if isinstance(node, ast.ClassDef)]


def test_no_two_classes_share_a_name():
    """But an optimizer and its settings, and the twins for Lightning's two packages."""
    places = defaultdict(list)
    for path, tree in TREES.items():
        for name in classes(tree) if path.name != "unified.py" else ():
            places[name.lstrip("_")].append(path.parent.as_posix())
    related = ({"optim", "training/methods"}, {"solvers", "training/methods"})
    assert {k: v for k, v in places.items() if len(v) > 1 and set(v) not in related} == {}


def test_only_the_algorithms_test_for_an_optimizers_class():
    optimizers = {"Solving", "Neon"}
    for path, tree in TREES.items():
        if path.parts[0] in ("optim", "solvers") and classes(tree):
            found = vars(import_module(".".join(("snvrg", *path.with_suffix("").parts))))
            optimizers |= {n for n in classes(tree) if issubclass(found[n], torch.optim.Optimizer)}
    test = re.compile(rf"(isinstance\(|type\(.*\) is ).*\b({'|'.join(optimizers)})\b")
    outside = [path for path in TREES if path.parts[0] not in ("optim", "solvers")]
    assert {"SNVRGNeon", "Auto"} <= optimizers
    assert [path for path in outside if test.search((SOURCE / path).read_text())] == []


def test_the_files_that_it_names_exist():
    named = set(re.findall(r"`([\w/]+(?:\.py|\.yaml|/))`", (ROOT / "CONTRIBUTING.md").read_text()))
    assert len(named) > 20
    assert [
        each for each in named if not ((SOURCE / each).exists() or (ROOT / each).exists())
    ] == []


@pytest.mark.parametrize(
    "name",
    [
        "data.dataset.ClassificationSource",
        "optim.base.VarianceReducedOptimizer",
        "training.decay.Decay",
        "training.methods.base.Method",
        "training.methods.baselines.Minibatch",
        "training.methods.nested.Scheduled",
    ],
)
def test_a_base_class_of_a_release_is_where_it_was(name):
    module, _, kind = name.rpartition(".")
    assert isinstance(getattr(import_module(f"snvrg.{module}"), kind), type)
