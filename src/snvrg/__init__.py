"""Stochastic Nested Variance-Reduced Gradient descent (Zhou, Xu and Gu, JMLR 2020).

The names in `__all__` are the library's public interface. They need only torch and NumPy, and
load on first use, so that the command line can answer without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from snvrg.optim.curvature import Neon2 as Neon2
    from snvrg.optim.curvature import Oja as Oja
    from snvrg.optim.neon import SNVRGNeon as SNVRGNeon
    from snvrg.optim.nested import SNVRG as SNVRG
    from snvrg.optim.noisy_sgd import NoisySGD as NoisySGD
    from snvrg.optim.objective import Objective as Objective
    from snvrg.optim.random_output import SNVRGPL as SNVRGPL
    from snvrg.optim.random_output import SNVRGRandomOutput as SNVRGRandomOutput
    from snvrg.optim.recursive import SARAH as SARAH
    from snvrg.optim.recursive import STORM as STORM
    from snvrg.optim.sampler import NestedBatchSampler as NestedBatchSampler
    from snvrg.optim.schedule import CoinFlipSchedule as CoinFlipSchedule
    from snvrg.optim.schedule import DelayedSchedule as DelayedSchedule
    from snvrg.optim.schedule import NestedSchedule as NestedSchedule
    from snvrg.optim.schedule import RandomLengthSchedule as RandomLengthSchedule
    from snvrg.optim.stationarity import check_stationarity as check_stationarity
    from snvrg.optim.wrapper import NestedOptimizer as NestedOptimizer

__version__ = "0.1.0"

_MODULES = {
    "NestedBatchSampler": "sampler",
    "NestedSchedule": "schedule",
    "Objective": "objective",
    "RandomLengthSchedule": "schedule",
    "SNVRG": "nested",
    "SNVRGRandomOutput": "random_output",
    "SNVRGPL": "random_output",
    "SNVRGNeon": "neon",
    "Neon2": "curvature",
    "Oja": "curvature",
    "NoisySGD": "noisy_sgd",
    "NestedOptimizer": "wrapper",
    "DelayedSchedule": "schedule",
    "CoinFlipSchedule": "schedule",
    "SARAH": "recursive",
    "STORM": "recursive",
    "check_stationarity": "stationarity",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'snvrg' has no attribute {name!r}")
    return getattr(import_module(f"snvrg.optim.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
