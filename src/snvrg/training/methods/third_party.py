"""Any torch optimizer that a `_target_` names, alone or under the nested estimator."""

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from snvrg.components import Target, validate
from snvrg.errors import UserError, blamed_on
from snvrg.options import Count, NonNegative, Whole
from snvrg.training.methods.base import BaseMethod, OptimizerConfig, Setup
from snvrg.training.methods.baselines import Minibatch
from snvrg.training.methods.beyond import Wrapped
from snvrg.training.methods.tunable import OWN_DECAYS, Candidates, usual_candidates

if TYPE_CHECKING:
    from snvrg.training.checks.rehearsal import Rehearsal

_OURS = (
    *("batch_size", "nested", "rest", "reshuffle", "create_graph"),
    *("weight_decay_on", "report_weight_decay"),
)
REST = {"_target_": "torch.optim.AdamW", "weight_decay": 0.0}
"""For the parameters that an optimizer refuses, as Muon does all but matrices."""


def optimizer_config_of(target: Target) -> OptimizerConfig:
    if target.is_a(OptimizerConfig):
        return target.validated(OptimizerConfig)
    ours = target.take(_OURS, share=("batch_size", "reshuffle", "create_graph"))
    target.check_keys(also=_OURS, hidden=list(target.parameters)[:1])
    nested, lr = ours.pop("nested", None), target.arguments.get("lr")
    common = {**ours, "target": target, "lr": lr}
    alone = validate(ThirdParty, common, "optimizer.")
    if nested is None or nested is False:
        return alone
    if alone.create_graph:
        raise UserError(
            "optimizer.create_graph=true needs a batch's own gradient, and not the nested "
            "estimate. Leave optimizer.nested out."
        )
    if nested is not True and not isinstance(nested, dict):
        raise UserError(f"optimizer.nested={nested} is not valid. Expected: true, or a schedule.")
    schedule = {} if nested is True else nested
    for key in schedule.keys() & {*common, "weight_decay", "weight_decay_on"} - {"reshuffle"}:
        raise UserError(f"optimizer.nested.{key} is not a setting. Did you mean optimizer.{key}?")
    return validate(ThirdPartyNested, {**common, **schedule}, "optimizer.nested.")


class _BuiltFromTarget(BaseMethod):
    """The target's keys are its own. So is its `weight_decay`, which `train_loss` leaves out.

    Attributes:
        lr: the step size, if the optimizer has one.
        rest: the optimizer for parameters that yours refuses. By default AdamW at the same `lr`,
            without weight decay.
        create_graph: let it differentiate `.grad` again, as AdaHessian does. Each such backward
            pass costs two gradients. It excludes `nested` and DDP.
    """

    target: Any
    lr: NonNegative | None = None
    rest: dict[str, Any] | None = None
    create_graph: bool = False

    @property
    def is_ours(self) -> bool:
        return False

    @property
    def differentiates_gradients(self) -> bool:
        return self.create_graph

    def candidates(self) -> Candidates:
        defaults = {name: each.default for name, each in self.target.parameters.items()}
        return usual_candidates(defaults | self.target.keywords, OWN_DECAYS)

    def examine(self, setup: Setup, decays: bool) -> str:
        from snvrg.compat import steps_in_backward

        optimizer, lines = self.sparing(self._alone(setup), setup), []
        parts = getattr(optimizer, "parts", [optimizer])
        own, *rest = (type(part).__name__ for part in parts)
        if steps_in_backward(setup.model.parameters()):
            raise UserError(
                f"{own} takes its steps in hooks of `backward`, which a run never calls: it has "
                "to have a whole gradient first, to count and to correct it."
            )
        if rest:
            lines += [
                f"{own} takes only the matrices, so {rest[0]} steps the rest (optimizer.rest)."
            ]
        return "\n".join(lines)

    def rehearse(self, rehearsal: "Rehearsal") -> None:
        def build(setup: Setup) -> Any:
            return self.sparing(self._alone(setup), setup)

        rehearsal.check(build, self.create_graph, nested=isinstance(self, Wrapped))

    def build(self, setup: Setup) -> Any:
        return self._alone(setup)

    def optimizer(self, setup: Setup) -> Any:
        """It lacks the frozen parameters, which a callback may add later."""
        optimizer = super().optimizer(setup)
        add = optimizer.add_param_group

        def add_sparing(group: dict[str, Any]) -> None:
            add(group)
            self.sparing(optimizer, setup)

        if self.weight_decay_on == "matrices":
            optimizer.add_param_group = add_sparing
        return optimizer

    def _alone(self, setup: Setup) -> Any:
        from snvrg.optim.conventions import Combined

        trained = [p for p in setup.model.parameters() if p.requires_grad]
        first = next(iter(self.target.parameters), None)
        try:
            if first in ("model", "module"):
                return _built(self.target, setup.model, params=trained)
            return _built(self.target, trained)
        except UserError as error:
            refusal = error
        for accepts in (lambda p: p.dim() >= 2, lambda p: p.dim() == 2):
            taken, left = ([p for p in trained if accepts(p) is side] for side in (True, False))
            try:
                own = _built(self.target, taken)
            except UserError:
                continue
            rest = self.rest or {}
            rest = {
                "lr": own.param_groups[0].get("lr", 1e-3),
                **({} if "_target_" in rest else REST),
                **rest,
            }
            return Combined([own, _built(Target("optimizer.rest", rest), left)])
        raise refusal


class ThirdParty(_BuiltFromTarget, Minibatch):  # type: ignore[misc]
    """It gets one batch's gradient in each step."""


class ThirdPartyNested(_BuiltFromTarget, Wrapped):  # type: ignore[misc]
    """`batch_size` is B_0."""

    ratio: Count = 4
    levels: Annotated[Whole, Field(le=32)] = 2

    def build(self, setup: Setup) -> Any:
        return self._around(self._alone(setup), setup)


def _built(target: Target, first: Any, **offered: Any) -> Any:
    import torch

    from snvrg.optim.conventions import Adapter

    title = f"{target.group}._target_={target.path}"
    with blamed_on(f"{title} refuses its settings"):
        optimizer = target(first, **offered)
    if not all(hasattr(optimizer, name) for name in ("step", "param_groups", "state_dict")):
        raise UserError(f"{title} gave a {type(optimizer).__name__}, not a torch optimizer.")
    if isinstance(optimizer, torch.optim.Optimizer):
        return optimizer
    return Adapter(optimizer)
