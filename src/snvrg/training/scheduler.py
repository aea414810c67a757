"""A torch scheduler as a run's decay."""

import copy
import math
import warnings
from typing import Any, Literal

from snvrg.components import Target, validate
from snvrg.errors import UserError, first_line
from snvrg.training.budget import Budget, Progress
from snvrg.training.decay import Decay, StepSizes

LENGTHS = ("T_max", "total_steps", "total_iters")
"""What torch's schedulers call the number of steps that they span."""
LENGTH = 1000
_OURS = ("unit", "warmup")


def decay_of(target: Target) -> Decay:
    if target.is_a(Decay):
        return target.validated(Decay)
    if next(iter(target.parameters), None) != "optimizer":
        raise UserError(
            f"decay._target_={target.path} must be a subclass of snvrg.training.decay.Decay, or "
            "take an `optimizer` first, as torch's schedulers do."
        )
    ours, parameters = target.take(_OURS), target.parameters
    target.check_keys(also=_OURS, hidden=["optimizer"])
    given = {*target.arguments, *getattr(target.callable, "keywords", ())}
    needs_length = "total_steps" in parameters and not given & {"total_steps", "epochs"}
    if needs_length or ("T_max" in parameters and "T_max" not in given):
        ours.setdefault("unit", "budget")
    if ours.get("unit") == "budget" and not parameters.keys() & LENGTHS:
        raise UserError(
            f"decay.unit=budget needs a scheduler with one of {', '.join(LENGTHS)}. Use "
            "decay.unit=passes."
        )
    return validate(Scheduler, {**ours, "target": target}, "decay.")


class Scheduler(Decay):
    """It is stepped after each `unit`. With `budget`, its own length is spread over the budget."""

    target: Any
    unit: Literal["epochs", "passes", "steps", "budget"] = "epochs"

    @property
    def spans_budget(self) -> bool:
        return super().spans_budget or self.unit == "budget"

    def step_sizes(self, optimizer: Any) -> StepSizes:
        has_lr = all(group.get("lr") is not None for group in optimizer.param_groups)
        return _Scheduled(self, optimizer) if has_lr else StepSizes(self, optimizer)

    def examine(self, build_optimizer: Any) -> None:
        self.step_sizes(build_optimizer())

    def build(self, optimizer: Any) -> Any:
        import torch

        offered: dict[str, Any] = {"max_lr": [group["lr"] for group in optimizer.param_groups]}
        offered |= dict.fromkeys(LENGTHS, LENGTH) if self.unit == "budget" else {}
        bound = getattr(self.target.callable, "keywords", ())  # a partial's
        title = f"decay._target_={self.target.path}"
        try:
            built = self.target(optimizer, **{k: v for k, v in offered.items() if k not in bound})
        except UserError:
            raise
        except Exception as error:
            raise UserError(f"{title} failed: {first_line(error.__cause__ or error)}.") from error
        if isinstance(built, torch.optim.lr_scheduler.ReduceLROnPlateau):
            raise UserError(f"{title} follows a metric, and a decay only the run's progress.")
        if not isinstance(built, torch.optim.lr_scheduler.LRScheduler):
            raise UserError(f"{title} gave a {type(built).__name__}, not a torch scheduler.")
        return built


class _Scheduled(StepSizes):
    """The scheduler's state is never saved: a resume steps a new one as far as the run has come."""

    def __init__(self, decay: Scheduler, optimizer: Any) -> None:
        self._scheduler, self._unit, self._steps = decay.build(optimizer), decay.unit, 0
        super().__init__(decay, optimizer)
        self._start = copy.deepcopy(self._scheduler.state_dict()), list(self._lrs)

    def set(self, progress: Progress, budget: Budget) -> None:
        wanted = self._wanted(progress, budget)
        if wanted < self._steps:  # a look ahead has been undone
            state, self._lrs = copy.deepcopy(self._start)
            self._scheduler.load_state_dict(state)
            self._steps = 0
        if wanted > self._steps:
            self._write(1.0)  # many compute the next size from the last, without our warm-up
            with warnings.catch_warnings():  # it cannot see every step of the optimizer
                warnings.filterwarnings("ignore", r".*`optimizer\.step\(\)`")
                for _ in range(self._steps, wanted):
                    self._scheduler.step()
            self._steps = wanted
            self._lrs = [group["lr"] for group in self._optimizer.param_groups]
        super().set(progress, budget)

    def _wanted(self, progress: Progress, budget: Budget) -> int:
        scheduler = self._scheduler
        if self._unit == "budget":
            length = next((getattr(scheduler, n) for n in LENGTHS if hasattr(scheduler, n)), LENGTH)
            wanted = math.floor(self._decay.after_warmup(budget) * length + 1e-9)
        elif self._unit == "steps":
            wanted = progress.step
        else:
            count, per_unit = progress.counter(self._unit)
            wanted = count // per_unit
        last = getattr(scheduler, "total_steps", None)  # OneCycleLR refuses to go beyond it
        return wanted if last is None else min(wanted, last - 1)
