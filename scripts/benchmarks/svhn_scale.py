"""Memory and time per step at SVHN's full size, and at a tenth of it, on generated files.

    python scripts/benchmarks/svhn_scale.py

It writes 2 GB to a temporary folder. Linux only.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

TRAIN = [sys.executable, str(Path(__file__).parents[2] / "train.py")]
EXTRA, TEST, STEPS = 531_131, 26_032, 3200
WRITE = """
import sys, numpy as np, scipy.io
count, random = int(sys.argv[2]), np.random.default_rng(0)
images = random.integers(0, 256, (count, 3, 32, 32), dtype=np.uint8).T
labels = random.integers(1, 11, (count, 1), dtype=np.uint8)
scipy.io.savemat(sys.argv[1], {"X": images, "y": labels})
"""


def measure(extra: int, test: int) -> tuple[int, int, float]:
    """The images' bytes, the run's peak resident bytes, and its seconds per step."""
    with tempfile.TemporaryDirectory() as scratch:
        for split, count in (("extra", extra), ("test", test)):
            # In a process of its own, because a child's peak starts from its parent's.
            subprocess.run(
                [sys.executable, "-c", WRITE, f"{scratch}/{split}_32x32.mat", str(count)],
                check=True,
            )
        run = [
            "dataset=svhn",
            f"data_dir={scratch}",
            f"output_dir={scratch}/run",
            "wandb.mode=disabled",
        ]
        process = subprocess.Popen(
            [
                *TRAIN,
                *run,
                "epochs=1000",
                "log_every=1000",
                f"trainer.max_steps={STEPS}",
                "trainer.enable_progress_bar=false",
            ],
            stdout=subprocess.DEVNULL,
        )
        peak = os.wait4(process.pid, 0)[2].ru_maxrss * 1024
        seconds = json.loads(Path(scratch, "run", "summary.json").read_text())["train_seconds"]
    return (extra + test) * 3072, peak, seconds / STEPS


def main() -> None:
    _, baseline, _ = measure(512, 16)
    print(f"The interpreter and its libraries: {baseline / 2**20:,.0f} MiB")
    for share in (10, 1):
        raw, peak, seconds = measure(EXTRA // share, TEST // share)
        print(
            f"{EXTRA // share:,} images: {raw / 2**20:,.0f} MiB raw, peak {peak / 2**20:,.0f} MiB, "
            f"(peak - interpreter) / raw = {(peak - baseline) / raw:.2f}, "
            f"{1000 * seconds:.2f} ms a step"
        )


if __name__ == "__main__":
    main()
