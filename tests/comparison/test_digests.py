"""Two objects have one digest if, and only if, they would train alike."""

import linecache
import subprocess
import sys

import pytest
import torch

from snvrg.comparison.digests import digest_of

CELL = '''
import argparse, functools, threading, torch
from torch import nn

args = argparse.Namespace(clip=1.0, seeds=[1, 2], steps=0)
config = {"lr": 0.5, "optimizers": ["sgd"], "calls": 0}
whole = {"momentum": 0.9, "dampening": 0.0}
WEIGHTS, SCALE, log, count = torch.tensor([1.0, 19.0]), 2.0, [], 0


def helper(x, power=2):
    """Of the outputs."""
    return x.pow(power) * SCALE


class Net(nn.Module):
    temperature = 1.5

    def __init__(self, width=4):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, width), nn.ReLU(), nn.Dropout(0.1))
        self.layers.register_forward_hook(lambda _, __, out: out + 3)
        self.activation, self.lock, self.kinds = torch.tanh, threading.Lock(), {"a", "b", "c"}

    def forward(self, x):
        log.append(len(x))
        return helper(self.activation(self.layers(x))).sum(dim=1, keepdim=True) / self.temperature


class Mine(torch.optim.SGD):
    taken = 0

    @torch.no_grad()
    def step(self, closure=None):
        global count
        count += 1
        args.steps += 1
        config["calls"] += 1
        Mine.taken += 1
        for group in self.param_groups:
            group["lr"] *= config["lr"]
            nn.utils.clip_grad_norm_(group["params"], args.clip)
        return super().step(closure)


class Plain(Mine):
    pass


def with_weight(weight):
    return lambda outputs, targets: weight * (WEIGHTS * outputs).mean()


make = lambda params, lr: Plain(params, lr * whole["momentum"], **whole)
loss, optimizer = with_weight(7), functools.partial(make, lr=0.25)
torch.manual_seed(0)
model = Net()
'''


def run(cell):
    """As a notebook does, which keeps each cell's text for `inspect`."""
    name, found = f"<cell {len(linecache.cache)}>", {"__name__": "notebook"}
    linecache.cache[name] = len(cell), None, cell.splitlines(keepends=True), name
    exec(compile(cell, name, "exec"), found)
    return found


def digests(found):
    return {part: digest_of(found[part]) for part in ("model", "loss", "optimizer")}


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        ("width=4", "width=5", "model"),
        ("nn.ReLU()", "nn.GELU()", "model"),
        ("Dropout(0.1)", "Dropout(0.2)", "model"),
        ("torch.tanh", "torch.sigmoid", "model"),
        ("temperature = 1.5", "temperature = 2.5", "model"),
        ("/ self.temp", "* self.temp", "model"),
        ("out + 3", "out + 4", "model"),
        ("power=2", "power=3", "model"),
        ("]), 2.0", "]), 3.0", "model"),
        ("keepdim=True", "dtype=True", "model"),
        ("model = Net()", "model = Net(); model.layers[0].bias.requires_grad_(False)", "model"),
        ("model = Net()", "model = Net(); nn.init.zeros_(model.layers[0].bias)", "model"),
        ("19.0", "18.0", "loss"),
        ("with_weight(7)", "with_weight(8)", "loss"),
        ("clip=1.0", "clip=2.0", "optimizer"),
        ('"lr": 0.5', '"lr": 0.6', "optimizer"),
        ('"dampening": 0.0', '"dampening": 0.1', "optimizer"),
        ("lr=0.25", "lr=0.35", "optimizer"),
        ("] *= config", "] /= config", "optimizer"),
        ("optim.SGD", "optim.Adam", "optimizer"),
        ("seeds=[1, 2]", "seeds=[1, 2, 3]", None),
        ('["sgd"]', '["sgd", "adam"]', None),
        ("Of the outputs", "Of any tensor", None),
        ("class Net", "# A comment.\n\n\nclass Net", None),
    ],
)
def test_an_edit_changes_the_digest_of_its_part_alone(old, new, part):
    assert CELL.count(old) == 1
    before, after = digests(run(CELL)), digests(run(CELL.replace(old, new)))
    assert [each for each in before if before[each] != after[each]] == ([part] if part else [])


def test_counters_and_logs_are_no_part_of_it():
    found = run(CELL)
    before, other = digests(found), found["Net"]()
    other(torch.ones(3, 2)).sum().backward()
    found["optimizer"](other.parameters()).step()
    assert (found["log"], found["count"], found["Mine"].taken) == ([3], 1, 1)
    assert digests(found) == before


def test_another_process_gets_the_same(tmp_path):
    printing = (
        "from snvrg.comparison.digests import digest_of\n"
        "print(*map(digest_of, [model, loss, optimizer]))"
    )
    (tmp_path / "script.py").write_text(CELL + printing)
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert done.stdout.split() == list(digests(run(CELL)).values()), done.stderr


@pytest.mark.skipif(torch.__version__ < "2.1", reason="it cannot compile on Python 3.11")
def test_compiling_a_network_leaves_it_the_same():
    network = torch.nn.Linear(2, 2)
    assert digest_of(torch.compile(network)) == digest_of(network)


@pytest.mark.xdist_group("transformers")
def test_a_hash_that_differs_between_processes_is_no_part_of_it():
    transformers = pytest.importorskip("transformers")
    config = transformers.GenerationConfig.from_model_config(transformers.GPT2Config())
    before = digest_of(config)
    config._original_object_hash += 1
    assert digest_of(config) == before
    config.top_k = 7
    assert digest_of(config) != before
