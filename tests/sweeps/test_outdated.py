"""Repeating a sweep and resuming a run after data or code has changed, and after nothing has."""

import importlib
import json
import random
import shutil
import sys
from pathlib import Path

import pytest
import torch
from torch.utils.data import TensorDataset

import snvrg
from snvrg.analysis.report import Report
from snvrg.components import Target
from snvrg.data.user_dataset import source_of
from snvrg.training.sources import stack_versions

from helpers import ROOT, resume, summary_of

FILES = {
    "stale/__init__.py": "",
    "stale/constants.py": "SCALE = 1",
    "stale/model.py": "import torch\nfrom . import constants\n"
    "def model(): return torch.nn.Sequential(torch.nn.Linear(2, 2 * constants.SCALE), "
    "torch.nn.Linear(2 * constants.SCALE, 2))",
    "stale/loss.py": "import torch\n"
    "def loss(outputs, targets): return 1 * torch.nn.functional.cross_entropy(outputs, targets)",
    "stale/optimizer.py": "import torch\n"
    "def optimizer(params, lr): return torch.optim.SGD(params, 1 * lr)",
    "stale/dataset.py": "import numpy, torch\ndef dataset():\n"
    "    rows = torch.tensor(numpy.loadtxt('rows.csv', delimiter=',')).float()\n"
    "    return torch.utils.data.TensorDataset(1 * rows[:, :2], rows[:, 2].long())",
    "site-packages/pkg/__init__.py": "import importlib, torch\ndef optimizer(params, lr):\n"
    "    return torch.optim.SGD(params, lr * importlib.import_module('pkg.rule').SCALE)",
    "site-packages/pkg/rule.py": "SCALE = 1",
    "rows.csv": "".join(f"{n % 7 + 0.5},{n / 500},{n % 2}\n" for n in range(500)),
    **{f"mine/{g}/own.yaml": f"_target_: stale.{g}.{g}\n" for g in ("model", "loss", "dataset")},
    "mine/optimizer/own.yaml": "_target_: stale.optimizer.optimizer\nlr: 0.1\nbatch_size: 250\n",
}
OWN = ("-m", "dataset=own", "model=own", "loss=own", "optimizer=own,gd", "passes=1")
ONE = ("dataset=own", "model=own", "loss=own", "optimizer=own", "passes=1")


@pytest.fixture
def sweep(cli, monkeypatch):
    """It forgets the user's modules, as a new process would."""
    monkeypatch.syspath_prepend(Path("site-packages").absolute())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for name, text in FILES.items():
        Path(name).parent.mkdir(exist_ok=True, parents=True)
        Path(name).write_text(text)

    def run(*arguments, status=0):
        importlib.invalidate_caches()
        found, printed = cli(*arguments, "output_dir=out", "--config-dir", "mine")
        for name in [name for name in sys.modules if name.partition(".")[0] in ("stale", "pkg")]:
            del sys.modules[name]
        assert found == status, printed
        return printed

    return run


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new, 1))


def weights(folder):
    return {summary_of(path.parent)["weights_sha256"] for path in folder.glob("*/summary.json")}


@pytest.mark.parametrize(
    ("change", "cause", "reused"),
    [
        (("stale/optimizer.py", "1 * lr", "2 * lr"), "the code of the optimizer", 1),
        (("stale/constants.py", "1", "2"), "the code of the model", 0),
        (("rows.csv", "1.5,0.002", "9.5,0.002"), "the data", 0),  # one row, between those sampled
    ],
    ids=["optimizer", "imported file", "row"],
)
def test_changed_jobs_run_again_and_the_old_runs_are_kept(sweep, change, cause, reused):
    assert "Reused 0 of 2 jobs" in sweep(*OWN)
    before = weights(Path("out"))
    edit(*change)
    printed = sweep(*OWN)
    assert f"{cause} has changed" in printed
    assert f"Reused {reused} of 2 jobs" in printed
    assert len(weights(Path("out")) & before) == reused
    assert weights(Path("out/outdated/1")) == before - weights(Path("out"))
    assert len(Report([Path("out")]).runs) == 2
    assert len(Report([Path("out/outdated/1")]).runs) == 2 - reused


def test_a_class_with_a_func_of_its_own_is_followed_into_its_base_class(sweep):
    """A partial has a `func` too. No import statement leads to this base class."""
    Path("stale/base.py").write_text(
        "import torch\nclass Base(torch.nn.Linear):\n    func = torch.relu\n"
        "    def __init__(self): super().__init__(2, 2, bias=True)"
    )
    Path("stale/model.py").write_text(
        "import importlib\nclass model(importlib.import_module('stale.base').Base): pass"
    )
    sweep(*OWN)
    edit("stale/base.py", "True", "False")
    assert "the code of the model has changed" in sweep(*OWN)


def test_a_changed_table_gives_a_new_verdict_and_a_killed_run_does_not_resume(sweep):
    fair = ("sweep=fair", "dataset=table", "dataset.path=rows.csv", "optimizer=gd", "passes=1")
    fair += ("sweep.seeds=[1]", "optimizer.lr=0.1")
    sweep(*fair)
    next(Path("out").glob("*_final_*/summary.json")).unlink()
    edit("rows.csv", "1.5,0.002", "900.5,0.002")
    printed = sweep(*fair)
    assert "2 stored runs cannot be reused" in printed
    assert (printed.count("the only one"), "Reused 0 of 2" in printed) == (1, True)


def test_an_edit_that_cannot_matter_changes_nothing(sweep):
    sweep(*OWN)
    edit("stale/loss.py", "targets): return 1 * ", 'targets):\n  "Mine."\n  # One.\n  return 1*')
    edit("stale/constants.py", "1", '1\nif __name__ == "__main__":\n    print(SCALE)')
    printed = sweep(*OWN)
    assert ("Reused 2 of 2" in printed, "Warning" in printed) == (True, False)


@pytest.mark.parametrize("target", ["pkg.optimizer", "stale.optimizer.optimizer"])
def test_any_module_of_an_installed_package_counts(sweep, target):
    """The user's own code may only call it."""
    Path("stale/optimizer.py").write_text(
        "import pkg\ndef optimizer(params, lr): return pkg.optimizer(params, lr)"
    )
    job = ("-m", "optimizer=own", f"optimizer._target_={target}", "model=linear", "passes=1")
    sweep(*job)
    edit("site-packages/pkg/rule.py", "1", "2")
    assert "Reused 0 of 1" in sweep(*job)
    assert weights(Path("out")) != weights(Path("out/outdated/1"))


def test_an_upgrade_outdates_a_sweeps_runs_but_blocks_no_resume(sweep, monkeypatch):
    job = ("-m", "optimizer=gd", "model=linear", "passes=1")
    sweep(*job, "seed=0,1")
    for name in ("snvrg", "torch"):
        monkeypatch.setitem(stack_versions(), name, "99")
    printed = sweep(*job, "seed=1,2", "reuse_outdated=true")
    assert ("Reused 1 of 2" in printed, "snvrg has changed" in printed) == (True, True)
    assert "versions of snvrg and torch" in " ".join(Report([Path("out")]).verdicts[0].sentences)

    (first,) = Path("out").glob("*seed-0*")
    assert resume(first)["status"] == "finished"  # which makes it a run of both versions
    assert "Reused 1 of 3" in sweep(*job, "seed=0,1,2")
    assert "different versions" not in " ".join(Report([Path("out")]).verdicts[0].sentences)


def test_a_job_that_was_resumed_by_hand_is_reused_unless_it_was_extended(sweep):
    job = ("-m", "optimizer=gd", "model=linear", "passes=1", "seed=0,1")
    sweep(*job)
    same, extended = sorted(Path("out").glob("*_seed-*"))
    resume(same)
    resume(extended, "passes=2")
    assert "Reused 1 of 2" in sweep(*job)
    assert summary_of(extended)["passes"] == 1


def test_snvrgs_version_covers_its_source(tmp_path, monkeypatch):
    monkeypatch.setattr(snvrg, "__path__", [str(tmp_path)])
    (tmp_path / "optim").mkdir()
    found = set()
    for text in ("x = 1", "x = 2"):
        (tmp_path / "optim" / "nested.py").write_text(text)
        found.add(stack_versions.__wrapped__()["snvrg"])
    assert len(found) == 2


def test_runs_that_cannot_be_checked_are_set_aside_whole(sweep):
    sweep(*OWN)
    (damaged,), (lost,) = Path("out").glob("*_gd_*"), Path("out").glob("*_optimizer_*")
    (damaged / "config.yaml").unlink()
    Path("stale/optimizer.py").unlink()
    before = sorted(path.relative_to("out") for path in Path("out").glob("*/**/*"))
    printed = sweep(*OWN[:4], "optimizer=gd", "passes=1")
    assert ("Reused 0 of 1" in printed, "cannot be imported" in printed) == (True, True)
    assert all(Path("out/outdated/1", path).exists() for path in before)
    assert not lost.exists()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (("rows.csv", "1.5,0.002,1", "1.5,0.002,0"), "dataset=dataset now has other samples"),
        (("stale/loss.py", "1 *", "2 *"), "the code of the loss has changed (in stale.loss)"),
    ],
    ids=["label", "loss"],
)
def test_a_resume_refuses_a_change_until_it_is_accepted(sweep, change, cause):
    sweep(*ONE)
    edit(*change)
    assert cause in sweep("resume=out", "passes=2", status=2)
    assert summary_of("out")["passes"] == 1
    sweep("resume=out", "passes=2", "reuse_outdated=true")
    assert "Warning" not in sweep("resume=out", "passes=3")
    edit(change[0], change[2], change[1])  # it was accepted for that resume only
    assert cause in sweep("resume=out", "passes=4", status=2)


class Labelled(torch.utils.data.Dataset):
    def __init__(self, targets, noise=lambda: 0.0):
        self.targets, self.noise = targets, noise

    def __len__(self):
        return len(self.targets)

    def __getitem__(self, index):
        return torch.tensor([index + self.noise()]), self.targets[index]


def fingerprint(dataset, **settings):
    target = Target("dataset", {"_target_": "given", "num_classes": 2, **settings}, lambda: dataset)
    return source_of(target).load(Path(), 0).fingerprint()


@pytest.mark.parametrize(
    "make",
    [
        lambda labels: TensorDataset(torch.ones(500, 1), torch.tensor(labels)),
        Labelled,
        lambda labels: Labelled(labels, random.SystemRandom().random),
    ],
    ids=["tensors", "targets", "unrepeatable"],
)
def test_every_label_at_hand_counts_where_not_all_samples_can_be_read(monkeypatch, make):
    monkeypatch.setattr("snvrg.data.user_fingerprint.MOST_SAMPLES", 2)
    labels = [[0] * 500, [0] * 500, [0, 1] + [0] * 498]
    first, same, other = (fingerprint(make(each), val_fraction=0.1) for each in labels)
    assert first == same != other


def test_samples_that_differ_at_each_reading_need_a_fingerprint_to_be_reused(sweep):
    Path("stale/dataset.py").write_text(
        "import os, torch\nclass dataset:\n    def __len__(self): return 20\n"
        "    def __getitem__(self, n): return torch.tensor(list(os.urandom(2))) / 255, n % 2\n"
        "    # def fingerprint(self): return 1"
    )
    job = ("-m", "dataset=own", "dataset.val_fraction=0.2", "optimizer=gd", "passes=1")
    sweep(*job)
    assert "it has no fingerprint()" in sweep(*job)
    edit("stale/dataset.py", "# ", "")
    sweep(*job)
    assert "Reused 1 of 1" in sweep(*job)


def test_a_tuning_of_the_second_release_reports_and_keeps_its_trials(cli):
    fixtures = ROOT / "tests" / "fixtures"
    old = shutil.copytree(fixtures / "format_2_tuning", Path("out"))
    words = " ".join(Report([old]).verdicts[0].sentences)
    assert "sgd comes first, with a validation error of 53.29%" in words
    assert "does not cover the luck of tuning" in words
    arguments = (*(fixtures / "format_2_tuning.txt").read_text().split(), "output_dir=out")
    assert "Reused 10 of 10" in cli(*arguments, "sweep.retune=false", "reuse_outdated=true")[1]

    status, printed = cli(*arguments, "reuse_outdated=true")
    assert "different versions of snvrg" in printed
    assert (status, "Reused 6 of 22 jobs" in printed, "luck of tuning" in printed) == (
        0,
        True,
        False,
    )
    listed = [set(each["runs"]) for each in json.loads((old / "tuning.json").read_text())]
    (verdict,) = Report([old]).verdicts
    assert [{run.path.name for run in each.group.runs} for each in verdict.standings] == listed
