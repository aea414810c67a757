"""The step size, as a pure function of a run's progress: by our decays, or a torch scheduler.

The files of `conf/decay` and stored runs name the classes by this package.
"""

from snvrg.training.decay.schedulers import Scheduler, decay_of
from snvrg.training.decay.shapes import Cooldown, CosineDecay, Decay, StepDecay

__all__ = ["Cooldown", "CosineDecay", "Decay", "Scheduler", "StepDecay", "decay_of"]
