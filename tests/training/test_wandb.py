import json
import subprocess

import pytest
import wandb

from helpers import resume, rows, train, warm_python


def records(folder, kind):
    """The records of one kind in a run's offline files, as W&B's own tool reads them."""
    found = []
    for file in sorted(folder.glob("wandb/offline-run-*/*.wandb"), key=lambda f: f.stat().st_mtime):
        inspect = [warm_python(), "-m", "wandb", "leet", "inspect", "--json", str(file)]
        for line in subprocess.check_output(inspect, text=True).splitlines():
            record = json.loads(line)
            found += [record[kind]] if kind in record else []
    return found


def test_the_offline_run_has_every_row_against_gradient_evaluations(tmp_path):
    monitor = "trainer.callbacks._target_=pytorch_lightning.callbacks.LearningRateMonitor"
    train(tmp_path, "wandb.mode=auto", "epochs=1", monitor)
    summary = resume(tmp_path, "epochs=2")
    logged = [record["item"] for record in records(tmp_path, "history")]
    assert [{key: row[key] for key in rows(tmp_path)[0]} for row in logged] == rows(tmp_path)
    assert [row["_step"] for row in logged] == [0, 1, 2]
    assert [row.get("lr-SNVRG") for row in logged] == [None, 0.03, 0.03]
    axes = {
        metric.get("glob_name"): metric.get("step_metric") for metric in records(tmp_path, "metric")
    }
    assert axes["*"] == "grad_evals"
    assert {run["run_id"] for run in records(tmp_path, "run")} == {summary["wandb_id"]}
    assert not records(tmp_path, "stats")


@pytest.mark.parametrize("failing", ["init", "log", "finish"])
def test_a_failure_of_wandb_does_not_end_training(tmp_path, monkeypatch, capsys, failing):
    def fail(*_, **__):
        raise ConnectionError("the service is down")

    monkeypatch.setattr(wandb if failing == "init" else wandb.Run, failing, fail)
    assert train(tmp_path, "wandb.mode=offline", "epochs=2")["status"] == "finished"
    assert len(rows(tmp_path)) == 3
    assert capsys.readouterr().err.count("W&B failed (the service is down)") == 1
