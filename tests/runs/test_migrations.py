"""What earlier versions stored, in today's format."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
import user_frozen
from sklearn.metrics import f1_score

import snvrg
from snvrg.analysis.report import Report
from snvrg.components import flatten_config
from snvrg.data.dataset import shuffled_order
from snvrg.errors import UserError
from snvrg.runs.migrations import as_asked_for, migrated
from snvrg.training.identity import defining

from helpers import ROOT, checkpoint_of, config_of, resume, summary_of, train

FIXTURES = ROOT / "tests" / "fixtures"
FLOWERS = FIXTURES / "flowers.csv"


def with_the_table_at(place, fixture, folder):
    """A copy of a fixture whose settings name the table where it is now."""
    shutil.copytree(FIXTURES / fixture, folder)
    for path in folder.rglob("config.yaml"):
        path.write_text(path.read_text().replace("/tmp/flowers.csv", str(place)))
    return folder


def test_the_migrated_settings_of_each_shipped_choice_are_todays():
    """If this fails after a key was added to a file in conf/, add it to the migration."""
    stored = json.loads((FIXTURES / "settings_3.json").read_text())
    searching = ("optimizer=snvrg_neon", "optimizer=scsg_neon", "optimizer=snvrg_theory")
    solvers = ("optimizer=auto", "optimizer=lbfgs", "optimizer=saga")
    for job, own in stored.items():
        overrides = [
            *job.split(),
            "data_dir=/tmp/data",
            "implied.decay=step",
            "measured_samples=all",
        ]
        if job in searching:
            overrides.append("optimizer.search=neon2")
        if job in solvers:
            overrides.append("optimizer.tolerance=1e-6")
        if job == "optimizer=muon":
            overrides.append("optimizer.only_hidden=false")
        old = as_asked_for(migrated(stored[""] | own))
        assert defining(flatten_config(old)) == defining(flatten_config(config_of(*overrides))), job


def test_a_tuning_reports_and_is_reused_on_request(cli):
    old = with_the_table_at(FLOWERS, "format_3_tuning", Path("out"))
    assert "has a validation error of 16.67%" in " ".join(Report([old]).verdicts[0].sentences)
    (final,) = old.glob("*final*seed-1*")
    assert set(snvrg.load_run(final).predict(FLOWERS)) <= {"rose", "tulip"}

    command = (FIXTURES / "format_3_tuning.txt").read_text().replace("/tmp/flowers.csv", "{}")
    arguments = [word.format(FLOWERS) for word in command.split()]
    arguments += ["output_dir=out", "reuse_outdated=true"]
    assert "Reused 5 of 5" in cli(*arguments)[1]

    (final / "summary.json").unlink()  # as if it had been killed
    saved = checkpoint_of(final)
    saved["config"]["dataset"]["path"] = str(FLOWERS)
    torch.save(saved, final / "checkpoints" / "last.ckpt")
    assert "Reused 4 of 5" in cli(*arguments)[1]
    assert snvrg.load_run(final).config["dataset"]["label"] == "kind"  # which 0.3 had guessed
    assert "Reused 5 of 5" in cli(*arguments)[1]


def test_a_run_of_format_4_ends_as_an_unbroken_one(tmp_path):
    old = shutil.copytree(FIXTURES / "format_4", tmp_path / "old")
    assert "implied" not in snvrg.load_run(old).config
    arguments = (FIXTURES / "format_4.txt").read_text().split()[:-1]
    whole = train(tmp_path / "whole", *arguments, f"dataset.path={FLOWERS}")
    resumed = resume(old, f"dataset.path={FLOWERS}")
    assert resumed["train_loss"] == pytest.approx(whole["train_loss"], rel=1e-9)


def test_a_tuning_of_format_5_has_its_frozen_weights_and_its_metric(cli):
    old = with_the_table_at(FLOWERS, "format_5", Path("out"))
    assert "has a validation error of 16.67%" in " ".join(Report([old]).verdicts[0].sentences)
    (final,) = old.glob("*final*seed-1*")
    run = snvrg.load_run(final, trust=True)
    assert torch.equal(run.model[0].weight, user_frozen.network()[0].weight)
    test = pd.read_csv(FLOWERS).iloc[shuffled_order(40)[-8:]]
    f1 = f1_score(test["kind"], run.predict(test), average="macro")
    assert run.metrics["test_f1"].iloc[-1] == pytest.approx(f1)

    command = (FIXTURES / "format_5.txt").read_text().replace("/tmp/flowers.csv", "{}")
    arguments = [word.format(FLOWERS) for word in command.split()]
    assert "Reused 5 of 5" in cli(*arguments, "output_dir=out", "reuse_outdated=true")[1]


def test_a_run_with_a_users_parts_predicts_and_ends_as_it_would_have(tmp_path):
    """Its model is a partial whose keyword was replaced, and its scheduler has no unit."""
    old = shutil.copytree(FIXTURES / "format_3_own", tmp_path / "old")
    with pytest.raises(UserError, match="trust=True"):
        snvrg.load_run(old).predict(FLOWERS)
    test = pd.read_csv(FLOWERS).iloc[shuffled_order(40)[-8:]]
    wrong = snvrg.load_run(old, trust=True).predict(test) != test["kind"]
    assert wrong.mean() == summary_of(old)["test_error"]
    assert len(Report([old]).problems) == 1
    unbroken = 0.5439120835478389  # in version 0.3
    assert resume(old, f"dataset.path={FLOWERS}")["train_loss"] == pytest.approx(unbroken, rel=1e-9)
