"""How often the intervals of `snvrg.compare` hold the truth, and what they find.

    python scripts/verdict_rates.py --repeats 100 --part 1/2

Each repeat draws new data for three comparisons. Two have SGD and Adam on a small network, with 100
and with 600 validation samples; the truth is their ratio on new samples. The third has SGD at three
budgets, its twin with `lr` in other units, and two that use only 0.8 and 0.5 of their gradients. No
run sees a sample twice, so those shares are the true speed-ups.

It uses one thread. Parts may run side by side, and repeating a command goes on where it stopped.
The tables are of all that is done, so `--repeats 0` only prints them.
"""

import argparse
import json
import math
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch
from torch import nn
from torch.utils.data import TensorDataset

import snvrg
from snvrg.analysis.report import Report
from snvrg.comparison import Comparison
from snvrg.runs.folder import write_atomically

FEATURES, TRAIN, NEW, BATCH = 32, 1600, 50_000, 16
BUDGETS = (0.16, 0.4, 1)
SHARES = {"twin": 1, "four fifths": 0.8, "half": 0.5}
FIGURES = ("snvrg.analysis.figures.all_figures", "snvrg.analysis.trends.all_figures")

Record = dict[str, Any]


def samples(count: int, random: np.random.Generator) -> TensorDataset:
    """Two classes that overlap, in features of unequal scales."""
    x = random.standard_normal((count, FEATURES))
    labels = random.logistic(size=count) < x @ np.resize([1, -1], FEATURES)
    scaled = x * np.geomspace(0.2, 2, FEATURES)
    return TensorDataset(torch.tensor(scaled).float(), torch.tensor(labels).long())


def network() -> nn.Module:
    return nn.Sequential(nn.Linear(FEATURES, 16), nn.ReLU(), nn.Linear(16, 2))


def linear() -> nn.Module:
    return nn.Linear(FEATURES, 2)


def sgd(unit: float, share: float) -> type[torch.optim.Optimizer]:
    class SGD(torch.optim.Optimizer):
        def __init__(self, params: Any, lr: float = 0.3) -> None:
            super().__init__(params, {"lr": lr, "steps": 0})

        @torch.no_grad()
        def step(self) -> None:
            for group in self.param_groups:
                used = math.ceil(share * group["steps"])
                group["steps"] += 1
                if math.ceil(share * group["steps"]) > used:
                    for parameter in group["params"]:
                        parameter -= unit * group["lr"] * parameter.grad

    return SGD


def compared(
    make_model: Any, optimizers: Any, passes: Any, setup: Record, folder: str
) -> Comparison:
    """On data and seeds that only the `setup`'s number decides."""
    random, seed = np.random.default_rng(setup["number"]), 10 * setup["number"]
    data = {"train": samples(TRAIN, random), "val": samples(setup["validation"], random)}
    settings = {"threads": 1, "sweep.workers": 1, "sweep.max_trials": 8, "seed": seed}
    settings |= {"optimizer.batch_size": BATCH, "sweep.select_by": setup["measure"]}
    seeds = range(seed + 1, seed + 6)
    return snvrg.compare(
        make_model, data, optimizers, passes, seeds=seeds, settings=settings, output_dir=folder
    )


def final_values(run: Any, measure: str) -> Record:
    """All that the statistics read of a run."""
    return {
        "optimizer": run.config["optimizer"]["name"],
        "passes": run.config["passes"],
        "seed": run.config["seed"],
        "start": run.metrics[measure].iloc[0],
        "value": run.summary[measure],
        "jackknife": run.summary.get("val_jackknife", {}).get(measure),
    }


@torch.no_grad()
def on_new_samples(run: Any, measure: str, new: TensorDataset) -> float:
    x, labels = new.tensors
    scores = run.model(x)
    if measure == "val_error":
        return (scores.argmax(1) != labels).float().mean().item()
    return nn.functional.cross_entropy(scores, labels).item()


def two_optimizers(setup: Record, folder: str) -> Record:
    comparison = compared(network, ["sgd", "adam"], 0.4, setup, folder)
    measure, new = setup["measure"], samples(NEW, np.random.default_rng([1, setup["number"]]))
    runs = [
        final_values(run, measure) | {"new": on_new_samples(run, measure, new)}
        for own in comparison.runs.values()
        for run in own
    ]
    (pair,) = comparison.pairs.to_dict("records")
    logs = {
        name: np.mean([math.log(run["new"]) for run in runs if run["optimizer"] == name])
        for name in comparison.runs
    }
    truth = math.exp(logs[pair["first"]] - logs[pair["second"]])
    return {"runs": runs, "pair": pair, "truth": truth}


def planted(setup: Record, folder: str) -> Record:
    shares = {"baseline": 1} | SHARES
    units = 10 ** np.random.default_rng([1, setup["number"]]).uniform(-0.5, 0.5, len(shares))
    optimizers = {name: sgd(unit, shares[name]) for name, unit in zip(shares, units, strict=True)}
    comparison = compared(linear, optimizers, BUDGETS, setup, folder)
    runs = [final_values(run, setup["measure"]) for own in comparison.runs.values() for run in own]

    # Optimizers do not affect each other's runs, so this is a comparison of the twins alone.
    twins = [run.folder for name in ("baseline", "twin") for run in comparison.runs[name]]
    told_apart = {
        each.problem.axes["passes"]: each.pairs[0].told_apart for each in Report(twins).verdicts
    }
    return {"runs": runs, "speedups": comparison.speedups.to_dict("records"), "twins": told_apart}


def setups(repeat: int) -> Iterator[Record]:
    measure = ("val_loss", "val_error")[repeat % 2]
    yield {"number": 3 * repeat, "kind": "pair", "validation": 100, "measure": measure}
    yield {"number": 3 * repeat + 1, "kind": "pair", "validation": 600, "measure": measure}
    yield {"number": 3 * repeat + 2, "kind": "planted", "validation": 600, "measure": "val_loss"}


def measured(setup: Record) -> Record:
    started = time.process_time()
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        for drawing in (*FIGURES, "snvrg.runs.curves.draw_curves"):  # nobody would see them
            stack.enter_context(patch(drawing, return_value={}))
        found = two_optimizers(setup, folder) if setup["kind"] == "pair" else planted(setup, folder)
        count = len(list(Path(folder).glob("*/summary.json")))
    return setup | found | {"all_runs": count, "cpu_seconds": time.process_time() - started}


def rates(rows: list[Record], *keys: str) -> str:
    if not rows:
        return ""
    table = pd.DataFrame(rows).groupby(list(keys))
    return table.mean(numeric_only=True).assign(comparisons=table.size()).round(3).to_string()


def tables(records: list[Record]) -> Iterator[str]:
    pairs = [
        {
            "validation": each["validation"],
            "measure": measure,
            "covers": each["pair"]["low"] <= each["truth"] <= each["pair"]["high"],
            "told apart": each["pair"]["told_apart"],
        }
        for each in records
        if "pair" in each
        for measure in (each["measure"], "both")
    ]
    yield rates(pairs, "validation", "measure")
    twins = [
        {"passes": passes, "twins told apart": told_apart}
        for each in records
        for passes, told_apart in each.get("twins", {}).items()
    ]
    yield rates(twins, "passes")
    speedups = [
        {
            "planted": SHARES[row["optimizer"]],
            "passes": row["budget"],
            "estimate": row["speedup"],
            "a bound": bool(row["bound"]),
            "covers": row["low"] <= SHARES[row["optimizer"]] <= row["high"],
            "told from 1": not row["low"] <= 1 <= row["high"],
        }
        for each in records
        for row in each.get("speedups", ())
    ]
    yield rates(speedups, "planted", "passes")
    yield rates(
        [{k: each[k] for k in ("kind", "all_runs", "cpu_seconds")} for each in records], "kind"
    )


def stored(out: Path) -> list[Record]:
    return [json.loads(path.read_text()) for path in sorted(out.glob("*.json"))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=100, help="of all parts together")
    parser.add_argument("--part", default="1/1", metavar="I/N")
    parser.add_argument("--out", type=Path, default=Path("outputs/verdict_rates"), metavar="DIR")
    arguments = parser.parse_args()
    part, parts = map(int, arguments.part.split("/"))
    if not 1 <= part <= parts:
        parser.error(f"--part {arguments.part} is not among 1/{parts} to {parts}/{parts}.")
    torch.set_num_threads(1)
    for repeat in range(part - 1, arguments.repeats, parts):
        for setup in setups(repeat):
            path = arguments.out / f"{setup['number']}.json"
            if not path.exists():
                write_atomically(path, json.dumps(measured(setup)))
    print(*filter(None, tables(stored(arguments.out))), sep="\n\n")


if __name__ == "__main__":
    main()
