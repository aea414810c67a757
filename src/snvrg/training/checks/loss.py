"""Refuses a loss that does not work, and settles what kind of mean it is."""

from collections.abc import Callable

import torch

from snvrg.compat import tensor_float_32
from snvrg.data.samples import WHERE_TARGETS_ARE
from snvrg.errors import UserError, describe_error
from snvrg.objectives.survey import HOW_TO_MAKE_A_MEAN
from snvrg.optim.isolation import evaluation_mode
from snvrg.training.checks.probe import FEW, Probe
from snvrg.training.checks.survey import Findings, RunSurvey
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
        # All samples count alike, and their losses are finite.
        pipeline.targets_per_sample = (pipeline.labels_in(probe.samples(FEW)) or FEW) / FEW
        return

    def once(find: Callable[[], Findings]) -> Findings:
        """The runs of a sweep share their data, and with it what is found."""
        sizes = [len(reader) for reader in probe.readers.splits.values()]
        config = settings.config
        key = repr([config["model"], config["loss"], pipeline.dtype, pipeline.fixed_batch, sizes])
        if key not in data.surveys:
            with tensor_float_32(False):
                data.surveys[key] = find()
        return data.surveys[key]

    survey = RunSurvey(probe, settings.chunk_size, refuses=not resumed)
    found = once(survey.findings)
    if found.batch_dependent:
        cause = _why_not_fixed(settings, batch_size)
        if not cause:
            pipeline.fixed_batch = batch_size
            found = once(survey.findings_of_batches)
        elif not resumed:
            raise UserError(
                f"{probe.loss_title} depends on the batch: it is no mean over samples, so each "
                f"batch size has an objective of its own. {cause} Or make it a mean: "
                f"{HOW_TO_MAKE_A_MEAN}."
            )
    pipeline.weights, pipeline.targets_per_sample = found.weights, found.targets_per_sample
    probe.update_description(weighted=found.weighted, batch_dependent=found.batch_dependent)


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
