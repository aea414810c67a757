"""Where `Evaluator` was in version 0.2."""

from snvrg.objectives.evaluator import Evaluation, Evaluator

__all__ = ["Evaluation", "Evaluator"]
