"""Runs' folders with chosen numbers, so that what a report should say is known."""

import json
from dataclasses import asdict

import pandas as pd
import yaml

from snvrg.metrics import LOSS, PERPLEXITY, Metric, columns_for

F1 = Metric("f1", "f1", higher_is_better=True)


def write_run(
    folder,
    losses,
    name="sgd",
    status="finished",
    seed=0,
    step=100,
    data="abc",
    columns=None,
    settings=None,
    summary=None,
    **optimizer,
):
    """Each row is one step of `step` gradient evaluations. `val_f1` ranks, if it is a column."""
    folder.mkdir(parents=True)
    groups = {group: {"name": group[0]} for group in ("dataset", "model", "decay")}
    config = {
        **groups,
        "optimizer": {"name": name, "lr": 0.1, **optimizer},
        "seed": seed,
        "output_dir": str(folder),
        **(settings or {}),
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    counters = dict.fromkeys(("epoch", "step", "passes", "train_seconds"), range(len(losses)))
    rows = pd.DataFrame(counters | {"train_loss": losses} | (columns or {}))
    rows.assign(grad_evals=step * rows.index).to_csv(folder / "metrics.csv", index=False)
    if status:
        ending = {"status": status, "format_version": 1, "data_fingerprint": data}
        (folder / "summary.json").write_text(json.dumps(ending | (summary or {})))
    if columns:
        described = columns_for([F1, PERPLEXITY], ("val", "test"), ()).values()
        ranking = F1 if "val_f1" in columns else LOSS
        record = {"metrics": list(map(asdict, described)), "default_metric": ranking.on("val").name}
        (folder / "data.json").write_text(json.dumps(record))
