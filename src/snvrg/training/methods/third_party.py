"""Any torch optimizer that a `_target_` names, alone or under the nested estimator."""

from typing import Annotated, Any

from pydantic import Field

from snvrg.components import Target, validate
from snvrg.errors import UserError, blamed_on
from snvrg.options import Count, NonNegative, Whole
from snvrg.training.methods.base import BaseMethod, BatchSize, Recipe, Setup
from snvrg.training.methods.baselines import Minibatch
from snvrg.training.methods.beyond import Wrapped

_OURS = ("batch_size", "nested", "rest", "reshuffle")
REST = {"_target_": "torch.optim.AdamW", "weight_decay": 0.0}
"""For the parameters that an optimizer refuses, as Muon does all but matrices."""


def recipe_of(target: Target) -> Recipe:
    if target.is_a(Recipe):
        return target.validated(Recipe)
    ours = target.take(_OURS, share=("batch_size", "reshuffle"))
    target.check_keys(also=_OURS, hidden=list(target.parameters)[:1])
    nested, lr = ours.pop("nested", None), target.arguments.get("lr")
    common = {**ours, "target": target, "lr": lr}
    alone = validate(ThirdParty, common, "optimizer.")
    if nested is None or nested is False:
        return alone
    if nested is not True and not isinstance(nested, dict):
        raise UserError(f"optimizer.nested={nested} is not valid. Expected: true, or a schedule.")
    schedule = {} if nested is True else nested
    for key in schedule.keys() & {*common, "weight_decay"} - {"reshuffle"}:
        raise UserError(f"optimizer.nested.{key} is not a setting. Did you mean optimizer.{key}?")
    return validate(ThirdPartyNested, {**common, **schedule}, "optimizer.nested.")


class _BuiltFromTarget(BaseMethod):
    """The target's keys are its own. So is its `weight_decay`, which `train_loss` leaves out."""

    target: Any
    lr: NonNegative | None = None
    rest: dict[str, Any] | None = None

    @property
    def is_ours(self) -> bool:
        return False

    def examine(self, setup: Setup, decays: bool) -> str:
        optimizer = self.build(setup)
        if decays and any(group.get("lr") is None for group in optimizer.param_groups):
            raise UserError(f"{self.target.path} has no lr to decay. Use decay=none.")
        if parts := getattr(getattr(optimizer, "base", optimizer), "parts", None):
            own, rest = (type(part).__name__ for part in parts)
            return f"{own} takes only the matrices, so {rest} steps the rest (optimizer.rest)."
        return ""

    def build(self, setup: Setup) -> Any:
        from snvrg.optim.conventions import Combined

        trained = [p for p in setup.model.parameters() if p.requires_grad]
        first = next(iter(self.target.parameters), None)
        try:
            return _built(self.target, setup.model if first in ("model", "module") else trained)
        except UserError as error:
            refusal = error
        for accepts in (lambda p: p.dim() >= 2, lambda p: p.dim() == 2):
            taken, left = ([p for p in trained if accepts(p) is side] for side in (True, False))
            try:
                own = _built(self.target, taken)
            except UserError:
                continue
            rest = self.rest or {}
            rest = {"lr": own.param_groups[0]["lr"], **({} if "_target_" in rest else REST), **rest}
            return Combined([own, _built(Target("optimizer.rest", rest), left)])
        raise refusal


class ThirdParty(_BuiltFromTarget, Minibatch):  # type: ignore[misc]
    batch_size: BatchSize  # type: ignore[assignment]


class ThirdPartyNested(_BuiltFromTarget, Wrapped):  # type: ignore[misc]
    """`batch_size` is B_0."""

    ratio: Count = 4
    levels: Annotated[Whole, Field(le=32)] = 2

    def build(self, setup: Setup) -> Any:
        from snvrg.optim.conventions import needs_closure

        if needs_closure(base := super().build(setup)):
            raise UserError(
                f"optimizer.nested: {self.target.path} evaluates the loss at points of its own, "
                "where there is no nested estimate. Leave optimizer.nested out."
            )
        return self._around(base, setup)


def _built(target: Target, parameters: Any) -> Any:
    import torch

    title = f"{target.group}._target_={target.path}"
    with blamed_on(f"{title} refuses its settings"):
        optimizer = target(parameters)
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise UserError(f"{title} gave a {type(optimizer).__name__}, not a torch optimizer.")
    return optimizer
