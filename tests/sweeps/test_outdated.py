"""Repeating a sweep after its data or its code has changed, and after nothing has."""

import importlib
import json
import shutil
import sys
from pathlib import Path

import pytest
import yaml

from snvrg.analysis.report import Report

from helpers import ROOT, summary_of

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
    "rows.csv": "".join(f"{n % 7 + 0.5},{n / 500},{n % 2}\n" for n in range(500)),
    **{f"mine/{g}/own.yaml": f"_target_: stale.{g}.{g}\n" for g in ("model", "loss", "dataset")},
    "mine/optimizer/own.yaml": "_target_: stale.optimizer.optimizer\nlr: 0.1\nbatch_size: 250\n",
}
OWN = ("-m", "dataset=own", "model=own", "loss=own", "optimizer=own,gd", "passes=1")


@pytest.fixture
def sweep(cli, monkeypatch):
    """It forgets the user's modules, as a new process would."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for name, text in FILES.items():
        Path(name).parent.mkdir(exist_ok=True, parents=True)
        Path(name).write_text(text)

    def run(*arguments):
        importlib.invalidate_caches()
        status, printed = cli(*arguments, "output_dir=out", "--config-dir", "mine")
        for name in [name for name in sys.modules if name.partition(".")[0] == "stale"]:
            del sys.modules[name]
        assert status == 0, printed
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
        (("stale/loss.py", "1 *", "2 *"), "the code of the loss", 0),
        (("stale/dataset.py", "1 *", "2 *"), "the data", 0),
        (("rows.csv", "1.5,0.002", "9.5,0.002"), "the data", 0),  # one row, between those sampled
    ],
    ids=["optimizer", "imported file", "loss", "dataset", "row"],
)
def test_changed_jobs_run_again_and_the_old_runs_are_kept(sweep, change, cause, reused):
    assert "Reused 0 of 2 jobs" in sweep(*OWN)
    assert "Reused 2 of 2 jobs" in (printed := sweep(*OWN))
    assert "Warning" not in printed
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


def test_a_run_without_a_record_of_its_code_is_reused_with_a_warning(sweep):
    sweep(*OWN)
    for path in Path("out").glob("*/config.yaml"):
        config = yaml.safe_load(path.read_text())
        del config["sweep"]["sources"]
        path.write_text(yaml.safe_dump(config))
    printed = sweep(*OWN)
    assert ("Reused 2 of 2" in printed, "no record of your code" in printed) == (True, True)


def test_a_tuning_of_the_second_release_reports_and_keeps_its_trials(cli):
    fixtures = ROOT / "tests" / "fixtures"
    old = shutil.copytree(fixtures / "format_2_tuning", Path("out"))
    words = " ".join(Report([old]).verdicts[0].sentences)
    assert "sgd comes first, with a validation error of 53.29%" in words
    assert "does not cover the luck of tuning" in words
    arguments = (*(fixtures / "format_2_tuning.txt").read_text().split(), "output_dir=out")
    assert "Reused 10 of 10 jobs" in cli(*arguments, "sweep.retune=false")[1]

    status, printed = cli(*arguments)
    assert (status, "Reused 6 of 22 jobs" in printed, "luck of tuning" in printed) == (
        0,
        True,
        False,
    )
    listed = [set(each["runs"]) for each in json.loads((old / "tuning.json").read_text())]
    (verdict,) = Report([old]).verdicts
    assert [{run.path.name for run in each.group.runs} for each in verdict.standings] == listed
