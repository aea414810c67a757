"""What every variance-reduced optimizer shares: evaluation, accounting, descent and state."""

import copy
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from snvrg.optim.buffers import BufferGuard
from snvrg.optim.checks import non_negative, positive
from snvrg.optim.closures import Closure, Descent, Gradients, TwoPointClosure, at_both_points
from snvrg.optim.loops import saving
from snvrg.optim.loops.audit import Audit
from snvrg.optim.loops.gradient_check import A_CLOSURE
from snvrg.optim.schedule import Schedule
from snvrg.optim.tracing import uncompiled
from snvrg.optim.vectors import Vector, clip_

Parameters = nn.Module | Iterable[Tensor] | Iterable[dict[str, Any]]
ANOTHER_MODEL = (
    "The Objective depends on none of the optimizer's trainable parameters. Give both the same "
    "model, and compute the loss with it."
)


class VarianceReducedOptimizer(torch.optim.Optimizer):
    """Descends along an estimate built from one batch's gradients at two points.

    A subclass says where the second point is (`_reference`) and how the gradients combine
    (`_estimate`). A parameter gets its state when it first has a gradient.

    A stored estimate says nothing about a parameter that was frozen or absent when it was made.
    A step that would correct such an estimate takes that parameter's plain batch gradient.
    """

    _saved: ClassVar[tuple[str, ...]] = ("steps", "gradient_evaluations")
    """Attributes in `state_dict`. They stay out of `state`, whose numbers torch would cast."""

    def __init__(
        self,
        params: Parameters,
        lr: float,
        schedule: Schedule,
        *,
        weight_decay: float = 0.0,
        max_grad_norm: float | None = None,
        module: nn.Module | None = None,
        check_batches: bool = True,
    ) -> None:
        non_negative(lr=lr, weight_decay=weight_decay)
        positive(max_grad_norm=max_grad_norm)
        if not isinstance(schedule, Schedule):
            raise TypeError(f"schedule must be a NestedSchedule, not {schedule!r}.")
        if isinstance(params, nn.Module):
            module, params = params, params.parameters()
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})
        self.schedule = schedule
        self.max_grad_norm = max_grad_norm
        self.module = module
        self.observer: Callable[[Vector], None] | None = None  # sees each estimate before its use
        self.steps = 0
        self.gradient_evaluations = 0
        self.check_batches = check_batches
        self._usable_from: dict[Tensor, int] = {}  # the least level that may correct its estimate
        self._audit, self._buffer_guard = Audit(), BufferGuard(searches=True)
        self.param_groups[0][saving.EXTRAS] = None  # a flattened state restores only known keys

    @property
    @uncompiled
    def level(self) -> int:
        """The level of the next step."""
        return self.schedule.level(self.steps)

    @property
    @uncompiled
    def batch_size(self) -> int:
        """The number of samples that the next step's closure must use."""
        self._audit.batches.note_asked()
        return self.schedule.batch_size(self.steps)

    @uncompiled
    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, and return the batch's loss at the point that it started from.

        Args:
            closure: computes the batch's mean loss, calls `backward`, and returns the loss. It
                is called once at level 0, and otherwise first at the reference point and then at
                the current one. If it raises, the weights and the counters are as before.
        """
        if closure is not None:
            return self._take_step(closure)
        if saving.only_asks_for_state(self.param_groups):
            return self._make_state()
        raise TypeError(
            f"{type(self).__name__}.step needs a closure, because it evaluates each batch at two "
            f"points: call optimizer.step(closure), not backward() and then step(). {A_CLOSURE} "
            "Hugging Face's Trainer passes none. Nor does a GradScaler (float16 mixed precision): "
            "use bfloat16, which needs no scaler."
        )

    def _take_step(self, closure: Closure) -> Any:
        level, size = self.schedule.level(self.steps), self.schedule.batch_size(self.steps)
        reference, parameters = self._reference(level), self._parameters()
        if isinstance(closure, TwoPointClosure):
            if closure.size != size:
                raise ValueError(f"Step {self.steps} needs a batch of {size}, not {closure.size}.")
            unknown = None if closure.objective.module is not None else self.module
            if unknown is not None and list(unknown.buffers()):
                raise ValueError("Give the Objective the module, so that it can mind its buffers.")
            direct = closure.can_descend and self.observer is None and self.max_grad_norm is None
            descent = self._plain_descent(level, reference) if direct and reference else None
            if descent:
                loss = closure.descend(descent)
                self.steps += 1
                self.gradient_evaluations += 2 * size
                return loss
            gradients = closure.gradients(reference)
            if gradients.current.keys().isdisjoint(parameters):
                theirs = set(closure.objective.parameters)
                if theirs.isdisjoint(parameters) and any(p.requires_grad for p in parameters):
                    raise ValueError(ANOTHER_MODEL)
                self._audit.gradients.no_gradient(None, parameters)
        else:
            checked = self.schedule if self.check_batches else None
            evaluate = self._audit.evaluation(
                closure, parameters, reference is not None, checked, self.steps
            )
            restoring = partial(self._buffer_guard.restoring, self.module)
            gradients = at_both_points(evaluate, parameters, reference, restoring)
        self.gradient_evaluations += size * (1 if reference is None else 2)
        with torch.no_grad():
            self._update(level, gradients)
        self._audit.gradients.after_step(reference is not None)
        return gradients.loss

    def state_dict(self) -> dict[str, Any]:
        return saving.packed(
            super().state_dict(),
            progress={name: getattr(self, name) for name in self._saved},
            algorithm=self._algorithm(),
            usable_from=[self._usable_from.get(p) for p in self._parameters()],
        )

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state_dict = saving.unpacked(state_dict)
        if state_dict.get("algorithm") != self._algorithm():
            raise ValueError(
                f"This state is of {state_dict.get('algorithm', 'another optimizer')}, and cannot "
                f"continue as {self._algorithm()}."
            )
        state_dict = copy.deepcopy(state_dict)  # torch would share tensors that we overwrite
        super().load_state_dict(state_dict)
        for name in self._saved:
            setattr(self, name, state_dict["progress"][name])
        self._usable_from = dict.fromkeys(self._states(), 1)  # what format 1 implies
        if "usable_from" in state_dict:
            levels = zip(self._parameters(), state_dict["usable_from"], strict=True)
            self._usable_from = {p: level for p, level in levels if level is not None}

    def __getstate__(self) -> dict[str, Any]:
        # torch keeps only its own three attributes. A scheduler's wrapper of `step` must go.
        left = ("step", "_audit", "_buffer_guard")
        ours = {k: v for k, v in vars(self).items() if k not in left and "hook" not in k}
        return {**ours, **super().__getstate__()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_audit" not in vars(self):  # a copy or a pickle
            self._audit, self._buffer_guard = Audit(), BufferGuard(searches=True)

    def _algorithm(self) -> str:
        return f"{type(self).__name__} with {self.schedule!r}"

    def _reference(self, level: int) -> Vector | None:
        """The second point at which a step of this level evaluates its batch, if it has one."""
        raise NotImplementedError

    def _plain_descent(self, level: int, reference: Vector) -> Descent | None:
        """The step, if it is no more than that, and stores nothing."""
        return None

    def _initial_state(self, parameter: Tensor) -> dict[str, Any]:
        raise NotImplementedError

    def _estimate(self, level: int, parameters: list[Tensor], gradients: Gradients) -> list[Tensor]:
        """Update the state and return the estimate, in new tensors."""
        raise NotImplementedError

    def _stored_estimates(self, state: dict[str, Any]) -> list[Tensor]:
        """A parameter's estimates, which are set to zero when it is frozen."""
        return []

    def _next_reader(self, level: int) -> int:
        """The least level that corrects an estimate which a step of this level stores."""
        return 1

    def _parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _states(self) -> dict[Tensor, dict[str, Any]]:
        """`state` without the empty entries that a look at it leaves."""
        return {p: state for p, state in self.state.items() if state}

    def _make_state(self) -> None:
        for p in self._parameters():
            if p.requires_grad and not self.state.get(p):
                self.state[p].update(self._initial_state(p))

    def _update(self, level: int, gradients: Gradients) -> None:
        parameters = []
        for p in self._parameters():
            state = self.state.get(p)
            if not state and p in gradients.current:
                state = self.state[p]
                state.update(self._initial_state(p))
            if state:
                parameters.append(p)
            if not p.requires_grad:
                if self._usable_from.pop(p, None) and state:
                    for stored in self._stored_estimates(state):
                        stored.zero_()
            elif self._usable_from.get(p, math.inf) > level:
                gradients.reference.pop(p, None)  # with a zero estimate, no correction is left
                self._usable_from[p] = self._next_reader(level)
        if parameters:
            estimate = self._estimate(level, parameters, gradients)
            direction = {p: v for p, v in zip(parameters, estimate, strict=True) if p.requires_grad}
            if self.observer:
                self.observer(direction)
            if self.max_grad_norm is not None and direction:
                clip_(list(direction.values()), self.max_grad_norm)
            self._descend(direction)
        self.steps += 1
        torch.clear_autocast_cache()

    def _descend(self, direction: Vector) -> None:
        """x ← x − lr · (direction + weight_decay · x)."""
        for group in self.param_groups:
            parameters = [p for p in group["params"] if p in direction]
            if parameters:
                lr = self._step_size(group)
                if group["weight_decay"]:
                    torch._foreach_mul_(parameters, 1 - lr * group["weight_decay"])
                torch._foreach_add_(parameters, [direction[p] for p in parameters], alpha=-lr)

    def _step_size(self, group: dict[str, Any]) -> float:
        return float(group["lr"])


def corrected_in_place(
    estimate: list[Tensor], current: list[Tensor], reference: list[Tensor]
) -> list[Tensor]:
    """current − reference + estimate. On a CPU, where new memory is slow, in `reference`."""
    if not all(type(each) is Tensor and each.is_cpu for each in reference):
        return corrected(estimate, current, reference)
    terms = zip(estimate, current, reference, strict=True)
    return [torch.sub(here, there, out=there).add_(old) for old, here, there in terms]


def corrected(
    estimate: list[Tensor], current: list[Tensor], reference: list[Tensor], weight: float = 1.0
) -> list[Tensor]:
    """current + weight·(estimate − reference), in new tensors."""
    if weight != 1:
        correction = torch._foreach_sub(estimate, reference)
        return list(torch._foreach_add(current, correction, alpha=weight))
    result = torch._foreach_sub(current, reference)  # the small difference first, for its digits
    torch._foreach_add_(result, estimate)
    return list(result)
