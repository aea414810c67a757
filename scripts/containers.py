"""Building this project's images and running them: with Docker, or with buildah where it is absent.

Only the standard library is used, so this works on a bare instance.
"""

import json
import os
import secrets
import shutil
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
Mounts = Mapping[Path, str]


def call(*command: Any) -> str:
    """Run a command, and return what it printed. Its errors go to the terminal."""
    words = list(map(str, command))
    return subprocess.run(words, check=True, text=True, stdout=subprocess.PIPE).stdout.strip()


def works(*command: str) -> bool:
    found = shutil.which(command[0]) is not None
    return found and subprocess.run(command, capture_output=True).returncode == 0


def _volumes(mounts: Mounts) -> list[str]:
    return [f"--volume={source}:{target}" for source, target in mounts.items()]


class Docker:
    """The real thing, with the machine's GPUs if it has any."""

    def __init__(self, variant: str) -> None:
        self.variant, self.image = variant, f"snvrg:{variant}"
        self.has_gpu = variant != "cpu" and works("nvidia-smi")
        self._name = ""

    def build(self) -> None:
        call("docker", "build", f"--build-arg=VARIANT={self.variant}", "--tag", self.image, ROOT)

    def command(self, mounts: Mounts, arguments: Sequence[str], program: str = "") -> list[str]:
        """What runs the entry point, or another program, in a new container."""
        self._name = f"snvrg-check-{secrets.token_hex(4)}"
        options = ["--rm", f"--name={self._name}", *_volumes(mounts)]
        options += ["--gpus=all"] * self.has_gpu + [f"--entrypoint={program}"] * bool(program)
        return ["docker", "run", *options, self.image, *arguments]

    def stop(self, process: subprocess.Popen[str]) -> None:
        """Send SIGTERM to the container that `process` runs."""
        call("docker", "kill", "--signal=TERM", self._name)

    def close(self) -> None:
        works("docker", "rm", "--force", self._name)


class Buildah(Docker):
    """The same Dockerfile on a stand-in for its base image, in a chroot and with no registry.

    It needs root, Python 3.11, and Debian 12 with the packages buildah and mmdebstrap. It tests
    neither the real base image, a GPU, nor the trainer as process 1.
    """

    BASE = "localhost/snvrg-stand-in-base"

    def __init__(self, variant: str, scratch: Path) -> None:
        super().__init__(variant)
        os.environ["BUILDAH_ISOLATION"] = "chroot"
        self.has_gpu, self._scratch, self._wheels = False, scratch, scratch / "wheels"

    def build(self) -> None:
        if not works("buildah", "inspect", "--type=image", self.BASE):
            self._build_base()
        pins, tools = ROOT / "docker" / f"{self.variant}.txt", ("hatchling", "pytest", "hypothesis")
        call(sys.executable, "-m", "pip", "wheel", "-q", "-w", self._wheels, "-r", pins, *tools)
        call(
            *("buildah", "build", "--pull-never", "--format=docker", f"--from={self.BASE}"),
            *(f"--volume={self._wheels}:/wheels:ro", f"--build-arg=VARIANT={self.variant}"),
            *("--tag", self.image, ROOT),
        )

    def _build_base(self) -> None:
        root, apt = self._scratch / "base", Path("/etc/apt")
        sources = next(
            path
            for path in (apt / "sources.list.d" / "debian.sources", apt / "sources.list")
            if path.exists()
        )
        packages = "--include=python3,python3-venv,ca-certificates,passwd"
        call("mmdebstrap", "--variant=minbase", "--mode=root", packages, "bookworm", root, sources)
        call("chroot", root, "/usr/bin/python3", "-m", "venv", "/opt/venv")
        container = call("buildah", "from", "scratch")
        call("buildah", "add", "--quiet", container, root, "/")
        variables = (
            "PATH=/opt/venv/bin:/usr/sbin:/usr/bin:/sbin:/bin",
            "LANG=C.UTF-8",
            "PIP_NO_INDEX=1",
            "PIP_FIND_LINKS=/wheels",
        )
        call("buildah", "config", *(f"--env={each}" for each in variables), container)
        call("buildah", "commit", "--quiet", "--rm", "--format=docker", container, self.BASE)

    def command(self, mounts: Mounts, arguments: Sequence[str], program: str = "") -> list[str]:
        self.close()
        self._name = call("buildah", "from", "--pull-never", self.image)
        config = json.loads(call("buildah", "inspect", self._name))["Docker"]["config"]
        entry = [program] if program else config["Entrypoint"]  # `buildah run` ignores it
        # Left in place, the image's own volumes would hide some of the mounts.
        call("buildah", "config", *(f"--volume={path}-" for path in config["Volumes"]), self._name)
        volumes = _volumes({**mounts, self._wheels: "/wheels:ro"})
        return ["buildah", "run", *volumes, self._name, "--", *entry, *arguments]

    def stop(self, process: subprocess.Popen[str]) -> None:
        """buildah would answer it with SIGKILL, so it goes to the Python below buildah."""
        found = Path("/proc", str(process.pid))
        while not (found / "exe").readlink().name.startswith("python"):
            children = " ".join(each.read_text() for each in found.glob("task/*/children"))
            found = Path("/proc", children.split()[0])
        os.kill(int(found.name), signal.SIGTERM)

    def close(self) -> None:
        if self._name:
            works("buildah", "rm", self._name)


def engine_for(variant: str, scratch: Path) -> Docker:
    if works("docker", "info"):
        return Docker(variant)
    if shutil.which("buildah") and shutil.which("mmdebstrap") and os.geteuid() == 0:
        return Buildah(variant, scratch)
    sys.exit("This needs a running Docker engine, or else root, buildah and mmdebstrap.")
