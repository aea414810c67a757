"""What the training loop needs from an optimizer."""

from abc import abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from snvrg.errors import UserError
from snvrg.optim.sampler import NestedBatchSampler
from snvrg.optim.sampler import Sampler as Sampler
from snvrg.optim.schedule import Schedule
from snvrg.options import Count, NonNegative, Options, Positive
from snvrg.training.methods.tunable import (
    DECAYS_IN_THE_LOSS,
    WARMUPS,
    Candidates,
    usual_candidates,
    values_to_try,
)
from snvrg.training.methods.weight_decay import Term, spare

if TYPE_CHECKING:
    from torch import nn

    from snvrg.models.penalty import WeightDecay
    from snvrg.training.checks.rehearsal import Rehearsal

BatchSize = Count | Literal["full"]


@dataclass(frozen=True)
class Setup:
    """What an optimizer is built for. `size` is n, or `None` for a stream.

    `objective` gives the whole problem, with each sample's gradient, for a solver.
    `outer_matrices` gives the names of the model's embeddings and of its head's matrices.
    """

    model: "nn.Module"
    size: int | None
    seed: int
    max_grad_norm: float | None
    objective: Callable[[], Any] | None = None
    outer_matrices: Callable[[], Collection[str]] = frozenset


class OptimizerConfig(Options):
    """What a file in `conf/optimizer` describes: a `BaseMethod`, once the data's size is known.

    Attributes:
        weight_decay_on: `matrices` keeps weight decay off biases, norms, and any other parameter
            with fewer than two dimensions.
    """

    weight_decay_on: Literal["all", "matrices"] = "all"

    @property
    def depends_on_budget(self) -> bool:
        return False

    def gentler(self) -> str:
        """What to try after a run has diverged."""
        lr = getattr(self, "lr", None)
        return f"optimizer.lr={lr / 10:.3g}" if lr else "a smaller step size"

    def tunable(self, warmup: float = 0.0) -> dict[str, list[Any]]:
        """What `sweep.search=all` tries, by a grid's names. The present values come first.

        `warmup` is that of the run's decay.
        """
        return {}

    @abstractmethod
    def method(self, size: int | None) -> "tuple[BaseMethod, str]":
        """The method, and anything that the user should know about how it was derived."""


class BaseMethod(OptimizerConfig):
    """An optimizer's settings.

    Attributes:
        weight_decay: λ of the term λ/2·‖x‖² in the loss. `adamw`, `muon`, `mars` and your own
            optimizers apply it themselves, and their `train_loss` leaves it out.
        report_weight_decay: whether `train_loss`, `grad_norm` and `suboptimality` include the
            weight decay that it minimises. A comparison sets it to `false` unless all its
            optimizers minimise the same term.
    """

    is_a_solver: ClassVar[bool] = False  # whether it needs `Setup.objective`
    weight_decay: NonNegative = 0.0
    report_weight_decay: bool = True

    @property
    def weight_decay_in_loss(self) -> float:
        """The λ of the loss that it minimises."""
        return self.weight_decay

    @property
    def term(self) -> Term | None:
        """The weight decay that `train_loss` includes, if any."""
        if self.weight_decay_in_loss and self.report_weight_decay:
            return self.weight_decay_in_loss, self.weight_decay_on
        return None

    def minimised_decay(self) -> "WeightDecay":
        from snvrg.models.penalty import WeightDecay

        return WeightDecay(self.weight_decay_in_loss, self.weight_decay_on == "matrices")

    def reported_decay(self) -> "WeightDecay":
        from snvrg.models.penalty import NO_DECAY

        return self.minimised_decay() if self.term else NO_DECAY

    def columns(self, model: "nn.Module") -> dict[str, float]:
        """What it adds to a row of metrics, so that a report can tell the term from the rest."""
        import torch

        if not self.weight_decay_in_loss:
            return {}
        with torch.no_grad():
            return {"weight_decay_term": float(self.minimised_decay().value(model))}

    @property
    def is_ours(self) -> bool:
        """If so, it draws nothing from the global generators."""
        return type(self).__module__.startswith("snvrg.")

    @property
    def uses_neon2(self) -> bool:
        """Whether it takes differences of gradients that are too fine for mixed precision."""
        return False

    @property
    def differentiates_gradients(self) -> bool:
        """Whether `.grad` must keep its graph."""
        return False

    def method(self, size: int | None) -> "tuple[BaseMethod, str]":
        return self, ""

    def descent(self, setup: Setup) -> dict[str, Any]:
        """The arguments that the variance-reduced optimizers share."""
        return {"weight_decay": self.weight_decay, "max_grad_norm": setup.max_grad_norm}

    def examine(self, setup: Setup, decays: bool) -> str:
        """Refuse a model before anything is written, or say what the user should know of it."""
        return ""

    def rehearse(self, rehearsal: "Rehearsal") -> None:
        """Refuse an optimizer that fails in a step on a copy of the model."""

    def adjust(self, optimizer: Any, fraction: float) -> None:
        """Set whatever follows a schedule, before a step at this fraction of the budget."""

    def batches(self, cost: int, size: int | None) -> dict[str, Any]:
        """For a search: the settings at which a step costs about so many gradient evaluations."""
        return {"batch_size": cost} if isinstance(getattr(self, "batch_size", None), int) else {}

    def tunable(self, warmup: float = 0.0) -> dict[str, list[Any]]:
        if self.is_a_solver:
            return {}
        candidates = self.candidates()
        if getattr(self, "lr", None) is not None:
            candidates["decay.warmup"] = warmup, WARMUPS
        return values_to_try(candidates)

    def candidates(self) -> Candidates:
        """Its own settings that are worth tuning, besides the step size and the batches."""
        return usual_candidates(dict(self), DECAYS_IN_THE_LOSS)

    def could_reshuffle(self, size: int | None) -> bool:
        """Whether it does not, and would with `reshuffle=true`."""
        return size is not None and getattr(self, "reshuffle", None) is False

    def total_steps(self, size: int | None) -> int | None:
        """The steps after which the algorithm itself ends, if it does."""
        return None

    def tolerances(self) -> tuple[float, float] | None:
        """ε and ε_H, if the method aims at a local minimum."""
        return None

    @abstractmethod
    def plan(self, size: int | None) -> str:
        """Say what will run on `size` samples and what it costs, or raise `UserError`."""

    @abstractmethod
    def sampler(self, size: int | None, seed: int) -> Sampler | None:
        """The source of each step's batch, unless the optimizer draws its own."""

    def steps_per_epoch(self, size: int | None) -> int:
        return len(self.sampler(size, 0) or ())

    @abstractmethod
    def build(self, setup: Setup) -> Any:
        """The torch optimizer, with its weight decay on all parameters."""

    def optimizer(self, setup: Setup) -> Any:
        """The one that a run steps."""
        return self.sparing(self.build(setup), setup)

    def sparing(self, optimizer: Any, setup: Setup) -> Any:
        """The same optimizer, with its weight decay only where `weight_decay_on` says."""
        if self.weight_decay_on == "matrices" and not self.is_a_solver:
            from snvrg.models.penalty import biases_and_norms

            spare(optimizer, biases_and_norms(setup.model))
        return optimizer

    def first_batch(self, size: int | None) -> int:
        """The samples of its first step."""
        sampler = self.sampler(size, 0)
        return len(sampler.batch(0)) if sampler else self.smallest_batch(size)

    def only_batch(self, size: int | None) -> int | None:
        """Its sampler's batch size, if it has a sampler, and that has only one."""
        return None

    @abstractmethod
    def smallest_batch(self, size: int | None) -> int:
        """The fewest samples that a step can draw."""


class Method(BaseMethod):
    """One with a step size.

    Attributes:
        lr: the step size.
    """

    lr: Positive


class OnSchedule(Method):
    """One whose optimizer and sampler follow a `Schedule`.

    Attributes:
        reshuffle: walk through shuffles of the data, instead of drawing each batch afresh.
    """

    reshuffle: bool = False

    @abstractmethod
    def seeded_schedule(self, size: int | None, seed: int) -> Schedule: ...

    def sampler(self, size: int | None, seed: int) -> Sampler | None:
        schedule = self.seeded_schedule(size, seed)
        try:
            return NestedBatchSampler(size, schedule, seed, reshuffle=self.reshuffle)
        except ValueError as error:
            reason = "A stream has no shuffles" if size is None else "Its loops have random lengths"
            raise UserError(f"{reason}: set optimizer.reshuffle=false.") from error

    def only_batch(self, size: int | None) -> int | None:
        sizes = set(self.seeded_schedule(size, 0).batch_sizes)
        return sizes.pop() if len(sizes) == 1 and self.sampler(size, 0) else None

    def smallest_batch(self, size: int | None) -> int:
        return min(self.seeded_schedule(size, 0).batch_sizes)


def check_batch(setting: str, batch_size: int, size: int | None) -> None:
    if size is not None and batch_size > size:
        raise UserError(
            f"optimizer.{setting} asks for a batch of {batch_size:,}, but the training set has "
            f"only {size:,} samples. Use at most {size}."
        )


def resolve_batch(setting: str, value: BatchSize, size: int | None) -> int:
    if value != "full":
        check_batch(setting, value, size)
        return value
    if size is None:
        raise UserError(f"optimizer.{setting}: a stream has no full batch. Give a number.")
    return size
