"""Time small steps against an earlier checkout, the bare passes and scikit-learn's SAGA.

    python scripts/benchmarks/steps.py DATA_DIR --baseline CHECKOUT --libsvm a9a news20

Needs an idle machine. A figure is the median, and the range, of a ratio over rounds in which the
two sides take turns.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch.nn.functional import cross_entropy

import snvrg

SCHEDULE = snvrg.NestedSchedule.geometric(512, 8)


class Checkout:
    """A process that runs the command of one checkout again and again."""

    def __init__(self, root: Path) -> None:
        self._process = subprocess.Popen(
            [sys.executable, __file__, "--serve"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env={**os.environ, "PYTHONPATH": str(root / "src")},
        )

    def __call__(self, *overrides: str) -> float:
        """The seconds for each gradient evaluation."""
        print(json.dumps(overrides), file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline())


def serve() -> None:
    from snvrg.cli.train import main as train

    quiet = ["wandb.mode=disabled", "trainer.enable_progress_bar=false", "check=false"]
    for line in sys.stdin:
        with tempfile.TemporaryDirectory() as folder:
            sys.argv = ["snvrg-train", *json.loads(line), *quiet, f"output_dir={folder}"]
            with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):  # noqa: PTH123
                train()
            summary = json.loads(Path(folder, "summary.json").read_text())
        print(summary["train_seconds"] / summary["grad_evals"], flush=True)


def plain_loop(batches: list[Any], stepping: bool) -> float:
    model = torch.nn.Linear(784, 10)
    optimizer = snvrg.SNVRG(model, 0.01, SCHEDULE)

    def closure(x: torch.Tensor, y: torch.Tensor) -> None:
        cross_entropy(model(x), y).backward()

    start = time.perf_counter()
    for step, batch in enumerate(batches):
        if stepping:
            optimizer.step(partial(closure, *batch))
        for _ in range(0 if stepping else 1 + bool(SCHEDULE.level(step))):
            model.weight.grad = model.bias.grad = None
            closure(*batch)
    return (time.perf_counter() - start) / (len(batches) // 64 * SCHEDULE.cost_per_loop)


def saga(data: Any, passes: int) -> float:
    from sklearn.linear_model import LogisticRegression

    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it has not converged
        LogisticRegression(solver="saga", max_iter=passes, tol=0).fit(data.inputs, data.targets)
    return (time.perf_counter() - start) / (passes * len(data))


def peak_memory() -> None:
    """Beyond the weights and a gradient, on a vector so large that nothing else counts."""
    x = torch.ones(50_000_000, requires_grad=True)
    optimizer = snvrg.SNVRG([x], 0.1, snvrg.NestedSchedule((1, 1, 1), (2, 2)))

    def closure() -> None:
        x.grad = torch.ones_like(x)

    closure()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    for _ in range(8):
        optimizer.step(closure)
    copies = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024 / x.nbytes
    print(f"Peak memory at K = 2, beyond the weights and a gradient: {copies:.1f} copies")


def race(
    title: str, top: Callable[[], float], bottom: Callable[[], float], rounds: int, unit: str = "µs"
) -> None:
    times = [(top(), bottom()) if n % 2 else (bottom(), top())[::-1] for n in range(rounds)]
    ratios = sorted(a / b for a, b in times)
    scale = 1e6 if unit == "µs" else 1
    each = " / ".join(f"{scale * statistics.median(side):.3g}" for side in zip(*times, strict=True))
    spread = f"({ratios[0]:.2f} to {ratios[-1]:.2f})"
    print(f"{title:<36}{statistics.median(ratios):6.2f} {spread:<18}{each} {unit}", flush=True)


def main() -> None:
    from snvrg.data.libsvm import Libsvm

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("--baseline", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--libsvm", type=Path, nargs="*", default=[])
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    peak_memory()

    rounds, ours = arguments.rounds, Checkout(Path(__file__).parents[2])
    sampler = snvrg.NestedBatchSampler(5000, SCHEDULE)
    sizes = [len(sampler.batch(step)) for step in range(640)]
    batches = [(torch.randn(size, 784), torch.randint(10, (size,))) for size in sizes]
    loops = (partial(plain_loop, batches, stepping) for stepping in (True, False))
    race("SNVRG.step / bare passes", *loops, 3 * rounds)

    for path in arguments.libsvm:
        data = Libsvm(path=path).load(Path(), 0)
        binary = data.classes == 2
        run = ["dataset=libsvm", f"dataset.path={path}", "minimum=false", "optimizer=svrg"]
        run += ["optimizer.batch_sizes=[full,256]", f"optimizer.weight_decay={1 / data.size:.3e}"]
        run += [f"passes={90 if binary else 15}", "log_every=3", *["model=binary"] * binary]
        rival = partial(saga, data.train, 90 if binary else 15)
        race(f"SVRG / SAGA, {path.name}", partial(ours, *run), rival, rounds)

    theirs = arguments.baseline and Checkout(arguments.baseline)
    for model in ("logistic", "mlp", "lenet") if theirs else ():
        run = ["dataset=mnist", f"data_dir={arguments.data_dir}", f"model={model}", "passes=0.5"]
        race(f"baseline / ours, {model}", partial(theirs, *run), partial(ours, *run), rounds)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
