"""Contexts in which a model can be evaluated without leaving a trace."""

import ctypes
import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from snvrg.compat import copy_into, generator_state, set_generator_state
from snvrg.optim.vectors import Vector


def seed_generators(seed: int, device: torch.device | None = None) -> None:
    """Seed the global generators. `torch.manual_seed` is too slow to call at every step."""
    torch.default_generator.manual_seed(seed)
    np.random.seed(seed % 2**32)
    _last_numpy_state[0] = _numpy_mark(), seed % 2**32
    random.seed(seed)
    if device is not None and device.type != "cpu":
        getattr(torch, device.type).manual_seed(seed)


class rewinding_randomness:
    """On exit, rewind the global generators of torch, NumPy and Python.

    This and `moved_to` are classes because each step enters them, and a generator costs more.
    """

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._devices = {p.device for p in parameters if not p.is_cpu}

    def __enter__(self) -> "rewinding_randomness":
        self.note()
        return self

    def __exit__(self, *_: object) -> None:
        self.rewind()

    def note(self) -> None:
        self._on_devices = [(device, generator_state(device)) for device in self._devices]
        # cuDNN's RNNs have a dropout state of their own, which torch seeds from the generator
        # only after that has been set. So it is set before what is rewound, as well as after.
        self._set_devices()
        self._of_torch, self._of_python = torch.default_generator.get_state(), random.getstate()
        self._of_numpy = _numpy_state()

    def was_drawn_from(self) -> bool:
        """Whether anything so far has used the generators."""
        if any(not state.equal(generator_state(device)) for device, state in self._on_devices):
            return True
        mark, torchs = self._of_numpy[0], torch.default_generator.get_state()
        same = mark and mark == _numpy_mark() and self._of_python == random.getstate()
        return not (same and torchs.numpy().tobytes() == self._of_torch.numpy().tobytes())

    def rewind(self) -> None:
        torch.default_generator.set_state(self._of_torch)
        random.setstate(self._of_python)
        mark, state = self._of_numpy
        if mark is None or mark != _numpy_mark():
            restore: Any = np.random.seed if isinstance(state, int) else np.random.set_state
            restore(state)
        self._set_devices()

    def _set_devices(self) -> None:
        for device, state in self._on_devices:
            set_generator_state(device, state)


_last_numpy_state: list[tuple[bytes | None, Any]] = [(None, None)]


def _numpy_state() -> tuple[bytes | None, Any]:
    """Getting or setting it costs as much as a small gradient, and most closures leave it alone.

    So it, or the seed that gave it, is kept for as long as its mark stays. Using up a spare normal
    number leaves no mark.
    """
    mark = _numpy_mark()
    if mark is None or mark != _last_numpy_state[0][0]:
        state = np.random.get_state(legacy=False)
        _last_numpy_state[0] = None if state["has_gauss"] else mark, state
    return _last_numpy_state[0]


def _numpy_mark() -> bytes | None:
    """The Mersenne Twister's 624 words and its place in them, through NumPy's C interface."""
    generator = np.random.get_bit_generator()  # type: ignore[attr-defined]
    if type(generator) is not np.random.MT19937:
        return None
    return _words_of(generator).raw


@lru_cache(1)
def _words_of(generator: Any) -> Any:
    return (ctypes.c_char * (4 * 625)).from_address(generator.ctypes.state_address)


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
