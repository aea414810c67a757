"""How often `snvrg.compare` tells twins apart, and finds a contestant that wastes half its budget.

    python scripts/verdict_rates.py --repeats 20 --out outputs/verdict_rates.jsonl

Each comparison has SGD, the same SGD with `lr` in other units, and one that ignores every other
gradient. Contestants do not affect each other's runs, so the report on two of them is the verdict
of a comparison of those two. Repeating the command goes on where it stopped.
"""

import argparse
import itertools
import json
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch
from sklearn.datasets import load_digits, make_friedman1
from torch import nn
from torch.utils.data import TensorDataset

import snvrg
from snvrg.analysis.report import Report

TRAIN, VALIDATION, PASSES = 320, 600, 3
PROBLEMS: dict[str, tuple[Callable[[], nn.Module], str]] = {
    "MLP on the digits": (
        lambda: nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10)),
        "val_error",
    ),
    "MLP on Friedman's regression": (
        lambda: nn.Sequential(nn.Linear(10, 32), nn.ReLU(), nn.Linear(32, 1)),
        "val_loss",
    ),
    "Logistic regression on the digits": (lambda: nn.Linear(64, 10), "train_loss"),
}
Case = tuple[str, str, int]
"""The problem, whether the batches are fixed or searched, and the number of the repeat."""


def dataset(problem: str, random: np.random.Generator) -> dict[str, TensorDataset]:
    if "digits" in problem:
        x, y = load_digits(return_X_y=True)
        inputs, targets = torch.tensor(x / 16).float(), torch.tensor(y)
    else:
        x, y = make_friedman1(2000, noise=0.5, random_state=0)
        inputs, targets = (torch.tensor((a - a.mean(0)) / a.std(0)).float() for a in (x, y))
    order = random.permutation(len(x))
    parts = {"train": order[:TRAIN], "val": order[TRAIN : TRAIN + VALIDATION]}
    return {name: TensorDataset(inputs[rows], targets[rows]) for name, rows in parts.items()}


def sgd(unit: float, wasteful: bool = False) -> type[torch.optim.Optimizer]:
    class SGD(torch.optim.Optimizer):
        def __init__(self, params: Any, lr: float = 0.1) -> None:
            super().__init__(params, {"lr": lr, "steps": 0})

        @torch.no_grad()
        def step(self) -> None:
            for group in self.param_groups:
                group["steps"] += 1
                for p in () if wasteful and group["steps"] % 2 == 0 else group["params"]:
                    p -= unit * group["lr"] * p.grad

    return SGD


def measure(case: Case) -> dict[str, Any]:
    problem, batches, repeat = case
    number = 2 * (len(PROBLEMS) * repeat + list(PROBLEMS).index(problem)) + (batches == "fixed")
    random, (make_model, metric) = np.random.default_rng(number), PROBLEMS[problem]
    units = 10 ** random.uniform(-1, 1, 3)
    contestants = {"a": sgd(units[0]), "twin": sgd(units[1]), "wasteful": sgd(units[2], True)}
    settings = {"threads": 1, "seed": 10 * number, "sweep.select_by": metric}
    settings |= {"optimizer.batch_size": 16} if batches == "fixed" else {}
    with (
        tempfile.TemporaryDirectory() as folder,
        patch("snvrg.runs.curves.draw_curves"),  # nobody would see the figures
        patch("snvrg.analysis.figures.all_figures", return_value={}),
    ):
        comparison = snvrg.compare(
            make_model,
            dataset(problem, random),
            contestants,
            PASSES,
            seeds=range(10 * number + 1, 10 * number + 6),
            settings=settings,
            output_dir=folder,
        )
        pairs = {}
        for other in ("twin", "wasteful"):
            runs = [run.folder for name in ("a", other) for run in comparison.runs[name]]
            (verdict,) = filter(None, Report(runs).verdicts)
            (pairs[other],) = verdict.pairs
        count = len(list(Path(folder).glob("*/summary.json")))
    waste = pairs["wasteful"]
    of_three = comparison.pairs.set_index(["first", "second"])["told_apart"]
    return {
        "problem": problem,
        "batches": batches,
        "repeat": repeat,
        "twins told apart": pairs["twin"].told_apart,
        "waste found": waste.told_apart and (waste.first == "a") == (waste.ratio < 1),
        "twins, among three": bool(any(of_three.get(k) for k in [("a", "twin"), ("twin", "a")])),
        "waste, among three": bool(of_three.get(("a", "wasteful"))),
        "runs of each": count / len(contestants),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=20, help="for each of the six cases")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("outputs/verdict_rates.jsonl"))
    arguments = parser.parse_args()
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    arguments.out.touch()
    rows = list(map(json.loads, arguments.out.read_text().splitlines()))
    done = {(row["problem"], row["batches"], row["repeat"]) for row in rows}
    every = itertools.product(range(arguments.repeats), PROBLEMS, ("fixed", "searched"))
    cases = [(p, b, n) for n, p, b in every if (p, b, n) not in done]
    with ProcessPoolExecutor(arguments.workers) as pool, arguments.out.open("a") as stream:
        for row in pool.map(measure, cases):
            rows.append(row)
            print(json.dumps(row), file=stream, flush=True)
    table = pd.DataFrame(rows).drop(columns="repeat").groupby(["problem", "batches"])
    means = table.mean().assign(comparisons=table.size())
    print(means.round(3).to_string(), f"\nIn all:\n{means.mean().round(3).to_string()}")


if __name__ == "__main__":
    main()
