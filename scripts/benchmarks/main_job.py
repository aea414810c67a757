"""Time train.py against a textbook loop, torchzero and the bare forward and backward passes.

    python scripts/benchmarks/main_job.py DATA_DIR

Needs the `benchmark` extra and an idle machine. Each round runs every contestant once, for the
same gradient evaluations, in a shuffled order. A figure is the median over rounds of a ratio.
"""

import argparse
import contextlib
import copy
import io
import random
import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import hydra
import torch
import torchzero
from torch import Tensor
from torch.nn.functional import cross_entropy

from snvrg import NestedSchedule
from snvrg.composition import conf_dir, resolve
from snvrg.kernels import lenet
from snvrg.training.build import Parts, build_parts
from snvrg.training.run import train
from snvrg.training.settings import to_settings

import textbook

SCHEDULES = {
    "mnist": NestedSchedule.geometric(512, 8),
    "cifar10": NestedSchedule.geometric(1024, 8),
}
ONE_LEVEL = NestedSchedule.geometric(512, 8, levels=1)


@dataclass
class Case:
    overrides: list[str]
    parts: Parts
    grad_evals: int

    def batches(self, schedule: NestedSchedule) -> textbook.Steps:
        return textbook.steps_of(schedule, self.parts.data.size, self.grad_evals)


def ours(case: Case, schedule: NestedSchedule, *overrides: str) -> float:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        budget = f"trainer.max_steps={len(case.batches(schedule))}"
        cfg = hydra.compose("config", [*case.overrides, *overrides, budget, f"output_dir={folder}"])
        with contextlib.redirect_stdout(io.StringIO()):
            return train(resolve(cfg)).summary["train_seconds"]


def floor(case: Case, schedule: NestedSchedule, compiled: bool) -> float:
    """The passes one after another: the compiled ones, or torch's on all its threads."""
    model = copy.deepcopy(case.parts.model)
    parameters = list(model.parameters())
    batches = [(level, case.parts.batch(indices)) for level, indices in case.batches(schedule)]
    start = time.perf_counter()
    for level, (images, labels) in batches:
        for _ in range(2 if level else 1):
            if compiled:
                lenet.gradient(parameters, images, labels)
            else:
                torch.autograd.grad(cross_entropy(model(images), labels), parameters)
    return time.perf_counter() - start


def textbook_loop(case: Case, schedule: NestedSchedule) -> float:
    data, steps = case.parts.data, case.batches(schedule)
    return textbook.seconds(data.input_shape, steps, textbook.loader_of(data.train, steps))


def with_torchzero(case: Case) -> float:
    """Our compiled passes and our batches. Level 0 gives its "full" gradient."""
    model = copy.deepcopy(case.parts.model)
    parameters = list(model.parameters())
    svrg = torchzero.m.SVRG(ONE_LEVEL.steps_per_loop - 1)
    optimizer = torchzero.Optimizer(model.parameters(), svrg, torchzero.m.LR(textbook.LR))

    def closure(batch: tuple[Tensor, Tensor], backward: bool = True) -> Tensor:
        loss, gradient = lenet.gradient(parameters, *batch)
        for parameter, value in zip(parameters, gradient, strict=True):
            parameter.grad = value
        return loss

    batches = case.batches(ONE_LEVEL)
    start = time.perf_counter()
    for level, indices in batches:
        if level == 0:
            full = partial(closure, case.parts.batch(indices))
        else:
            optimizer.step(partial(closure, case.parts.batch(indices)), full_closure=full)
    return time.perf_counter() - start


def measure(dataset: str, data_dir: Path, grad_evals: int, rounds: int) -> None:
    overrides = [f"dataset={dataset}", f"data_dir='{data_dir}'"]
    settings = to_settings(resolve(hydra.compose("config", [*overrides, "output_dir=unused"])))
    data = settings.dataset.load(settings.data_dir, settings.seed)
    case, schedule = (
        Case(overrides, build_parts(settings, data, smallest_batch=8), grad_evals),
        SCHEDULES[dataset],
    )
    contestants: dict[str, Callable[[], float]] = {
        "train.py": partial(ours, case, schedule),
        "train.py, 1 thread": partial(ours, case, schedule, "threads=1"),
        "train.py, K = 1": partial(ours, case, ONE_LEVEL, "optimizer=scsg"),
        "textbook loop": partial(textbook_loop, case, schedule),
        "torchzero": partial(with_torchzero, case),
        "floor": partial(floor, case, schedule, compiled=True),
        "train.py, not compiled": partial(ours, case, schedule, "model.compiled=false"),
        "floor, not compiled": partial(floor, case, schedule, compiled=False),
    }
    seconds: dict[str, list[float]] = {name: [] for name in contestants}
    for number in range(rounds):
        for name in random.Random(number).sample(list(contestants), len(contestants)):
            seconds[name].append(contestants[name]())

    print(f"\n{dataset}: up to {grad_evals:,} gradient evaluations, {rounds} rounds")
    for name, times in seconds.items():
        print(f"  {name:<48}{statistics.median(times):6.2f} s")
    for top, bottom in (
        ("textbook loop", "train.py"),
        ("torchzero", "train.py, K = 1"),
        ("train.py", "floor"),
        ("train.py, 1 thread", "floor"),
        ("textbook loop", "train.py, not compiled"),
        ("train.py, not compiled", "floor, not compiled"),
    ):
        ratios = [a / b for a, b in zip(seconds[top], seconds[bottom], strict=True)]
        middle, spread = statistics.median(ratios), f"{min(ratios):.2f} to {max(ratios):.2f}"
        print(f"  {f'{top} / {bottom}':<48}{middle:6.2f}    ({spread})", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("--datasets", nargs="+", choices=list(SCHEDULES), default=list(SCHEDULES))
    parser.add_argument("--grad-evals", type=int, default=23_040)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    with hydra.initialize_config_dir(str(conf_dir()), version_base="1.3"):
        for dataset in arguments.datasets:
            measure(dataset, arguments.data_dir, arguments.grad_evals, arguments.rounds)


if __name__ == "__main__":
    main()
