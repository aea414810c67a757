"""Build an image, and check the main job in it: as its user, with mounted data and outputs.

    python3 scripts/check_image.py p2 --data data

It trains SNVRG on CIFAR-10 for one epoch. It then stops the same job with SIGTERM, resumes it in a
new container, and expects the same weights. Last it runs the device tests, on the GPU if there is
one. See containers.py for what stands in for Docker where there is none.
"""

import argparse
import json
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from typing import Any

from containers import ROOT, Docker, engine_for

JOB = ("optimizer=snvrg", "dataset=cifar10", "epochs=1")
GRADIENT_EVALUATIONS, HIGHEST_ERROR = 225_792, 0.62
HOME = "/home/snvrg"
DEVICE_TESTS = (
    "pip install --quiet --target /tmp/tools pytest hypothesis && cd /checkout && "
    "PYTHONPATH=/tmp/tools python -m pytest -o addopts= -p no:cacheprovider -q -rs "
    "-W ignore::pytest.PytestUnknownMarkWarning tests/training/test_device.py"
)


def expect(holds: bool, claim: str) -> None:
    if not holds:
        sys.exit(f"FAILED: {claim}")
    print(f"ok: {claim}", flush=True)


class Check:
    def __init__(self, engine: Docker, data: Path, outputs: Path, download: bool) -> None:
        self._engine, self._outputs = engine, outputs
        self._job = [*JOB, f"dataset.download={download}"]
        self._mounts = {data: f"{HOME}/data", outputs: f"{HOME}/outputs"}

    def main_job(self) -> dict[str, Any]:
        expect(self._run(*self._job, "output_dir=outputs/whole") == 0, "the main job runs")
        summary = self._summary("whole")
        cost, error = summary["grad_evals"], summary["test_error"]
        expect(cost == GRADIENT_EVALUATIONS, f"it spends {cost:,} gradient evaluations")
        expect(error < HIGHEST_ERROR, f"it ends at {error:.2%} test error")
        device = "cuda" if self._engine.has_gpu else "cpu"
        expect(summary["device"] == device, f"it runs on {device}, with {summary['versions']}")
        expect((self._outputs / "whole").stat().st_uid == 1000, "its files are user 1000's")
        return summary

    def stop_and_resume(self, whole: dict[str, Any]) -> None:
        compiled = self._compiled()
        command = self._engine.command(self._mounts, [*self._job, "output_dir=outputs/stopped"])
        with subprocess.Popen(command, text=True, stdin=subprocess.DEVNULL) as process:
            while process.poll() is None and not (self._outputs / "stopped/metrics.csv").exists():
                time.sleep(0.01)
            self._engine.stop(process)
        summary = self._summary("stopped")
        expect(summary["status"] == "interrupted", f"SIGTERM stops it at step {summary['step']}")
        expect(process.returncode == 128 + signal.SIGTERM, "its exit status says so")
        expect(self._run("resume=outputs/stopped") == 0, "a new container resumes it")
        same = self._summary("stopped")["weights_sha256"] == whole["weights_sha256"]
        expect(same, "it ends with the unbroken run's weights")
        if whole["device"] == "cpu":
            expect(self._compiled() == compiled != {}, "only the first container compiled")

    def device_tests(self) -> None:
        mounts = {
            ROOT / name: f"/checkout/{name}:ro" for name in ("tests", "conf", "pyproject.toml")
        }
        status = subprocess.call(self._engine.command(mounts, ["-c", DEVICE_TESTS], "sh"))
        where = "the GPU" if self._engine.has_gpu else "no GPU"
        expect(status == 0, f"no device test fails, with {where}")

    def close(self) -> None:
        """The outputs are the container's user's, so only it may be able to remove them."""
        arguments = [f"{HOME}/outputs", "-mindepth", "1", "-delete"]
        subprocess.call(self._engine.command(self._mounts, arguments, "find"))

    def _run(self, *arguments: str) -> int:
        command = self._engine.command(self._mounts, arguments)
        return subprocess.call(command, stdin=subprocess.DEVNULL)

    def _summary(self, run: str) -> dict[str, Any]:
        return json.loads((self._outputs / run / "summary.json").read_text())

    def _compiled(self) -> dict[Path, int]:
        """Numba's cache, with the time at which each file was written."""
        return {path: path.stat().st_mtime_ns for path in self._outputs.rglob("*.nb[ci]")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("variant", choices=("cpu", "cuda", "p2"))
    parser.add_argument(
        "--data", type=Path, help="a folder with CIFAR-10; by default the job downloads it"
    )
    arguments = parser.parse_args()
    if arguments.data and not arguments.data.is_dir():
        parser.error(f"--data {arguments.data} is not a folder")
    with (
        tempfile.TemporaryDirectory(prefix="snvrg-image-") as scratch,
        closing(engine_for(arguments.variant, Path(scratch))) as engine,
    ):
        outputs = Path(scratch, "outputs")
        data = arguments.data.resolve() if arguments.data else outputs / "data"
        for folder in (outputs, outputs / "data"):
            folder.mkdir()
            folder.chmod(0o777)
        print(f"Building {engine.image} with {type(engine).__name__}.", flush=True)
        engine.build()
        with closing(Check(engine, data, outputs, download=not arguments.data)) as check:
            check.stop_and_resume(check.main_job())
            check.device_tests()


if __name__ == "__main__":
    main()
