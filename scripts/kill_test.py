"""Kill a run again and again at random moments, and compare its end with an unbroken run's.

    python scripts/kill_test.py --kills 30

The run saves after every span of steps, so that many kills land in the middle of a save.
"""

import argparse
import csv
import json
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

TRAIN = [sys.executable, str(Path(__file__).parents[1] / "train.py")]
SETTINGS = ["epochs=150", "model.hidden=[512]", "decay=cosine", "checkpoint_seconds=0", "threads=1"]
QUIET = ["wandb.mode=disabled", "trainer.enable_progress_bar=false", "check=false"]


def result(folder: Path) -> tuple[str, list[dict[str, str]]]:
    with (folder / "metrics.csv").open() as stream:
        rows = [{**row, "train_seconds": ""} for row in csv.DictReader(stream)]
    return json.loads((folder / "summary.json").read_text())["weights_sha256"], rows


def kill(arguments: list[str], folder: Path, delay: float, in_a_save: bool) -> bool:
    """Returns whether a file was half written."""
    process = subprocess.Popen([*TRAIN, *arguments], stdout=subprocess.PIPE)
    process.stdout.readline()  # the imports are over
    time.sleep(delay)
    partial = folder / "checkpoints" / ".snvrg-last.ckpt.partial"
    while in_a_save and not partial.exists() and process.poll() is None:
        pass
    if process.poll() is not None:
        sys.exit(f"The run ended by itself, with status {process.returncode}.")
    process.kill()
    process.communicate()
    return any(folder.rglob("*.partial"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=30)
    kills, moments = parser.parse_args().kills, random.Random(0)
    with tempfile.TemporaryDirectory() as scratch:
        whole, broken = Path(scratch, "whole"), Path(scratch, "broken")
        subprocess.run([*TRAIN, *SETTINGS, *QUIET, f"output_dir={whole}"], check=True)
        during_saves = 0
        for number in range(kills):
            started = (broken / "config.yaml").exists()
            arguments = (
                [f"resume={broken}"] if started else [*SETTINGS, *QUIET, f"output_dir={broken}"]
            )
            during_saves += kill(arguments, broken, moments.uniform(0, 18 / kills), number % 3 == 2)
        subprocess.run([*TRAIN, f"resume={broken}"], check=True)
        same = result(whole) == result(broken)
    print(f"{kills} kills, {during_saves} during a save. Same weights and rows: {same}")
    sys.exit(not same)


if __name__ == "__main__":
    main()
