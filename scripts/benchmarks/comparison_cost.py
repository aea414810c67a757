"""What a comparison of a large model costs in disk, memory and measuring.

    python scripts/benchmarks/comparison_cost.py [--trials 50] [--workers 1] [PART ...]

The parts are whole, frozen, measuring, sending and rows. Each measurement has a process of its
own. To measure another checkout, put its `src` into PYTHONPATH. It needs Linux.
"""

import argparse
import contextlib
import io
import multiprocessing
import re
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import hydra
import numpy as np
import psutil
import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

import snvrg
from snvrg.composition import conf_dir, resolve
from snvrg.training.run import train

FEATURES, WIDTH, BATCH, SEEDS = 1024, 4000, 16, [1, 2]
FIXED = {"optimizer.batch_size": BATCH, "sweep.retune": False, "sweep.workers": 1, "threads": 1}
ONE_TRIAL = FIXED | {"optimizer.lr": 0.01}


def network(frozen: bool) -> nn.Module:
    """20 million parameters. A frozen body is the same for each seed, as a pretrained one is."""
    with torch.random.fork_rng(enabled=frozen):
        if frozen:
            torch.manual_seed(0)
        body = nn.Sequential(nn.Linear(FEATURES, WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH))
    return nn.Sequential(body.requires_grad_(not frozen), nn.Tanh(), nn.Linear(WIDTH, 2))


def samples(count: int, features: int) -> TensorDataset:
    inputs = torch.randn(count, features, generator=torch.Generator().manual_seed(0))
    return TensorDataset(inputs, (inputs[:, 0] > 0).long())


def single_run(folder: Path, model: Callable[[], nn.Module], data: Any, *overrides: str) -> None:
    """As train.py would make it. It resumes the folder's run, if there is one."""
    quiet = ("wandb.mode=disabled", "trainer.enable_progress_bar=false", "check=false")
    usual = ("optimizer=adam", f"optimizer.batch_size={BATCH}", "threads=1")
    with hydra.initialize_config_dir(str(conf_dir()), version_base="1.3"):
        config = resolve(hydra.compose("config", [*quiet, *usual, *overrides]))
    objects = {"model": model, "dataset": lambda: data}
    config |= {group: {"name": "own", "_target_": "own"} for group in objects}
    config["resume" if folder.exists() else "output_dir"] = str(folder)
    train(config, ["passes"], objects=objects)


def peak_memory() -> int:
    """The most that this process or one of its workers has held."""
    processes = [psutil.Process(), *psutil.Process().children()]
    texts = "".join(Path(f"/proc/{each.pid}/status").read_text() for each in processes)
    return 1024 * max(map(int, re.findall(r"VmHWM:\s*(\d+)", texts)))


def size_of(*folders: Path) -> int:
    return sum(p.stat().st_size for folder in folders for p in folder.rglob("*") if p.is_file())


def memory_of_a_run(folder: Path, frozen: bool) -> int:
    single_run(folder / "run", partial(network, frozen), samples(2 * BATCH, FEATURES), "passes=1")
    return peak_memory()


def cost_of_a_comparison(folder: Path, frozen: bool, trials: int, workers: int) -> dict[str, int]:
    snvrg.compare(
        partial(network, frozen),
        {"train": samples(2 * BATCH, FEATURES), "val": samples(BATCH, FEATURES)},
        ["adam"],
        passes=1,
        seeds=SEEDS,
        grids={"adam": {"lr": np.geomspace(1e-6, 1e-3, trials).tolist()}},
        settings=FIXED | {"sweep.max_trials": trials, "sweep.workers": workers},
        output_dir=folder,
    )
    tried, final = (list(folder.glob(f"*_{stage}_*")) for stage in ("tuning", "final"))
    return {
        "trials": len(tried),
        "a trial": size_of(*tried) // len(tried),
        "a final run": size_of(*final) // len(final),
        "all": size_of(folder),
        "memory": peak_memory(),
    }


def samples_measured(folder: Path, corpus: int) -> int:
    """By one trial and one final run, each of which trains on 160."""
    counts = []

    class Counting(nn.Linear):
        def forward(self, inputs: Tensor) -> Tensor:
            counts.append(0 if self.training else len(inputs))
            return super().forward(inputs)

    data = {"train": samples(corpus, 4), "val": samples(100, 4)}
    settings = ONE_TRIAL | {"grad_evals": 160}
    model = partial(Counting, 4, 2)
    snvrg.compare(model, data, ["adam"], seeds=[1], settings=settings, output_dir=folder)
    return sum(counts)


def bytes_sent(folder: Path) -> tuple[int, int]:
    """And the data's own size. What goes to the workers is a temporary file."""
    scratch, sizes = folder / "scratch", []
    scratch.mkdir()
    tempfile.tempdir = str(scratch)

    def model() -> nn.Module:
        sizes.append(size_of(*scratch.glob("snvrg-*")))
        return nn.Linear(100, 2)

    tensors = samples(1000, 100).tensors
    data, settings = list(zip(*tensors, strict=True)), ONE_TRIAL | {"sweep.workers": 2}
    snvrg.compare(model, data, ["adam"], 1, seeds=[1], settings=settings, output_dir=folder / "out")
    return max(sizes), sum(each.nbytes for each in tensors)


def cost_of_a_row(folder: Path, earlier: int) -> tuple[float, float]:
    """The median seconds and bytes written, in a run whose first row is repeated so often."""
    marks = []

    class Marking(nn.Linear):
        def forward(self, inputs: Tensor) -> Tensor:
            if self.training:
                marks.append((time.perf_counter(), psutil.Process().io_counters().write_chars))
            return super().forward(inputs)

    run = partial(single_run, folder / "run", partial(Marking, 4, 2), samples(BATCH, 4))
    run("passes=1", "log_every=1", "parallel=operators")
    path = folder / "run" / "checkpoints" / "last.ckpt"
    saved = torch.load(path, weights_only=True)
    header, first, last = saved["metrics_csv"].splitlines(keepends=True)
    torch.save(saved | {"metrics_csv": header + first * earlier + last}, path)
    run("passes=61")
    steps = list(pairwise(marks[-51:]))
    seconds = statistics.median(after[0] - before[0] for before, after in steps)
    return seconds, statistics.median(after[1] - before[1] for before, after in steps)


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call it in a new process, with an empty folder."""
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process,
    ):
        return process.submit(quietly, function, Path(folder), *arguments).result()


def quietly(function: Callable[..., Any], *arguments: Any) -> Any:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return function(*arguments)


def show(part: str, trials: int, workers: int) -> None:
    if part in ("whole", "frozen"):
        one = apart(memory_of_a_run, part == "frozen")
        cost = apart(cost_of_a_comparison, part == "frozen", trials, workers)
        disk = (f"{key} {cost[key] / 1e6:,.2f} MB" for key in ("a trial", "a final run", "all"))
        print(f"{part}, {cost['trials']} trials and {len(SEEDS)} final runs: {', '.join(disk)}")
        ratio = cost["memory"] / one
        print(f"  peak memory {cost['memory'] / 1e6:,.0f} MB, {ratio:.2f} times one run's")
    elif part == "measuring":
        for corpus in (50_000, 500_000):
            print(f"a corpus of {corpus:,}: {apart(samples_measured, corpus):,} samples measured")
    elif part == "sending":
        sent, size = apart(bytes_sent)
        print(f"list(zip(X, y)) of {size:,} bytes: {sent:,} sent, {sent / size:,.2f} times as many")
    else:
        for earlier in (100, 100_000):
            seconds, written = apart(cost_of_a_row, earlier)
            print(f"a step and its row after {earlier:,}: {1e3 * seconds:.1f} ms, {written:,.0f} B")


def main() -> None:
    parts = ["whole", "frozen", "measuring", "sending", "rows"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, metavar="PART")
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    if not set(options.parts) <= set(parts):
        parser.error(f"The parts are {', '.join(parts)}.")
    for part in options.parts:
        show(part, options.trials, options.workers)


if __name__ == "__main__":
    main()
