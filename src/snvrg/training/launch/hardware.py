"""Choosing the device, and making sure that the installed torch can drive it."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch

from snvrg.errors import UserError
from snvrg.training.launch import cluster
from snvrg.training.settings import TrainerOptions


def choose_accelerator(options: TrainerOptions, dtype: torch.dtype) -> str:
    """`cuda`, `mps` or `cpu`: a GPU if there is one, unless the user said otherwise."""
    present = {
        "cuda": torch.cuda.is_available(),
        "mps": torch.backends.mps.is_available() and dtype != torch.float64,
        "cpu": True,
    }
    wanted = {"auto": list(present), "gpu": ["cuda", "mps"]}.get(
        options.accelerator, [options.accelerator]
    )
    accelerator = next((name for name in wanted if present[name]), None)
    if options.accelerator != "cpu" and accelerator != "cuda":
        _check_driver()
    if accelerator is None:
        raise UserError(
            f"trainer.accelerator={options.accelerator}, but torch finds no such GPU. "
            "Use trainer.accelerator=cpu."
        )
    if accelerator == "cuda":
        _check_cuda(options)
    elif isinstance(options.devices, list):
        raise UserError(f"trainer.devices={options.devices} names GPUs. Give a number instead.")
    return accelerator


def choose_devices(options: TrainerOptions, accelerator: str, slot: int) -> Any:
    """Lightning's `devices`. The job in `slot` of a sweep takes the GPUs after those before it."""
    devices = options.devices
    if isinstance(devices, list):
        return devices
    if devices in ("auto", -1):
        return devices if cluster.world_size() > 1 else 1
    if accelerator != "cuda":
        return devices
    count = int(devices)
    return [(slot * count + index) % torch.cuda.device_count() for index in range(count)]


def take_device(accelerator: str, devices: Any) -> torch.device:
    """This rank's among Lightning's `devices`. From then on, "cuda" means that GPU."""
    if accelerator == "cpu":
        return torch.device("cpu")
    if accelerator != "cuda":
        return torch.device(accelerator, 0)
    index = cluster.local_rank()
    device = torch.device("cuda", devices[index] if isinstance(devices, list) else index)
    torch.cuda.set_device(device)
    return device


def supports(architectures: Sequence[str], capability: tuple[int, int]) -> bool:
    """Whether a build for these architectures (`sm_80`, `compute_90`) runs on a GPU.

    Machine code runs on later GPUs of the same major version, and PTX on all later ones.
    """
    for architecture in architectures:
        kind, _, number = architecture.partition("_")
        built = divmod(int(number.rstrip("af")), 10)
        if built <= capability and (kind == "compute" or built[0] == capability[0]):
            return True
    return False


def _check_driver() -> None:
    """Refuse to fall back to the CPU beside a GPU whose driver is too old, as a K80's always is."""
    if torch.version.cuda and torch.cuda.device_count():  # counted by NVML, not by CUDA
        raise UserError(
            f"There is an NVIDIA GPU, but its driver cannot run torch {torch.__version__}. For a "
            "Tesla K80 use the image of `docker build --build-arg VARIANT=p2`; otherwise "
            "update the driver, or use trainer.accelerator=cpu."
        )


def _check_cuda(options: TrainerOptions) -> None:
    count, devices = torch.cuda.device_count(), options.devices
    wanted = count if devices in ("auto", -1) else devices
    used: Any = range(wanted) if isinstance(wanted, int) else wanted
    if max(used) >= count:
        raise UserError(f"trainer.devices={devices}, but there are only {count} GPUs. Use fewer.")
    if torch.version.hip:
        return
    for index in used:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # torch's own warning does not name the way out
            capability = torch.cuda.get_device_capability(index)
        name, architectures = torch.cuda.get_device_name(index), torch.cuda.get_arch_list()
        if not supports(architectures, capability):
            target = "p2" if capability < (7, 5) else "cuda"
            raise UserError(
                f"torch {torch.__version__} has no code for the {name} (sm_{capability[0]}"
                f"{capability[1]}). Use the image of `docker build --build-arg "
                f"VARIANT={target}`, or trainer.accelerator=cpu."
            )
        if options.precision == "bf16-mixed" and capability < (8, 0):
            raise UserError(f"The {name} has no bfloat16. Use trainer.precision=32-true.")
