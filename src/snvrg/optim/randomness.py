"""Random numbers as pure functions of a seed and a counter, so that there is no state to save."""

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    """Independent streams of one seed. Stored runs depend on these values."""

    BATCH = 0
    SHUFFLE = 1
    MODEL = 2
    LOOP_LENGTH = 3
    OUTPUT = 4
    CURVATURE = 5
    NOISE = 6
    DATA = 7
    DIAGNOSTIC = 8
    LOADING = 9


def generator(seed: int, purpose: Purpose, *counters: int) -> np.random.Generator:
    """The same generator for the same arguments, and an independent one for any others."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, *counters)))


def derived_seed(seed: int, purpose: Purpose, *counters: int) -> int:
    """The same, for the global generators."""
    return int(generator(seed, purpose, *counters).integers(2**63))
