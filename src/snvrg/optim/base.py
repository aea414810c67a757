"""What every variance-reduced optimizer shares: evaluation, accounting, descent and state."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from snvrg.optim.checks import non_negative, positive
from snvrg.optim.closures import Closure, Gradients, TwoPointClosure, at_both_points, call
from snvrg.optim.schedule import Schedule
from snvrg.optim.vectors import Vector, clip_

Parameters = nn.Module | Iterable[Tensor] | Iterable[dict[str, Any]]


class VarianceReducedOptimizer(torch.optim.Optimizer):
    """Descends along an estimate built from one batch's gradients at two points.

    A subclass says where the second point is (`_reference`) and how the gradients combine
    (`_estimate`). A parameter gets its state when it first has a gradient.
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

    @property
    def level(self) -> int:
        """The level of the next step."""
        return self.schedule.level(self.steps)

    @property
    def batch_size(self) -> int:
        """The number of samples that the next step's closure must use."""
        return self.schedule.batch_size(self.steps)

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, and return the batch's loss at the point that it started from.

        Args:
            closure: computes the batch's mean loss, calls `backward`, and returns the loss. It
                is called once at level 0, and otherwise first at the reference point and then at
                the current one. If it raises, the weights and the counters are as before.
        """
        if closure is None:
            raise TypeError(
                f"{type(self).__name__}.step needs a closure, because it evaluates each batch at "
                "two points. GradScaler passes none: use bfloat16 autocast, which needs no scaler."
            )
        return self._take_step(closure)

    def _take_step(self, closure: Closure) -> Any:
        level = self.level
        reference = self._reference(level)
        if isinstance(closure, TwoPointClosure):
            if closure.size != (size := self.batch_size):
                raise ValueError(f"Step {self.steps} needs a batch of {size}, not {closure.size}.")
            if closure.module is None and self.module is not None and list(self.module.buffers()):
                raise ValueError("Give the Objective the module, so that it can mind its buffers.")
            gradients = closure.gradients(reference)
        else:
            parameters = self._parameters()
            gradients = at_both_points(
                lambda: call(closure, parameters), parameters, reference, self.module
            )
        self.gradient_evaluations += self.batch_size * (1 if reference is None else 2)
        self._advance(level, gradients)
        return gradients.loss

    def state_dict(self) -> dict[str, Any]:
        progress = {name: getattr(self, name) for name in self._saved}
        return {**super().state_dict(), "progress": progress, "algorithm": self._algorithm()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("algorithm") != self._algorithm():
            raise ValueError(
                f"This state is of {state_dict.get('algorithm', 'another optimizer')}, and cannot "
                f"continue as {self._algorithm()}."
            )
        state_dict = copy.deepcopy(state_dict)  # torch would share tensors that we overwrite
        super().load_state_dict(state_dict)
        for name in self._saved:
            setattr(self, name, state_dict["progress"][name])

    def __getstate__(self) -> dict[str, Any]:
        # torch keeps only its own three attributes. A scheduler's wrapper of `step` must go.
        ours = {k: v for k, v in vars(self).items() if k != "step" and "hook" not in k}
        return {**ours, **super().__getstate__()}

    def _algorithm(self) -> str:
        return f"{type(self).__name__} with {self.schedule!r}"

    def _reference(self, level: int) -> Vector | None:
        """The second point at which a step of this level evaluates its batch, if it has one."""
        raise NotImplementedError

    def _initial_state(self, parameter: Tensor) -> dict[str, Any]:
        raise NotImplementedError

    def _estimate(self, level: int, parameters: list[Tensor], gradients: Gradients) -> list[Tensor]:
        """Update the state and return the estimate, in new tensors."""
        raise NotImplementedError

    def _parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    @torch.no_grad()
    def _advance(self, level: int, gradients: Gradients) -> None:
        parameters = []
        for p in self._parameters():
            if p not in self.state and p in gradients.current:
                self.state[p] = self._initial_state(p)
            if p in self.state:
                parameters.append(p)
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
