"""Other versions of torch, Lightning and W&B, and other systems, as far as they can be feigned."""

import re
from types import SimpleNamespace

import pytest
import torch
from torch import nn

from snvrg import SNVRG, NestedSchedule, compat
from snvrg.errors import UnsupportedVersion
from snvrg.models.linear import linear_layer
from snvrg.objectives.threaded import has_hooks
from snvrg.optim.isolation import rewinding_randomness
from snvrg.training.recording import wandb_client

import user_parts
from helpers import ROOT, command, resume, train


def test_every_private_name_of_torch_in_the_source_is_looked_for_on_import():
    used = set()
    for path in (ROOT / "src").rglob("*.py"):
        if path.name != "compat.py":
            used |= set(re.findall(r"\btorch\.(_(?!_|dynamo)\w+)", path.read_text()))
    assert used
    assert used <= set(compat.TORCH_NAMES)


def test_a_missing_name_of_torch_is_named(monkeypatch):
    monkeypatch.delattr(torch, "_foreach_sub")
    with pytest.raises(UnsupportedVersion, match="installed torch has no _foreach_sub"):
        compat.check_torch()


def test_without_torchs_lists_of_hooks_the_fast_paths_are_left():
    layer = nn.Linear(2, 2)
    assert (has_hooks(layer), linear_layer(layer)) == (False, layer)
    del layer._forward_hooks
    assert (has_hooks(layer), linear_layer(layer)) == (True, None)
    optimizer = SNVRG(layer, 0.1, NestedSchedule((1,), ()))
    assert compat.without_profiling(optimizer) != optimizer.step
    del optimizer._optimizer_step_pre_hooks
    assert compat.without_profiling(optimizer) == optimizer.step


@pytest.mark.parametrize("optimizer", ["adam", "mars", "snvrg_adam"])
def test_no_step_on_a_cpu_spends_its_seconds_looking_for_a_gpu(tmp_path, monkeypatch, optimizer):
    looks, check = [], "_accelerator_graph_capture_health_check"
    monkeypatch.setattr(torch.optim.Adam, check, lambda self: looks.append(self), raising=False)
    train(tmp_path, f"optimizer={optimizer}", "trainer.max_steps=3")
    assert looks == []


def test_lightnings_counters_go_on_where_a_run_stopped(tmp_path):
    watcher = "trainer.callbacks=[{_target_:user_parts.Batches}]"
    train(tmp_path, "epochs=3", "trainer.max_steps=100")
    user_parts.Batches.seen.clear()
    resume(tmp_path, watcher)
    counters = [(step, epoch) for step, epoch, *_ in user_parts.Batches.seen]
    assert counters == [(n + 1, n // 96) for n in range(100, 288)]


def test_a_setting_that_wandb_has_dropped_is_not_blamed_on_the_user(cli, monkeypatch):
    monkeypatch.setitem(wandb_client.PRIVATE, "x_dropped", True)
    status, printed = cli("wandb.mode=offline", "epochs=0")
    assert (status, "installed wandb has no Settings.x_dropped" in printed) == (2, True)


def test_the_generator_of_a_macs_gpu_is_rewound_without_naming_it(monkeypatch):
    states = []
    monkeypatch.setattr(torch.mps, "get_rng_state", lambda: "before")
    monkeypatch.setattr(torch.mps, "set_rng_state", lambda state: states.append(state))
    with rewinding_randomness([SimpleNamespace(is_cpu=False, device=torch.device("mps"))]):
        states.clear()
    assert states == ["before"]


def test_muon_says_which_torch_it_needs(cli, monkeypatch):
    monkeypatch.delattr(torch.optim, "Muon", raising=False)
    status, printed = cli("optimizer=muon")
    assert (status, "needs torch 2.9 or newer" in printed, printed.count("\n")) == (2, True, 1)


def test_no_librarys_warning_reaches_the_terminal(tmp_path):
    quiet = ("wandb.mode=disabled", "trainer.enable_progress_bar=false")
    started = command(*quiet, "epochs=1", "trainer.max_steps=9", f"output_dir={tmp_path}")
    assert (started.stderr, command(f"resume={tmp_path}").stderr) == ("", "")
