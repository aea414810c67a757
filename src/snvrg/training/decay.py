"""The step size, as a pure function of a run's progress: by our decays, or a torch scheduler."""

import copy
import inspect
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, PrivateAttr

from snvrg.components import Config, Target, validate
from snvrg.errors import UserError, blamed_on, warn
from snvrg.options import NonNegative, Options, Positive
from snvrg.training.budget import Budget, Progress

LENGTHS = ("T_max", "total_steps", "total_iters")
"""What torch's schedulers call the number of steps that they span."""
LENGTH = 1000
_OURS = ("unit", "warmup", "only_lr")
_WHICH_UNIT = (
    "Say what it counts, with decay.unit=steps, epochs or passes. In `compare`, add that to "
    '`settings`, as in {"decay.unit": "steps"}.'
)
Sizes = list[float | None]
"""Each parameter group's `lr`, if it has one."""


class Decay(Options):
    """A constant step size, and the base of the other decays.

    Attributes:
        warmup: the share of the budget over which the step size first rises linearly from 0.
    """

    depends_on_budget: ClassVar[bool] = False
    warmup: Annotated[NonNegative, Field(le=1)] = 0.0

    def factor(self, progress: Progress, budget: Budget) -> float:
        """What multiplies `optimizer.lr` in the next step, apart from the warm-up."""
        return 1.0

    def step_sizes(self, optimizer: Any) -> "StepSizes":
        return StepSizes(self, optimizer)

    def examine(self, build_optimizer: Any) -> None:
        """Refuse an optimizer that it cannot serve."""

    @cached_property
    def warmup_share(self) -> float:
        """0 for a user's subclass with a `warmup` of its own, which has its own meaning."""
        owners = [kind for kind in type(self).mro() if "warmup" in inspect.get_annotations(kind)]
        return self.warmup if owners == [Decay] else 0.0

    @property
    def spans_budget(self) -> bool:
        """Whether another budget would change the steps that have been taken."""
        return self.depends_on_budget or self.warmup_share > 0

    @property
    def is_constant(self) -> bool:
        return type(self) is Decay and not self.warmup

    def after_warmup(self, budget: Budget) -> float:
        """The share that is spent of the budget which the warm-up leaves."""
        return max(0.0, budget.fraction - self.warmup_share) / (1 - self.warmup_share or 1)


class StepDecay(Decay):
    """The paper has ×0.1 every 20 epochs.

    Attributes:
        every, unit: the distance between two drops of the step size.
        gamma: the factor of each drop.
    """

    every: Positive = 20
    gamma: Positive = 0.1
    unit: Literal["epochs", "passes"] = "epochs"

    def factor(self, progress: Progress, budget: Budget) -> float:
        return self.gamma ** math.floor(progress.amount(self.unit) / self.every + 1e-12)


class CosineDecay(Decay):
    """Half a cosine, from 1 after the warm-up to 0 at the end of the budget."""

    depends_on_budget: ClassVar[bool] = True

    def factor(self, progress: Progress, budget: Budget) -> float:
        return (1 + math.cos(math.pi * self.after_warmup(budget))) / 2


class StepSizes:
    """A decay at work on one optimizer.

    An optimizer may write its own `lr`. So, as torch's schedulers do, this multiplies the value
    that it finds by the change in the schedule.

    Attributes:
        scheduled: each group's step size as it would be without that. A resume needs it.
        scheduler: the torch scheduler that gives the sizes, if one does.
    """

    scheduler: Any = None

    def __init__(self, decay: Decay, optimizer: Any) -> None:
        self._decay, self._optimizer = decay, optimizer
        self._lrs, self.scheduled = self._read(), self._read()
        self._warmup, self._was_overruled = decay.warmup_share, False

    @property
    def overruled(self) -> bool:
        """Whether a step size has left the schedule. That carries over, so a resume sees it too."""
        pairs = zip(self._read(), self.scheduled, strict=False)
        return self._was_overruled or not all(_is_close(*pair) for pair in pairs)

    def set(self, progress: Progress, budget: Budget) -> None:
        """Give the optimizer the next step's size."""
        factor = self._decay.factor(progress, budget)
        if self._warmup:  # the first step is not of size 0, which some optimizers divide by
            factor *= min(1.0, (budget.spent + 1) / (self._warmup * budget.limit or 1))
        before = self._with_added_groups(self.scheduled)
        self._lrs = self._with_added_groups(self._lrs)
        self.scheduled = [lr and lr * factor for lr in self._lrs]
        for group, old, new in zip(
            self._optimizer.param_groups, before, self.scheduled, strict=True
        ):
            if new is None or new == old:
                continue
            found = float(group["lr"])
            size = new * (found / old) if old else new
            if not _is_close(found, old):
                self._was_overruled = True
                size = min(size, max(found, new))  # a rise from near 0 would blow its value up
            _resize(group, size)

    def restore(self, scheduled: Sizes | None) -> None:
        """Once the optimizer has its stored state. Without `scheduled`, it wrote no `lr`."""
        self.scheduled = scheduled or self._read()

    def _read(self) -> Sizes:
        sizes = (group.get("lr") for group in self._optimizer.param_groups)
        return [None if lr is None else float(lr) for lr in sizes]

    def _with_added_groups(self, sizes: Sizes) -> Sizes:
        """A callback may have added some."""
        added = len(self._optimizer.param_groups) > len(sizes)
        return sizes + self._read()[len(sizes) :] if added else sizes


def has_lr(optimizer: Any) -> bool:
    return all(group.get("lr") is not None for group in optimizer.param_groups)


def _is_close(found: float | None, scheduled: float | None) -> bool:
    """Up to the rounding that an `lr` in a float32 tensor gathers."""
    if found is None or scheduled is None:
        return found == scheduled
    return math.isclose(found, scheduled, rel_tol=1e-3, abs_tol=1e-30)


def _resize(group: dict[str, Any], lr: float | None) -> None:
    if hasattr(group["lr"], "fill_"):
        group["lr"].fill_(lr)
    else:
        group["lr"] = lr


def decay_of(target: Target, config: Config) -> Decay:
    if target.is_a(Decay):
        return target.validated(Decay)
    if next(iter(target.parameters), None) != "optimizer":
        raise UserError(
            f"decay._target_={target.path} must be a subclass of snvrg.training.decay.Decay, or "
            "take an `optimizer` first, as torch's schedulers do."
        )
    ours, parameters = target.take(_OURS), target.parameters
    target.check_keys(also=_OURS, hidden=["optimizer"])
    given = target.keywords
    names_a_momentum = bool(given.keys() & {"base_momentum", "max_momentum"})
    if target.old_defaults or given.get("cycle_momentum", names_a_momentum):
        ours.setdefault("only_lr", False)
    needs_length = "total_steps" in parameters and not given.keys() & {"total_steps", "epochs"}
    if needs_length or ("T_max" in parameters and "T_max" not in given):
        ours.setdefault("unit", "budget")
    if ours.get("unit") == "budget" and not parameters.keys() & LENGTHS:
        raise UserError(
            f"decay.unit=budget needs a scheduler with one of {', '.join(LENGTHS)}. Use "
            "decay.unit=passes or decay.unit=steps."
        )
    if "unit" in ours or target.old_defaults:
        return validate(Scheduler, {**ours, "target": target}, "decay.")
    unit = next((each for each in ("epochs", "passes") if config[each] is not None), None)
    if unit is None:
        raise UserError(
            f"decay._target_={target.path} needs a unit, because the budget is in neither epochs "
            f"nor passes. {_WHICH_UNIT}"
        )
    scheduler = validate(Scheduler, {**ours, "target": target, "unit": unit}, "decay.")
    scheduler._halves_within = config[unit]
    return scheduler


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
    def spans_budget(self) -> bool:
        return super().spans_budget or self.unit == "budget"

    def step_sizes(self, optimizer: Any) -> StepSizes:
        return (_SchedulerStepSizes if has_lr(optimizer) else StepSizes)(self, optimizer)

    def examine(self, build_optimizer: Any) -> None:
        sizes = self.step_sizes(build_optimizer())
        if not isinstance(sizes, _SchedulerStepSizes):
            return
        title = f"decay._target_={self.target.path}"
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
        given, title = self.target.keywords, f"decay._target_={self.target.path}"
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

    _decay: Scheduler

    def __init__(self, decay: Scheduler, optimizer: Any) -> None:
        self._decay, self._optimizer, self._steps = decay, optimizer, 0
        self._title = f"decay._target_={decay.target.path}"
        self.undone: set[str] = set()
        with self._keeping_other_settings():
            self.scheduler = decay.build(optimizer)
        super().__init__(decay, optimizer)
        with blamed_on(f"{self._title} keeps state that cannot be copied"):
            self._start = copy.deepcopy(self.scheduler.state_dict()), list(self._lrs)

    def set(self, progress: Progress, budget: Budget) -> None:
        self.advance(self._wanted(progress, budget))
        least = min(lr or 0.0 for lr in self._lrs)
        if least < -1e-12:  # and not by rounding
            raise UserError(
                f"{self._title} gives the step size {least:.3g} after {self._steps:,} of "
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
        failure = f"{self._title} failed, with decay.unit={self._decay.unit}"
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
            _resize(group, lr)

    def _wanted(self, progress: Progress, budget: Budget) -> int:
        unit = self._decay.unit
        if unit == "budget":
            return math.floor(self._decay.after_warmup(budget) * self._length + 1e-9)
        if unit == "steps":
            return progress.step
        count, per_unit = progress.counter(unit)
        return count // per_unit

    @cached_property
    def _length(self) -> int:
        """The scheduler's own, or else that of the function which has built it."""
        target = self._decay.target
        lengths = [getattr(self.scheduler, name, None) for name in LENGTHS]
        if not target.old_defaults:
            lengths += map(target.keywords.get, LENGTHS)
        return next((each for each in lengths if each is not None), LENGTH)
