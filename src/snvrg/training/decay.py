"""The step size, as a pure function of a run's progress: by our decays, or a torch scheduler."""

import copy
import inspect
import math
import warnings
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from snvrg.components import Target, validate
from snvrg.errors import UserError, blamed_on, warn
from snvrg.options import NonNegative, Options, Positive
from snvrg.training.budget import Budget, Progress

LENGTHS = ("T_max", "total_steps", "total_iters")
"""What torch's schedulers call the number of steps that they span."""
LENGTH = 1000
_OURS = ("unit", "warmup")
_WRITTEN_IN_WARMUP = (
    "the optimizer has written its own lr during the warm-up, which goes on to enlarge that value. "
    "If it was meant as a final size, set decay.warmup=0."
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

    def examine(self, build_optimizer: Any) -> str:
        """Refuse an optimizer that it cannot serve, or give lines as `BaseMethod.examine` does."""
        return ""

    @cached_property
    def warmup_share(self) -> float:
        """0 for a user's subclass with a `warmup` of its own, which has its own meaning."""
        owners = [kind for kind in type(self).mro() if "warmup" in inspect.get_annotations(kind)]
        return self.warmup if owners == [Decay] else 0.0

    @property
    def spans_budget(self) -> bool:
        """Whether another budget would change the steps that have been taken."""
        return self.depends_on_budget or self.warmup_share > 0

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
        self._warmup, self._warned = decay.warmup_share, False

    def set(self, progress: Progress, budget: Budget) -> None:
        """Give the optimizer the next step's size."""
        factor = self._decay.factor(progress, budget)
        if self._warmup:  # the first step is not of size 0, which some optimizers divide by
            factor *= min(1.0, (budget.spent + 1) / (self._warmup * budget.limit or 1))
        warming = budget.fraction < self._warmup
        before = self._with_added_groups(self.scheduled)
        self._lrs = self._with_added_groups(self._lrs)
        self.scheduled = [lr and lr * factor for lr in self._lrs]
        for group, old, new in zip(
            self._optimizer.param_groups, before, self.scheduled, strict=True
        ):
            if new is not None and new != old:
                own = float(group["lr"]) / old if old else 1
                if warming and not (self._warned or math.isclose(own, 1, rel_tol=1e-5)):
                    self._warned = True
                    warn(_WRITTEN_IN_WARMUP)
                _resize(group, new * own)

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


def _resize(group: dict[str, Any], lr: float | None) -> None:
    if hasattr(group["lr"], "fill_"):
        group["lr"].fill_(lr)
    else:
        group["lr"] = lr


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
    given = target.keywords.keys()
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
    """A user's torch scheduler.

    Attributes:
        unit: it steps after each of these. With `budget`, its own length is spread over the budget.
    """

    target: Any
    unit: Literal["epochs", "passes", "steps", "budget"] = "epochs"

    @property
    def spans_budget(self) -> bool:
        return super().spans_budget or self.unit == "budget"

    def step_sizes(self, optimizer: Any) -> StepSizes:
        return (_SchedulerStepSizes if has_lr(optimizer) else StepSizes)(self, optimizer)

    def examine(self, build_optimizer: Any) -> str:
        optimizer = build_optimizer()
        scheduler = self.step_sizes(optimizer).scheduler
        marked = any("max_momentum" in group for group in optimizer.param_groups)  # by an inner one
        cycles = marked or getattr(scheduler, "cycle_momentum", False)
        if scheduler is None or not cycles or "cycle_momentum" in self.target.keywords:
            return ""
        return (
            f"Warning: {type(scheduler).__name__} replaces the optimizer's momentum, and so gives "
            "even plain SGD one. Set cycle_momentum to false, or decay.cycle_momentum to true to "
            "allow that."
        )

    def build(self, optimizer: Any) -> Any:
        import torch

        offered: dict[str, Any] = {"max_lr": [group["lr"] for group in optimizer.param_groups]}
        offered |= dict.fromkeys(LENGTHS, LENGTH) if self.unit == "budget" else {}
        given, title = self.target.keywords, f"decay._target_={self.target.path}"
        with blamed_on(f"{title} failed"):
            built = self.target(optimizer, **{k: v for k, v in offered.items() if k not in given})
        if isinstance(built, torch.optim.lr_scheduler.ReduceLROnPlateau):
            raise UserError(f"{title} follows a metric, and a decay only the run's progress.")
        if not isinstance(built, torch.optim.lr_scheduler.LRScheduler):
            raise UserError(f"{title} gave a {type(built).__name__}, not a torch scheduler.")
        return built


class _SchedulerStepSizes(StepSizes):
    """The scheduler's state is never saved: a resume steps a new one as far as the run has come."""

    def __init__(self, decay: Scheduler, optimizer: Any) -> None:
        self.scheduler, self._unit, self._steps = decay.build(optimizer), decay.unit, 0
        super().__init__(decay, optimizer)
        with blamed_on(f"decay._target_={decay.target.path} keeps state that cannot be copied"):
            self._start = copy.deepcopy(self.scheduler.state_dict()), list(self._lrs)

    def set(self, progress: Progress, budget: Budget) -> None:
        wanted = self._wanted(progress, budget)
        if wanted < self._steps:  # a look ahead has been undone
            state, self._lrs = copy.deepcopy(self._start)
            self.scheduler.load_state_dict(state)
            self._steps = 0
        if wanted > self._steps:
            held = self._read()
            self._write(self._with_added_groups(self._lrs))  # many go on from their last size
            with warnings.catch_warnings():  # it cannot see every step of the optimizer
                warnings.filterwarnings("ignore", r".*`optimizer\.step\(\)`")
                for _ in range(self._steps, wanted):
                    self.scheduler.step()
            self._steps, self._lrs = wanted, self._read()
            self._write(held)
        super().set(progress, budget)

    def _write(self, sizes: Sizes) -> None:
        for group, lr in zip(self._optimizer.param_groups, sizes, strict=True):
            _resize(group, lr)

    def _wanted(self, progress: Progress, budget: Budget) -> int:
        scheduler = self.scheduler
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
