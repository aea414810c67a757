"""Contexts in which a model can be evaluated without leaving a trace."""

import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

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


class rewinding_randomness:
    """On exit, rewind the global generators of torch, NumPy and Python.

    This and `moved_to` are classes because each step enters them, and a generator costs more.
    """

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._devices = {p.device for p in parameters if not p.is_cpu}

    def __enter__(self) -> None:
        self._on_devices = [(d, getattr(torch, d.type).get_rng_state(d)) for d in self._devices]
        self._of_torch, self._of_python = torch.default_generator.get_state(), random.getstate()
        self._of_numpy = np.random.get_state(legacy=False)

    def __exit__(self, *_: object) -> None:
        torch.default_generator.set_state(self._of_torch)
        random.setstate(self._of_python)
        if _flat(np.random.get_state(legacy=False)) != _flat(self._of_numpy):
            np.random.set_state(self._of_numpy)  # which is slow, and seldom needed
        for device, state in self._on_devices:
            getattr(torch, device.type).set_rng_state(state, device)


def _flat(state: Any) -> Any:
    if isinstance(state, dict):
        return list(map(_flat, state.values()))
    return state.tobytes() if isinstance(state, np.ndarray) else state


@contextmanager
def evaluation_mode(model: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    model.eval()
    try:
        yield
    finally:
        for module, training in modes.items():
            module.training = training


class moved_to:
    """Set the parameters to `point`, and back on exit, whatever happens in between."""

    def __init__(self, point: Vector) -> None:
        self._parameters, self._point = list(point), list(point.values())

    def __enter__(self) -> None:
        with torch.no_grad():
            self._current = [p.clone() for p in self._parameters]
            try:
                copy_into(self._parameters, self._point)
            except BaseException:
                self.__exit__()
                raise
        torch.clear_autocast_cache()  # it holds low-precision copies of the old values

    def __exit__(self, *_: object) -> None:
        with torch.no_grad():
            copy_into(self._parameters, self._current)
        self._current = []
        torch.clear_autocast_cache()
