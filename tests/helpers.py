"""Running the product, reading its output, and writing datasets in their official layouts."""

import csv
import functools
import json
import os
import re
import struct
import subprocess
import sys
import time
from pathlib import Path

import hydra
import numpy as np
import scipy.io
import torch

from snvrg.cli.arguments import GROUPS, normalise
from snvrg.components import key_of
from snvrg.composition import conf_dir, overridden, resolve
from snvrg.training import run
from snvrg.training.settings import to_settings

ROOT = Path(__file__).parents[1]
QUIET = ("wandb.mode=disabled", "trainer.enable_progress_bar=false", "check=false")
USER_CONF = f"hydra.searchpath=['file://{ROOT / 'tests' / 'user_conf'}']"


def compose(*overrides):
    with hydra.initialize_config_dir(str(conf_dir()), version_base="1.3"):
        return hydra.compose("config", [USER_CONF, *normalise(overrides)])


def config_of(*overrides):
    """Composing takes longer than many of these runs, so each choice of files is composed once."""
    values = [each for each in overrides if key_of(each) not in GROUPS and each[0] != "~"]
    files = _composed(*(each for each in overrides if each not in values))
    return resolve(overridden(files, normalise(values)))


_composed = functools.cache(compose)


def settings_of(*overrides):
    return to_settings(config_of(*overrides) | {"output_dir": "unused"})


def train(folder, *overrides):
    """Run in this process, and return the summary."""
    return _run("output_dir", folder, *QUIET, *overrides)


def resume(folder, *overrides):
    return _run("resume", folder, *overrides)


def _run(key, folder, *overrides):
    config = config_of(*overrides) | {key: str(Path(folder).absolute())}
    return run.train(config, [key, *map(key_of, overrides)]).summary


def warm_python():
    return os.environ.get("WARM_PYTHON", sys.executable)


def start(*arguments, program=("train.py",), cwd=ROOT, env=(), cold=False):
    """Start the real command. Models from `user_models` can be its `_target_`.

    Unless it is `cold`, its libraries are imported already.
    """
    places = os.pathsep.join([str(ROOT / "src"), str(ROOT / "tests")])
    environment = {**os.environ, "PYTHONPATH": places, **dict(env)}
    return subprocess.Popen(
        [
            sys.executable if cold else warm_python(),
            *(str(ROOT / p) if p.endswith(".py") else p for p in program),
            *map(str, arguments),
        ],
        cwd=cwd,
        env={name: value for name, value in environment.items() if value is not None},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    try:
        out, err = process.communicate(timeout=400)
    finally:
        process.kill()
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def command(*arguments, **keywords):
    return finish(start(*arguments, **keywords))


def wait_until(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        if process.poll() is not None or time.monotonic() > deadline:
            process.kill()
            raise AssertionError(f"It never happened: {finish(process)}")
        time.sleep(0.01)


def code_blocks(page):
    """Each one's language and text."""
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.M | re.S)


def rows(folder):
    if not Path(folder, "metrics.csv").exists():
        return []
    with Path(folder, "metrics.csv").open() as stream:
        return [{k: float(v) if v else None for k, v in r.items()} for r in csv.DictReader(stream)]


def timeless(folder):
    return [{**row, "train_seconds": None} for row in rows(folder)]


def summary_of(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def checkpoint_of(folder):
    return torch.load(Path(folder, "checkpoints", "last.ckpt"), weights_only=True)


def weights_of(folder):
    return torch.cat(
        [value.flatten().double() for value in checkpoint_of(folder)["state_dict"].values()]
    )


def pictures(count, side, channels, seed):
    """Noise with a bright bar whose row tells the class: easy to learn, and not symmetric."""
    random = np.random.default_rng(seed)
    labels = random.permutation(count) % 10
    images = random.integers(0, 90, (count, side, side, channels), dtype=np.uint8)
    for image, label in zip(images, labels, strict=True):
        image[4 + 2 * label : 6 + 2 * label, 3:] += 160
    return images, labels


def idx(array):
    return (
        struct.pack(f">I{array.ndim}I", 0x800 + array.ndim, *array.shape)
        + array.astype(np.uint8).tobytes()
    )


def write_mnist(folder):
    folder.mkdir(parents=True, exist_ok=True)
    for prefix, count in (("train", 200), ("t10k", 50)):
        images, labels = pictures(count, 28, 1, seed=count)
        (folder / f"{prefix}-images-idx3-ubyte").write_bytes(idx(images[..., 0]))
        (folder / f"{prefix}-labels-idx1-ubyte").write_bytes(idx(labels))
    return folder


def cifar_batches():
    """Each official file's name, its images as rows of planes, and its labels."""
    images, labels = pictures(240, 32, 3, seed=1)
    planes = images.transpose(0, 3, 1, 2).reshape(6, 40, -1)
    names = [*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"]
    return zip(names, planes, labels.reshape(6, 40), strict=True)


def write_cifar10(folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name, planes, labels in cifar_batches():
        (folder / f"{name}.bin").write_bytes(np.c_[labels.astype(np.uint8), planes].tobytes())
    return folder


def write_svhn(folder):
    folder.mkdir(parents=True, exist_ok=True)
    for split, count in (("extra", 200), ("train", 120), ("test", 50)):
        images, labels = pictures(count, 32, 3, seed=count)
        stored = np.where(labels == 0, 10, labels)[:, None].astype(np.uint8)
        content = {"X": images.transpose(1, 2, 3, 0), "y": stored}
        scipy.io.savemat(folder / f"{split}_32x32.mat", content, do_compression=True)
    return folder


def write_benchmark_files(folder):
    write_mnist(folder / "MNIST" / "raw")
    write_cifar10(folder / "cifar-10-batches-bin")
    return write_svhn(folder)
