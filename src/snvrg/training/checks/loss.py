"""Refuses a loss that does not work, and settles what kind of mean it is."""

import torch

from snvrg.compat import tensor_float_32
from snvrg.data.samples import WHERE_TARGETS_ARE
from snvrg.errors import UserError, describe_error
from snvrg.optim.isolation import evaluation_mode
from snvrg.training.checks.probe import Probe
from snvrg.training.checks.survey import Survey
from snvrg.training.launch import cluster
from snvrg.training.settings import Settings

_NO_TARGETS = f"The samples have no targets. {WHERE_TARGETS_ARE}"


def check_loss(probe: Probe, on: str) -> None:
    """It must work in both modes, and have a gradient."""
    model, pipeline, title = probe.model, probe.pipeline, probe.loss_title

    def in_both_modes() -> None:
        pipeline.evaluate(model, probe.samples(2))
        with evaluation_mode(model):
            pipeline.evaluate(model, probe.samples(2))

    try:
        probe.first_that_works([{}], in_both_modes)
        with probe.trying(), torch.enable_grad():
            has_gradient = pipeline.evaluate(model, probe.samples(2))[0].requires_grad
    except Exception as error:
        hint = "" if pipeline.description.has_targets else f" {_NO_TARGETS}"
        raise UserError(
            f"{title} does not work with {probe.model_title} on {on}: "
            f"{describe_error(error)}.{hint}"
        ) from error
    if not has_gradient:
        raise UserError(
            f"{title} has no gradient in the weights of {probe.model_title}. Compute both with "
            "torch's operators, and without detach() or no_grad()."
        )


def define_objective(
    probe: Probe, settings: Settings, batch_size: int | None, resumed: bool
) -> None:
    """Give the pipeline each split's mean weights, or the one batch size that the loss allows.

    A stored run goes on whatever is found.
    """
    pipeline, data = probe.pipeline, probe.data
    owners = type(settings.dataset), type(probe.model), type(pipeline.known_loss)
    has_users_samples = pipeline.description.kind == "own" or pipeline.description.from_file
    if not has_users_samples and all(each.__module__.startswith("snvrg.") for each in owners):
        return  # all samples count alike, and their losses are finite
    survey = Survey(probe, settings.chunk_size, refuses=not resumed)
    problem = repr([settings.config[key] for key in ("model", "loss")] + [pipeline.dtype])
    if problem not in data.surveys:
        with tensor_float_32(False):
            data.surveys[problem] = survey.findings()
    found = data.surveys[problem]
    pipeline.weights = found.weights
    probe.update_description(weighted=found.weighted, batch_dependent=found.batch_dependent)
    if not found.batch_dependent:
        return
    if not (cause := _why_not_fixed(settings, batch_size)):
        pipeline.fixed_batch = batch_size
        survey.check_finite()
    elif not resumed:
        raise UserError(
            f"{probe.loss_title} depends on the batch: it is no mean over samples, so each batch "
            f"size has an objective of its own. {cause} Or make it a mean: average any term that "
            "sums over the batch, write each weighted mean as a total divided by one number, "
            "without an `if`, and keep padding and other samples out of a sample's loss."
        )


def _why_not_fixed(settings: Settings, batch_size: int | None) -> str | None:
    if batch_size is None:
        return (
            f"optimizer={settings.name_of('optimizer')} takes batches of several sizes. Use one "
            "with a single optimizer.batch_size, such as adam or sgd, without optimizer.nested."
        )
    if settings.chunk_size and settings.chunk_size < batch_size:
        return f"chunk_size={settings.chunk_size} would divide its batches. Leave that out."
    if cluster.world_size() > 1:
        return "Several devices would divide its batches. Leave trainer.devices at 1."
    return None
