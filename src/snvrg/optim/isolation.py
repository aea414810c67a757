"""Contexts in which a model can be evaluated without leaving a trace."""

import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn

from snvrg.compat import copy_into
from snvrg.optim.vectors import Vector


def seed_generators(seed: int, device: torch.device | None = None) -> None:
    """Seed the global generators. `torch.manual_seed` is too slow to call at every step."""
    torch.default_generator.manual_seed(seed)
    np.random.seed(seed % 2**32)
    random.seed(seed)
    if device is not None and device.type != "cpu":
        getattr(torch, device.type).manual_seed(seed)


@contextmanager
def rewinding_randomness(parameters: Iterable[Tensor]) -> Iterator[None]:
    """On exit, rewind the global generators of torch, NumPy and Python."""
    devices = {p.device for p in parameters if p.device.type != "cpu"}
    on_devices = {device: getattr(torch, device.type).get_rng_state(device) for device in devices}
    on_cpu, of_numpy, of_python = torch.get_rng_state(), np.random.get_state(), random.getstate()
    try:
        yield
    finally:
        torch.set_rng_state(on_cpu)
        np.random.set_state(of_numpy)
        random.setstate(of_python)
        for device, state in on_devices.items():
            getattr(torch, device.type).set_rng_state(state, device)


@contextmanager
def evaluation_mode(model: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    model.eval()
    try:
        yield
    finally:
        for module, training in modes.items():
            module.training = training


@contextmanager
def moved_to(point: Vector) -> Iterator[None]:
    """Set the parameters to `point`, and back on exit, whatever happens in between."""
    parameters = list(point)
    current = [p.detach().clone() for p in parameters]
    try:
        _assign(parameters, list(point.values()))
        yield
    finally:
        _assign(parameters, current)


def _assign(parameters: list[Tensor], values: list[Tensor]) -> None:
    with torch.no_grad():
        copy_into(parameters, values)
    torch.clear_autocast_cache()  # it holds low-precision copies of the old values
