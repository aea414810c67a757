"""Stochastic Nested Variance-Reduced Gradient descent (Zhou, Xu and Gu, JMLR 2020).

The names below are the library's public interface. The optimizers need only torch and
NumPy. A name loads what it needs on first use, so that the command line can answer without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from snvrg.comparison import compare as compare
    from snvrg.comparison import load_comparison as load_comparison
    from snvrg.objectives.objective import Objective as Objective
    from snvrg.optim.closures import at_reference_point as at_reference_point
    from snvrg.optim.curvature import Neon2 as Neon2
    from snvrg.optim.curvature import Oja as Oja
    from snvrg.optim.loops import LoopWarning as LoopWarning
    from snvrg.optim.neon import SNVRGNeon as SNVRGNeon
    from snvrg.optim.nested import SNVRG as SNVRG
    from snvrg.optim.noisy_sgd import NoisySGD as NoisySGD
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
    from snvrg.runs.loading import load_run as load_run
    from snvrg.runs.run_module import RunModule as RunModule
    from snvrg.solvers.minimize import ConvergenceWarning as ConvergenceWarning
    from snvrg.solvers.minimize import minimize as minimize

__version__ = "0.3.0"

_NAMES = {
    "objectives.objective": "Objective",
    "optim.closures": "at_reference_point",
    "optim.curvature": "Neon2 Oja",
    "optim.loops": "LoopWarning",
    "optim.neon": "SNVRGNeon",
    "optim.nested": "SNVRG",
    "optim.noisy_sgd": "NoisySGD",
    "optim.random_output": "SNVRGRandomOutput SNVRGPL",
    "optim.recursive": "SARAH STORM",
    "optim.sampler": "NestedBatchSampler",
    "optim.schedule": "NestedSchedule RandomLengthSchedule DelayedSchedule CoinFlipSchedule",
    "optim.stationarity": "check_stationarity",
    "optim.wrapper": "NestedOptimizer",
    "solvers.minimize": "minimize ConvergenceWarning",
}
# `from snvrg import *` needs no more than the optimizers do.
__all__ = " ".join(_NAMES.values()).split()
_NAMES |= {
    "comparison": "compare load_comparison",
    "runs.loading": "load_run",
    "runs.run_module": "RunModule",
}
_MODULES = {name: module for module, names in _NAMES.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'snvrg' has no attribute {name!r}")
    return getattr(import_module(f"snvrg.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*_MODULES, "__version__"]
