"""Builds the model for the data, and refuses parts that do not fit before any training."""

import copy
from collections import Counter
from dataclasses import dataclass, replace

import torch
from torch import nn

from snvrg import metrics
from snvrg.batches.pipeline import Pipeline
from snvrg.batches.readers import Readers
from snvrg.data.dataset import Dataset
from snvrg.errors import UserError, first_line
from snvrg.metrics import Metric
from snvrg.models import losses
from snvrg.models.penalty import NO_DECAY, WeightDecay
from snvrg.objectives.linear_samples import with_sample_gradients
from snvrg.objectives.objective import Objective
from snvrg.objectives.parts import Parts
from snvrg.objectives.threaded import gains_from_parallel_gradients, impurity
from snvrg.optim.isolation import rewinding_randomness, seed_generators
from snvrg.runs.checkpoint import Checkpoint
from snvrg.runs.model import build
from snvrg.solvers.minimum import Minimum, find_minimum, why_not_convex
from snvrg.training.checks.hazards import Hazards
from snvrg.training.checks.hooks import refuse_batch_hooks, refuse_changes_at_a_start
from snvrg.training.checks.loss import check_loss, define_objective
from snvrg.training.checks.model_loss import check_own_loss, lightning_method
from snvrg.training.checks.outputs import check_labels, check_outputs
from snvrg.training.checks.probe import Probe
from snvrg.training.measures import Measure, our_measures
from snvrg.training.settings import Settings
from snvrg.training.user_metrics import users_measures

HOST = torch.device("cpu")


@dataclass(frozen=True)
class CheckedParts(Parts):
    """With what was found out about them. `pure` models may be shared between threads."""

    pure: bool
    hazards: Hazards
    measures: list[Measure]  # of the held-out predictions
    measured: dict[str, Metric]  # by column
    default_metric: str
    minimum: Minimum | None
    knows_solution: bool  # whether the data's `known_metrics` are about this objective


def build_parts(
    settings: Settings,
    data: Dataset,
    smallest_batch: int,
    weight_decay: WeightDecay = NO_DECAY,
    saved: Checkpoint | None = None,
    device: torch.device = HOST,
    batch_size: int | None = None,
) -> CheckedParts:
    """They are checked on the device that will train them. `batch_size` is a method's only one."""
    parts = working_parts(settings, data, saved, device)
    model, pipeline, readers, title = parts.model, parts.pipeline, parts.readers, parts.model_title
    with parts.trying(), Hazards() as hazards:
        pipeline.evaluate(model, parts.samples(2))
    pipeline.passes_nan = hazards.asserts_on_nan
    define_objective(parts, settings, batch_size, resumed=saved is not None)
    if min(smallest_batch, settings.chunk_size or 2) < 2:
        try:
            with parts.trying():
                pipeline.evaluate(model, parts.samples(1))
        except Exception as error:
            raise UserError(
                f"{title} fails on a batch of one sample ({first_line(error)}), which this "
                "schedule has. Change optimizer.batch_size."
            ) from error

    known = parts.known_metrics()
    if "suboptimality" in known and (
        weight_decay or type(pipeline.known_loss) is not losses.Squared
    ):
        known = {}
    minimum, required = None, settings.minimum is True or "suboptimality" in settings.stop_at
    why = why_not_convex(parts) if settings.minimum is True and not known else None
    if why:
        raise UserError(f"minimum=true needs a convex problem, but {why}.")
    if not known and (required or settings.minimum):
        minimum = find_minimum(parts, weight_decay, required)
    description = pipeline.description
    measures = [*our_measures(description), *users_measures(settings, parts)]
    of_weights = [Metric(name, name.replace("_", " ")) for name in known]
    if minimum or "suboptimality" in known:
        of_weights.append(metrics.SUBOPTIMALITY)
    measured = _columns(settings, data, [each.metric for each in measures], of_weights)
    default = metrics.default_metric(measured, description.weighted, description.is_language_model)
    reason: str | None = "is fed by a dataset of your own"
    if pipeline.own_loss and lightning_method(model):
        reason = "is a LightningModule"
    elif pipeline.description.batch_dependent:
        reason = "has a loss that depends on the batch"
    elif readers.in_memory:
        reason = impurity(model, lambda: pipeline.training_loss(model, parts.samples(2), 2).item())
    if reason and settings.parallel == "gradients":
        raise UserError(f"parallel=gradients is unsafe: {title} {reason}. Use parallel=operators.")
    pure = reason is None
    return CheckedParts(
        model,
        pipeline,
        data,
        readers,
        pure,
        hazards,
        measures,
        measured,
        default,
        minimum,
        bool(known),
    )


def working_parts(
    settings: Settings, data: Dataset, saved: Checkpoint | None = None, device: torch.device = HOST
) -> Probe:
    """A model and a loss that work together on a few samples."""
    title, loss, dataset = (
        f"{each}={settings.name_of(each)}" for each in ("model", "loss", "dataset")
    )
    if (settings.augment.shift or settings.augment.flip) and not data.has_images:
        raise UserError(f"augment.* needs images, and {dataset} has none.")
    seed_generators(settings.seed, device)
    model, pipeline = build(settings.config, data.describe(), settings.objects)
    _put_in_training_mode(model.to(device))
    pipeline.move_to(device)
    # A stored run keeps its loss, and its sample whatever the new budget.
    if saved:
        stored = saved["description"] or {}
        own, most = bool(stored.get("own_loss")), stored.get("measured_samples")
    else:
        own, most = _has_own_loss(model, pipeline), settings.samples_to_measure(data)
    if own and pipeline.criterion is losses.auto:
        loss = "the model's own loss"
    parts = Probe(model, pipeline, data, Readers(data, settings.seed, most), title, loss)
    parts.update_description(measured_samples=most)
    if not saved:
        refuse_batch_hooks(parts, own)
    (check_own_loss if own else check_outputs)(parts)
    check_labels(parts)
    if own and lightning_method(model) and not saved:
        refuse_changes_at_a_start(parts)
    if not any(p.requires_grad for p in model.parameters()):
        raise UserError(f"{title} has no trainable parameters. Choose another model.")
    check_loss(parts, dataset)
    return parts


def spare_parts(settings: Settings, parts: Parts) -> Parts:
    """With another such model. Merely building an optimizer may change weights, or add hooks."""
    try:
        model = copy.deepcopy(parts.model)
    except (TypeError, RuntimeError):  # such as a weight that is computed from others
        with rewinding_randomness(parts.model.parameters()):
            model = build(settings.config, parts.pipeline.description, settings.objects)[0]
    return replace(parts, model=model.to(parts.pipeline.device))


def uses_parallel_gradients(settings: Settings, parts: CheckedParts) -> bool:
    if settings.parallel == "operators" or parts.pipeline.device != HOST or not parts.pure:
        return False
    return settings.parallel == "gradients" or gains_from_parallel_gradients(parts)


def _columns(
    settings: Settings, data: Dataset, of_predictions: list[Metric], of_weights: list[Metric]
) -> dict[str, Metric]:
    for name, count in Counter(metric.name for metric in of_predictions).items():
        if count > 1:
            raise UserError(f"metrics.{name} has the name of one that is measured. Rename it.")
    if settings.logs_gradient:
        of_weights = [*of_weights, metrics.GRAD_NORM]
    columns = metrics.columns_for(of_predictions, data.splits, of_weights)
    for name in settings.stop_at.keys() - columns.keys():
        known = ", ".join(sorted({*columns, metrics.GRAD_NORM.name}))
        raise UserError(f"stop_at.{name} is not measured. There are: {known}.")
    return columns


def _put_in_training_mode(model: nn.Module) -> None:
    """`from_pretrained` gives evaluation mode. A layer or a frozen part has it on purpose."""
    if not model.training:
        model.train()
        return
    for part in model.children():
        if any(p.requires_grad for p in part.parameters()) and list(part.children()):
            _put_in_training_mode(part)


def _has_own_loss(model: nn.Module, pipeline: Pipeline) -> bool:
    auto = pipeline.criterion is losses.auto and lightning_method(model) is not None
    return auto or pipeline.criterion is losses.of_model


def for_a_solver(settings: Settings, parts: CheckedParts, objective: Objective) -> Objective:
    """The objective with each sample's gradient, or the reason why it cannot have that."""
    title, trainer = f"optimizer={settings.name_of('optimizer')}", settings.trainer
    for is_set, setting in (
        (settings.augment.shift or settings.augment.flip, "augment.*"),
        (trainer.precision == "bf16-mixed", "trainer.precision=bf16-mixed"),
        (trainer.gradient_clip_val, "trainer.gradient_clip_val"),
        (parts.pipeline.description.batch_dependent, "a loss that depends on the batch"),
    ):
        if is_set:
            raise UserError(f"{title} needs each sample's exact gradient. Do without {setting}.")
    try:
        return with_sample_gradients(
            objective, parts, settings.chunk_size, fast=settings.parallel != "operators"
        )
    except (ValueError, IndexError, RuntimeError) as error:
        raise UserError(f"{title} cannot solve this problem. {first_line(error)}.") from error
