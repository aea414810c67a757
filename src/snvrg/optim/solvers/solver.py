"""What the solvers share: a problem, a count, a reason to stop, and a state that can be saved."""

import math
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from snvrg.optim.checks import non_negative
from snvrg.optim.solvers.preconditioner import Factor, Preconditioner
from snvrg.optim.solvers.samples import Samples
from snvrg.optim.solvers.secants import Secants
from snvrg.optim.solvers.snapshot import Snapshot

Status = Literal["converged", "budget", "stalled", "non_finite"]
REASONS: dict[Status, str] = {
    "converged": "The full gradient's norm is within the tolerance.",
    "budget": "The budget was spent before the gradient's norm reached the tolerance.",
    "stalled": "Neither the loss nor its gradient falls any more. The tolerance may be too fine "
    "for the dtype (try float64), or the loss may have a kink here, or no lower bound.",
    "non_finite": "The loss or its gradient is not finite. Look for NaN or infinity in the data, "
    "or start from smaller weights.",
}


class Solver(torch.optim.Optimizer):
    """It minimises the samples' mean loss plus weight_decay/2·‖x‖². `step` needs no closure.

    Attributes:
        status: why it has stopped, if it has.
        best: the lowest point at which it has evaluated all samples.
    """

    _saved: ClassVar[tuple[str, ...]] = ("steps", "gradient_evaluations", "status", "best", "x")
    _on_host: ClassVar[tuple[str, ...]] = ()  # in float64, which a Mac's GPU lacks
    _kinds: ClassVar[tuple[type, ...]] = (Snapshot, Preconditioner, Factor, Secants)

    def __init__(self, samples: Samples, weight_decay: float, tolerance: float, seed: int) -> None:
        non_negative(weight_decay=weight_decay, tolerance=tolerance)
        super().__init__(samples.layout.parameters, {"lr": None})
        self.samples, self.weight_decay = samples, weight_decay
        self.tolerance, self.seed = tolerance, seed
        self.steps = self.gradient_evaluations = 0
        self.status: Status | None = None
        self.best: Snapshot | None = None
        self.x = samples.layout.read()

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take a step, and return the loss that it last measured."""
        if closure:
            closure()  # a host's hooks
        return torch.tensor(self.advance(), dtype=torch.float64)

    def advance(self) -> float:
        """`step`, without torch's wrapper."""
        if self.status:
            return self.best.loss if self.best else math.nan
        samples = self.samples
        self._counted = samples.gradient_evaluations - self.gradient_evaluations
        if self.steps == 0:
            self.x = samples.layout.read()  # a host may have changed the weights since
            self._counted -= samples.examined
        loss = self._advance()
        samples.load(self.x)
        self.steps += 1
        self.gradient_evaluations = self._cost()
        return loss

    def state_dict(self) -> dict[str, Any]:
        saved = {name: _plain(getattr(self, name)) for name in self._saved}
        return {**super().state_dict(), "algorithm": type(self).__name__, "solver": saved}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("algorithm") != type(self).__name__:
            raise ValueError(f"This state is not one of {type(self).__name__}.")
        for name, value in state_dict["solver"].items():
            own = value.to("cpu", copy=True) if name in self._on_host else self._restored(value)
            setattr(self, name, own)

    def _advance(self) -> float:
        raise NotImplementedError

    def _cost(self) -> int:
        """Up to now, within a step. The samples' own count does not survive a resume."""
        return self.samples.gradient_evaluations - self._counted

    def _restored(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.to(self.samples.layout.device, copy=True)
        if isinstance(value, dict):
            kind = next(each for each in self._kinds if each.__name__ == value["kind"])
            return kind(*self._restored(value["fields"]))
        return [self._restored(each) for each in value] if isinstance(value, list) else value


def _plain(value: Any) -> Any:
    """As `torch.load` reads it with `weights_only`."""
    if isinstance(value, tuple) or is_dataclass(value):
        parts = (
            value if isinstance(value, tuple) else [getattr(value, f.name) for f in fields(value)]
        )
        return {"kind": type(value).__name__, "fields": _plain(list(parts))}
    return [_plain(each) for each in value] if isinstance(value, list) else value
