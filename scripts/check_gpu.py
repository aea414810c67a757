"""Check snvrg on this machine's NVIDIA GPU, and time the main job there.

    python scripts/check_gpu.py [--data DATA_DIR] [--output gpu.json]

It needs the `test` extra and downloads nothing. Without `--data`, it generates images in CIFAR-10's
files and shapes. The exit status is 1 if a check fails.
"""

import argparse
import contextlib
import io
import json
import random
import statistics
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import hydra
import numpy as np
import torch

import snvrg
from snvrg.composition import conf_dir, resolve
from snvrg.estimators import LogisticRegression
from snvrg.training import run
from snvrg.training.settings import to_settings

from benchmarks import textbook

ROOT = Path(__file__).parents[1]
SCHEDULE = snvrg.NestedSchedule.geometric(1024, 8)
EPOCH = 225_792
"""The main job's gradient evaluations in one epoch."""
QUIET = ["wandb.mode=disabled", "trainer.enable_progress_bar=false", "trainer.accelerator=cuda"]


def write_images(data: Path) -> None:
    """Noise, with a bright bar whose row tells the class."""
    folder, generator = data / "cifar-10-batches-bin", np.random.default_rng(0)
    folder.mkdir(parents=True)
    for name in (*(f"data_batch_{number}" for number in range(1, 6)), "test_batch"):
        labels = generator.integers(10, size=10_000, dtype=np.uint8)
        images = generator.integers(200, size=(10_000, 3, 32, 32), dtype=np.uint8)
        images[np.arange(10_000), :, 4 + 2 * labels] += 50
        (folder / f"{name}.bin").write_bytes(np.c_[labels, images.reshape(10_000, -1)].tobytes())


class Checks:
    """Each method raises if its check fails, and returns what it measured."""

    def __init__(self, data: Path, scratch: Path, rounds: int) -> None:
        self.scratch, self.rounds = scratch, rounds
        self.job = ["optimizer=snvrg", "dataset=cifar10", f"data_dir='{data}'", "epochs=1", *QUIET]
        settings = to_settings(self.config("output_dir=unused"))
        self.data = settings.dataset.load(settings.data_dir, settings.seed)

    def config(self, *overrides: str) -> dict[str, Any]:
        with hydra.initialize_config_dir(str(conf_dir()), version_base="1.3"):
            return resolve(hydra.compose("config", [*self.job, *overrides]))

    def train(self, *overrides: str) -> dict[str, Any]:
        config = self.config(*overrides, f"output_dir={tempfile.mkdtemp(dir=self.scratch)}")
        with contextlib.redirect_stdout(io.StringIO()):
            return run.train(config, load=lambda _: self.data).summary

    def main_job_stopped_and_resumed(self) -> dict[str, Any]:
        folder, command = self.scratch / "pieces", [sys.executable, str(ROOT / "train.py")]
        stopped = [*self.job, f"output_dir={folder}", "trainer.max_steps=1000"]
        for arguments in (stopped, [f"resume={folder}"]):
            subprocess.run([*command, *arguments], check=True, stdout=subprocess.DEVNULL)
        whole, pieces = self.train(), json.loads((folder / "summary.json").read_text())
        assert pieces["weights_sha256"] == whole["weights_sha256"], "the resume ends elsewhere"
        return self._learned(whole)

    def bf16(self) -> dict[str, Any]:
        return self._learned(self.train("trainer.precision=bf16-mixed"))

    def comparison(self) -> dict[str, Any]:
        images = torch.from_numpy(self.data.train.inputs[:2000]).flatten(1) / 128 - 1
        labels = torch.from_numpy(self.data.train.targets[:2000])
        with contextlib.redirect_stdout(io.StringIO()):
            found = snvrg.compare(
                lambda: torch.nn.Linear(3072, 10).cuda(),
                torch.utils.data.TensorDataset(images, labels),
                ["snvrg", "adam"],
                passes=2,
                seeds=[1, 2],
                output_dir=self.scratch / "comparison",
                settings={"sweep.workers": 1, "sweep.max_trials": 6},
            )
        runs = [each for runs in found.runs.values() for each in runs]
        assert [each.summary["device"] for each in runs] == ["cuda"] * 4
        return {"verdict": found.verdict}

    def estimator(self) -> dict[str, Any]:
        inputs = self.data.train.inputs[:, ::2, ::2].reshape(50_000, -1).astype(np.float32) / 255
        found, probabilities = {}, []
        for device in ("cpu", "cuda"):
            start = time.perf_counter()
            model = LogisticRegression(C=0.01, device=device).fit(inputs, self.data.train.targets)
            found[f"{device}_seconds"] = time.perf_counter() - start
            probabilities.append(model.predict_proba(inputs))
        difference = float(np.abs(probabilities[0] - probabilities[1]).mean())
        assert difference < 1e-3, f"the probabilities differ by {difference}"
        return found | {"mean_difference": difference}

    def timing(self) -> dict[str, Any]:
        """Seconds for one epoch. The textbook loops keep torch's defaults, which allow TF32."""
        split, steps = self.data.train, textbook.steps_of(SCHEDULE, 50_000, EPOCH)
        images = torch.from_numpy(split.inputs).cuda().permute(0, 3, 1, 2).contiguous() / 64 - 2
        labels = torch.from_numpy(split.targets).cuda()
        on_the_gpu = [indices.cuda() for _, indices in steps]
        loop = partial(textbook.seconds, self.data.input_shape, steps, device="cuda")
        contestants: dict[str, Callable[[], float]] = {
            "train.py": lambda: self.train()["train_seconds"],
            "textbook loop": lambda: loop(textbook.loader_of(split, steps, workers=4)),
            "textbook loop, data on the GPU": lambda: loop(
                (images[each], labels[each]) for each in on_the_gpu
            ),
        }
        seconds: dict[str, list[float]] = {name: [] for name in contestants}
        for number in range(self.rounds):
            for name in random.Random(number).sample(list(contestants), len(contestants)):
                seconds[name].append(round(contestants[name](), 3))
        medians = {name: statistics.median(times) for name, times in seconds.items()}
        return {"median_seconds": medians, "rounds": seconds}

    def _learned(self, summary: dict[str, Any]) -> dict[str, Any]:
        assert summary["grad_evals"] == EPOCH
        assert summary["test_error"] < 0.7, f"the test error is {summary['test_error']}"
        return {key: summary[key] for key in ("train_loss", "test_error", "train_seconds")}


def start_device_tests() -> subprocess.Popen[str]:
    tests = ["tests/training/test_device.py", "-q", "--tb=short", "-k", "cuda or recurrent"]
    command = [sys.executable, "-m", "pytest", *tests]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)


def device_tests(process: subprocess.Popen[str]) -> dict[str, Any]:
    output = process.communicate()[0]
    assert process.returncode == 0, output
    return {"pytest": output.splitlines()[-1]}


def outcome_of(check: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    try:
        return {"passed": True, **check()}
    except Exception:
        traceback.print_exc()
        return {"passed": False, "error": traceback.format_exc()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a data_dir that has CIFAR-10")
    parser.add_argument("--output", type=Path, default=Path("gpu.json"))
    parser.add_argument("--rounds", type=int, default=3)
    arguments, start = parser.parse_args(), time.monotonic()
    if not torch.cuda.is_available():
        sys.exit("torch finds no NVIDIA GPU.")
    if arguments.output.exists():
        sys.exit(f"{arguments.output} exists. Choose another --output.")
    results: dict[str, Any] = {"gpu": torch.cuda.get_device_name(), "torch": torch.__version__}
    results["data"] = "CIFAR-10" if arguments.data else "generated"
    with tempfile.TemporaryDirectory() as scratch, start_device_tests() as tests:
        data = (arguments.data or Path(scratch, "data")).absolute()
        if not arguments.data:
            write_images(data)
        checks = Checks(data, Path(scratch), arguments.rounds)
        named = {
            "main job, stopped and resumed": checks.main_job_stopped_and_resumed,
            "bf16": checks.bf16,
            "comparison": checks.comparison,
            "device tests": partial(device_tests, tests),  # what is timed comes after them
            "estimator": checks.estimator,
            "timing": checks.timing,
        }
        for name, check in named.items():
            results[name] = outcome_of(check)
            shown = {key: value for key, value in results[name].items() if key != "error"}
            print(f"{time.monotonic() - start:4.0f} s  {name}: {shown}", flush=True)
    results["seconds"] = round(time.monotonic() - start)
    arguments.output.write_text(json.dumps(results, indent=2))
    sys.exit(not all(results[name]["passed"] for name in named))


if __name__ == "__main__":
    main()
