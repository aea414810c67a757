"""Any torch optimizer that a `_target_` names, alone or under the nested estimator."""

from collections.abc import Callable
from functools import partial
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
    *("batch_size", "nested", "only_hidden", "rest", "reshuffle", "create_graph"),
    *("weight_decay_on", "report_weight_decay"),
)


def optimizer_config_of(target: Target) -> OptimizerConfig:
    if target.is_a(OptimizerConfig):
        return target.validated(OptimizerConfig)
    ours = target.take(_OURS, share=("batch_size", "reshuffle", "create_graph"))
    target.check_keys(also=_OURS, hidden=list(target.parameters)[:1])
    ours.setdefault("only_hidden", str(target.path).startswith("torch.optim.Muon"))
    nested, lr = ours.pop("nested", None), target.arguments.get("lr")
    common = {**ours, "target": target, "lr": lr}
    alone = validate(ThirdParty, common, "optimizer.")
    if alone.only_hidden and _takes_the_model(target):
        raise UserError(
            f"optimizer.only_hidden=true divides the parameters, but {target.path} takes the whole "
            "model. Leave it out."
        )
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
        only_hidden: give it only the [hidden matrices](training.md#muon), and `rest` the
            embeddings, the head and the vectors. By default true for torch's Muon.
        rest: the optimizer for the parameters that yours does not get or refuses. By default AdamW
            at the same `lr`, and with `only_hidden` at the same `weight_decay`.
        create_graph: let it differentiate `.grad` again, as AdaHessian does. Each such backward
            pass costs two gradients. It excludes `nested` and DDP.
    """

    target: Any
    lr: NonNegative | None = None
    only_hidden: bool = False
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
        from snvrg.optim.conventions import innermost

        optimizer = self.sparing(self._alone(setup), setup)
        own, *rest = (type(part).__name__ for part in innermost(optimizer))
        if steps_in_backward(setup.model.parameters()):
            raise UserError(
                f"{own} takes its steps in hooks of `backward`, which a run never calls: it has "
                "to have a whole gradient first, to count and to correct it."
            )
        if not rest:
            return ""
        taken = "hidden matrices" if self.only_hidden else "matrices"
        return f"{own} takes only the {taken}, so {rest[0]} steps the rest (optimizer.rest)."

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
        """Yours on as many parameters as it may get and accepts, and `rest` on the others."""
        from snvrg.optim.conventions import Combined

        trained = [p for p in setup.model.parameters() if p.requires_grad]
        if _takes_the_model(self.target):
            return _built(self.target, setup.model, params=trained)
        refusals = []
        for build, offered in self._offers(trained, setup):
            try:
                own = build(offered)
            except UserError as error:
                refusals.append(error)
                continue
            taken = set(offered)
            left = [p for p in trained if p not in taken]
            return Combined([own, self._for_the_rest(own, left)]) if left else own
        raise refusals[0]

    def _offers(self, trained: list[Any], setup: Setup) -> list[tuple[Callable[..., Any], Any]]:
        """Ways to build it, each with its parameters. Some refuse vectors, and some filters too."""
        from snvrg.training.filters import OnFlatFilters

        build = partial(_built, self.target)
        matrices = [p for p in trained if p.dim() >= 2]
        if not self.only_hidden:
            flat = [p for p in matrices if p.dim() == 2]
            return [(build, trained), (build, matrices), (build, flat)]

        names = setup.outer_matrices()
        outer = {p for name, p in setup.model.named_parameters() if name in names}
        hidden = [p for p in matrices if p not in outer]
        if not hidden:
            raise UserError(
                "optimizer.only_hidden=true leaves this optimizer nothing: besides its embeddings "
                "and its head, the model has no trainable matrix. Add a hidden layer, or set "
                "optimizer.only_hidden=false."
            )
        # Three dimensions may be a stack of experts, whose rows are no filters.
        with_filters = [p for p in hidden if p.dim() != 3]
        return [(build, hidden), (partial(OnFlatFilters, build), with_filters)]

    def _for_the_rest(self, own: Any, parameters: list[Any]) -> Any:
        group, given = own.param_groups[0], self.rest or {}
        usual = {"lr": group.get("lr", 1e-3)}
        if "_target_" not in given:
            usual["_target_"] = "torch.optim.AdamW"
            # Without `only_hidden` it gets no matrices, and so nothing that is usually decayed.
            usual["weight_decay"] = group.get("weight_decay", 0.0) if self.only_hidden else 0.0
        return _built(Target("optimizer.rest", usual | given), parameters)


class ThirdParty(_BuiltFromTarget, Minibatch):  # type: ignore[misc]
    """It gets one batch's gradient in each step."""


class ThirdPartyNested(_BuiltFromTarget, Wrapped):  # type: ignore[misc]
    """`batch_size` is B_0."""

    ratio: Count = 4
    levels: Annotated[Whole, Field(le=32)] = 2

    def build(self, setup: Setup) -> Any:
        return self._around(self._alone(setup), setup)


def _takes_the_model(target: Target) -> bool:
    return next(iter(target.parameters), None) in ("model", "module")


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
