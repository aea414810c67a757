"""The check of a run's result, outside its counted cost and time."""

from typing import Any

from snvrg.errors import first_line
from snvrg.optim.isolation import evaluation_mode
from snvrg.optim.stationarity import check_stationarity
from snvrg.training.module import OptimizationModule

SMALL_PARAMETERS, SMALL_WORK = 20_000, 2 * 10**7
"""`check=auto` checks up to so many parameters, and so many parameters times samples."""


def check_result(module: OptimizationModule) -> dict[str, Any]:
    """What the summary says about the objective that `train_loss` measures."""
    objective = module.measurer.objective(module.method.weight_decay)
    dimension, size = sum(p.numel() for p in objective.parameters), objective.size or 0
    small = dimension <= SMALL_PARAMETERS and dimension * size <= SMALL_WORK
    if not (small if module.settings.check == "auto" else module.settings.check):
        return {}
    try:
        with evaluation_mode(module.model):
            found = check_stationarity(objective)
    except RuntimeError as error:  # an operator without a second derivative, or no convergence
        return {"check_error": first_line(error)}
    result: dict[str, Any] = found._asdict()
    if tolerances := module.method.tolerances():
        result["local_minimum"] = found.is_local_minimum(*tolerances)
    return result
