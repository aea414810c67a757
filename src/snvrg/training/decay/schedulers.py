"""A user's torch scheduler as a decay."""

import copy
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Literal

from pydantic import PrivateAttr

from snvrg.components import Config, Target, validate
from snvrg.errors import UserError, blamed_on, warn
from snvrg.training.budget import Budget, Progress
from snvrg.training.decay.shapes import Decay
from snvrg.training.decay.step_sizes import Sizes, StepSizes, has_lr, resize

LENGTHS = ("T_max", "total_steps", "total_iters")
"""What torch's schedulers call the number of steps that they span."""
LENGTH = 1000
_OURS = ("unit", "warmup", "only_lr")
_WHICH_UNIT = (
    "Say what it counts, with decay.unit=steps, epochs or passes. In `compare`, add that to "
    '`settings`, as in {"decay.unit": "steps"}.'
)


def decay_of(target: Target, config: Config) -> Decay:
    if target.is_a(Decay):
        return target.validated(Decay)
    if next(iter(target.parameters), None) != "optimizer":
        raise UserError(
            f"decay._target_={target.path} must be a subclass of snvrg.training.decay.Decay, or "
            "take an `optimizer` first, as torch's schedulers do."
        )
    given = target.take(_OURS)
    target.check_keys(also=_OURS, hidden=["optimizer"])
    values = {**_defaults_for(target), **given, "target": target}
    if values.get("unit") == "budget" and not target.parameters.keys() & LENGTHS:
        raise UserError(
            f"decay.unit=budget needs a scheduler with one of {', '.join(LENGTHS)}. Use "
            "decay.unit=passes or decay.unit=steps."
        )
    if "unit" in values:
        return validate(Scheduler, values, "decay.")

    unit = next((each for each in ("epochs", "passes") if config[each] is not None), None)
    if unit is None:
        raise UserError(
            f"decay._target_={target.path} needs a unit, because the budget is in neither epochs "
            f"nor passes. {_WHICH_UNIT}"
        )
    scheduler = validate(Scheduler, values | {"unit": unit}, "decay.")
    scheduler._halves_within = config[unit]
    return scheduler


def _defaults_for(target: Target) -> Config:
    """Our settings, as far as they follow from a scheduler's own arguments."""
    defaults = {key: value for key, value in target.implied.items() if key in _OURS}
    given = target.keywords
    if given.get("cycle_momentum", "base_momentum" in given or "max_momentum" in given):
        defaults["only_lr"] = False
    missing = target.parameters.keys() - given.keys()
    if "T_max" in missing or ("total_steps" in missing and "epochs" not in given):
        defaults["unit"] = "budget"
    return defaults


class Scheduler(Decay):
    """A user's torch scheduler.

    Attributes:
        unit: it steps after each of these. With `budget`, its own length is spread over the budget.
        only_lr: undo its changes to the optimizer's other settings. By default true, unless you
            give it `cycle_momentum=true` or a momentum.
    """

    target: Any
    unit: Literal["epochs", "passes", "steps", "budget"] = "epochs"
    only_lr: bool = True
    _halves_within: float | None = PrivateAttr(None)  # the budget, where that has lent its unit

    @property
    def title(self) -> str:
        return f"decay._target_={self.target.path}"

    @property
    def spans_budget(self) -> bool:
        return super().spans_budget or self.unit == "budget"

    def step_sizes(self, optimizer: Any) -> StepSizes:
        if not has_lr(optimizer):
            return super().step_sizes(optimizer)
        return _SchedulerStepSizes(self, optimizer)

    def examine(self, build_optimizer: Callable[[], Any]) -> None:
        sizes = self.step_sizes(build_optimizer())
        if not isinstance(sizes, _SchedulerStepSizes):
            return
        title = self.title
        if self._halves_within is not None and not sizes.halves(math.ceil(self._halves_within)):
            raise UserError(
                f"{title} needs a unit. Counted in {self.unit}, it would not even halve the step "
                f"size within {self.unit}={self._halves_within:g}. {_WHICH_UNIT}"
            )
        sizes.advance(1)
        if sizes.undone:
            warn(
                f"{title} changes only the step size, and not the optimizer's "
                f"{', '.join(sorted(sizes.undone))}. decay.only_lr=false allows that."
            )

    def build(self, optimizer: Any) -> Any:
        import torch

        offered: dict[str, Any] = {"max_lr": [group["lr"] for group in optimizer.param_groups]}
        if self.unit == "budget":
            offered |= dict.fromkeys(LENGTHS, LENGTH)
        if self.only_lr:  # or it would refuse an optimizer without a momentum
            offered["cycle_momentum"] = False
        given, title = self.target.keywords, self.title
        with blamed_on(f"{title} failed"):
            built = self.target(optimizer, **{k: v for k, v in offered.items() if k not in given})
        if isinstance(built, torch.optim.lr_scheduler.ReduceLROnPlateau):
            raise UserError(f"{title} follows a metric, and a decay only the run's progress.")
        if not isinstance(built, torch.optim.lr_scheduler.LRScheduler):
            raise UserError(f"{title} gave a {type(built).__name__}, not a torch scheduler.")
        return built


class _SchedulerStepSizes(StepSizes):
    """The scheduler's state is never saved: a resume steps a new one as far as the run has come.

    Attributes:
        undone: the optimizer's other settings that the scheduler has tried to change.
    """

    def __init__(self, decay: Scheduler, optimizer: Any) -> None:
        self._decay, self._optimizer, self._steps = decay, optimizer, 0
        self.undone: set[str] = set()
        with self._keeping_other_settings():
            self.scheduler = decay.build(optimizer)
        super().__init__(optimizer, decay.factor_with_warmup)
        with blamed_on(f"{decay.title} keeps state that cannot be copied"):
            self._start = copy.deepcopy(self.scheduler.state_dict()), list(self._lrs)

    def set(self, progress: Progress, budget: Budget) -> None:
        self.advance(self._wanted(progress, budget))
        least = min(lr or 0.0 for lr in self._lrs)
        if least < -1e-12:  # and not by rounding
            raise UserError(
                f"{self._decay.title} gives the step size {least:.3g} after {self._steps:,} of "
                f"its steps, with decay.unit={self._decay.unit}. Keep it at 0 or above to the end "
                "of the budget."
            )
        super().set(progress, budget)

    def halves(self, steps: int) -> bool:
        """Whether among its first so many sizes, one is at most half of an earlier one."""
        highest = self._lrs
        for step in range(1, steps):
            self.advance(step)
            pairs = [(lr or 0.0, top or 0.0) for lr, top in zip(self._lrs, highest, strict=True)]
            if any(top > 0 and lr <= top / 2 for lr, top in pairs):
                return True
            highest = [max(pair) for pair in pairs]
        return False

    def advance(self, wanted: int) -> None:
        """Find the sizes after so many of the scheduler's steps. The optimizer keeps its own."""
        last = getattr(self.scheduler, "total_steps", None)  # OneCycleLR refuses to go beyond it
        if last is not None:
            wanted = min(wanted, last - 1)
        if wanted < self._steps:  # a look ahead has been undone
            state, self._lrs = copy.deepcopy(self._start)
            self.scheduler.load_state_dict(state)
            self._steps = 0
        if wanted == self._steps:
            return
        held = self._read()
        self._write(self._with_added_groups(self._lrs))  # many go on from their last size
        failure = f"{self._decay.title} failed, with decay.unit={self._decay.unit}"
        with self._keeping_other_settings(), blamed_on(failure), warnings.catch_warnings():
            warnings.filterwarnings("ignore", r".*`optimizer\.step\(\)`")  # it cannot see them all
            for _ in range(self._steps, wanted):
                self.scheduler.step()
        self._steps, self._lrs = wanted, self._read()
        self._write(held)

    @contextmanager
    def _keeping_other_settings(self) -> Iterator[None]:
        """Keys that it adds to a group are its own notes, such as `initial_lr`, and stay."""
        groups = self._optimizer.param_groups
        before = [dict(group) for group in groups] if self._decay.only_lr else []
        yield
        for group, kept in zip(groups, before, strict=False):
            for key, value in kept.items():
                if key != "lr" and group.get(key) is not value:
                    group[key] = value
                    self.undone.add(key)

    def _write(self, sizes: Sizes) -> None:
        for group, lr in zip(self._optimizer.param_groups, sizes, strict=True):
            resize(group, lr)

    def _wanted(self, progress: Progress, budget: Budget) -> int:
        unit = self._decay.unit
        if unit == "budget":
            return math.floor(budget.fraction_after(self._decay.warmup) * self._length + 1e-9)
        if unit == "steps":
            return progress.step
        count, per_unit = progress.counter(unit)
        return count // per_unit

    @cached_property
    def _length(self) -> int:
        """The scheduler's own, or else that of the function which has built it."""
        target = self._decay.target
        lengths = [getattr(self.scheduler, name, None) for name in LENGTHS]
        lengths.append(target.implied.get("length"))
        lengths += map(target.keywords.get, LENGTHS)
        return next((each for each in lengths if each is not None), LENGTH)
