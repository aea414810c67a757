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
    if max((seed, *counters)) < 2**32 and min((seed, *counters)) >= 0:
        # The words that NumPy makes of a seed and a spawn key, which is half of its work here.
        sequence = np.random.SeedSequence(np.array([seed, 0, 0, 0, purpose, *counters], np.uint32))
    else:
        sequence = np.random.SeedSequence(seed, spawn_key=(purpose, *counters))
    return np.random.Generator(np.random.PCG64(sequence))


def derived_seed(seed: int, purpose: Purpose, *counters: int) -> int:
    """The same, for the global generators."""
    return int(generator(seed, purpose, *counters).integers(2**63))
