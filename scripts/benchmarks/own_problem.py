"""Time a comparison on a user's own problem against their plain loops, and train.py's overhead.

    python scripts/benchmarks/own_problem.py DATA_DIR [--baseline CHECKOUT]

Needs an idle machine. A figure is the median, and the range, of a ratio over rounds in which the
two sides take turns. Plain loops are the same runs on one thread, one after another, each with a
DataLoader over the same Dataset and an evaluation on the validation data after each pass.
"""

import argparse
import contextlib
import io
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import hydra
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, Dataset, TensorDataset

import snvrg
from snvrg.composition import conf_dir, resolve
from snvrg.data.mnist import MNIST
from snvrg.runs.folder import JOB_FOLDERS, RunFolder
from snvrg.training.run import train

from steps import race

ROOT, BATCH, PASSES = Path(__file__).parents[2], 32, 3


class Samples(Dataset):
    """A user's own class, read sample by sample."""

    def __init__(self, inputs: torch.Tensor, labels: torch.Tensor) -> None:
        self.inputs, self.labels = inputs, labels

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> Any:
        return self.inputs[index], self.labels[index]


class Momentum(torch.optim.Optimizer):
    """A user's own optimizer."""

    def __init__(self, params: Any, lr: float = 0.03) -> None:
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:
        if closure is not None:
            with torch.enable_grad():
                closure()
        for group in self.param_groups:
            for p in group["params"]:
                if not (state := self.state[p]):
                    state["velocity"] = torch.zeros_like(p)
                p.add_(state["velocity"].mul_(0.9).add_(p.grad), alpha=-group["lr"])


OPTIMIZERS = {"Momentum": Momentum, "Adam": torch.optim.Adam}


def mlp() -> nn.Module:
    return nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))


def cnn() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 8, 3), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(8, 16, 3), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(400, 10)),
    )


def splits(kind: Any, inputs: Any, labels: Any, size: int) -> dict[str, Any]:
    x, y = torch.tensor(inputs).float(), torch.tensor(labels)
    return {"train": kind(x[:size], y[:size]), "val": kind(x[size:], y[size:])}


def plain_loop(make_model: Any, data: Any, kind: Any, lr: float, passes: int = PASSES) -> float:
    """Returns the seconds of its steps alone."""
    optimizer, seconds = kind((model := make_model()).parameters(), lr), 0.0
    loader = DataLoader(data["train"], BATCH, shuffle=True)
    for done in range(passes):
        start = time.perf_counter()
        for step, (x, y) in enumerate(loader, done * len(loader)):
            optimizer.param_groups[0]["lr"] = (
                lr * (1 + math.cos(math.pi * step / passes / len(loader))) / 2
            )
            optimizer.zero_grad()
            cross_entropy(model(x), y).backward()
            optimizer.step()
        seconds += time.perf_counter() - start
        with torch.no_grad():
            for x, y in DataLoader(data["val"], 256):
                cross_entropy(scores := model(x), y).item(), (scores.argmax(1) != y).sum().item()
    return seconds


def our_steps(data: Any, passes: int) -> float:
    settings = f"optimizer=adamw decay=cosine passes={passes} threads=1 check=false"
    settings += " wandb.mode=disabled trainer.enable_progress_bar=false"
    with hydra.initialize_config_dir(str(conf_dir()), version_base="1.3"):
        config = resolve(hydra.compose("config", settings.split()))
    objects = {"model": mlp, "dataset": lambda: data, "optimizer": Momentum}
    config |= {group: {"name": "own", "_target_": "own"} for group in objects}
    config["optimizer"] |= {"lr": 0.03, "batch_size": BATCH}
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        return train(config | {"output_dir": folder}, objects=objects).summary["train_seconds"]


class Comparison:
    """`plain` repeats the runs that `ours` took last."""

    def __init__(self, make_model: Callable[[], nn.Module], data: Any) -> None:
        self._problem, self._runs = (make_model, data), []

    def ours(self) -> float:
        with tempfile.TemporaryDirectory() as folder:
            start, settings = time.perf_counter(), {"optimizer.batch_size": BATCH}
            snvrg.compare(*self._problem, OPTIMIZERS, PASSES, settings=settings, output_dir=folder)
            seconds = time.perf_counter() - start
            runs = map(RunFolder, Path(folder).glob(JOB_FOLDERS))
            self._runs = [run.read_config()["optimizer"] for run in runs]
        return seconds

    def plain(self) -> float:
        start = time.perf_counter()
        for each in self._runs:
            plain_loop(*self._problem, OPTIMIZERS[each["name"]], each["lr"])
        return time.perf_counter() - start


def timed(checkout: Path, *arguments: str) -> float:
    environment = {**os.environ, "PYTHONPATH": str(checkout / "src")}
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments], cwd=checkout, env=environment, check=True, capture_output=True
    )
    return time.perf_counter() - start


def start_up(checkout: Path) -> float:
    """`python train.py`, beyond importing Lightning and its own training."""
    lightning = timed(checkout, "-c", "import os, pytorch_lightning; os._exit(0)")
    with tempfile.TemporaryDirectory() as folder:
        seconds = timed(checkout, "train.py", f"output_dir={folder}")
        return (
            seconds
            - lightning
            - json.loads(Path(folder, "summary.json").read_text())["train_seconds"]
        )


def each_run_of_a_sweep(checkout: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        seconds = timed(checkout, "train.py", "sweep=fair", f"output_dir={folder}")
        return seconds / len(list(Path(folder).glob(JOB_FOLDERS)))


def main_job(data_dir: Path, checkout: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        job = ("dataset=mnist", f"data_dir={data_dir.absolute()}", "epochs=1")
        return timed(checkout, "train.py", *job, f"output_dir={folder}")


def main() -> None:
    cases = ["step", "mlp", "cnn", "start", "sweep", "lenet"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("--baseline", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--only", nargs="+", choices=cases, default=cases)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    only, rounds = arguments.only, arguments.rounds
    torch.set_num_threads(1)
    digits = load_digits()
    small = partial(splits, inputs=digits.data / 16, labels=digits.target, size=1280)
    for kind in (Samples, TensorDataset) if "step" in only else ():
        ours, plain = (
            partial(our_steps, small(kind), 10),
            partial(plain_loop, mlp, small(kind), Momentum, 0.03, 10),
        )
        race(f"steps / plain, {kind.__name__}", ours, plain, 5 * rounds, "s")
    problems = {"mlp": (mlp, small(Samples))}
    if "cnn" in only:
        images = MNIST(download=False).read(arguments.data_dir).train[:4400]
        pixels = images.inputs.transpose(0, 3, 1, 2) / 255
        problems["cnn"] = cnn, splits(Samples, pixels, images.targets, 4000)
    for name in (name for name in problems if name in only):
        comparison = Comparison(*problems[name])
        first = comparison.ours()
        print(
            f"The first compare of a process, {name}: {first / comparison.plain():.2f}", flush=True
        )
        race(
            f"compare / plain, {name}",
            comparison.ours,
            comparison.plain,
            1 if name == "cnn" else rounds,
            "s",
        )
    commands = {
        "start": start_up,
        "sweep": each_run_of_a_sweep,
        "lenet": partial(main_job, arguments.data_dir),
    }
    for name in (name for name in commands if name in only and arguments.baseline):
        ours, theirs = (partial(commands[name], each) for each in (ROOT, arguments.baseline))
        race(f"ours / baseline, {name}", ours, theirs, 1 if name == "sweep" else rounds, "s")


if __name__ == "__main__":
    main()
