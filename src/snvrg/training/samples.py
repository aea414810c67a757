"""A run's problem for a solver, or the reason why it cannot have it."""

from snvrg.errors import UserError, first_line
from snvrg.gradients.solving import RunSamples, samples_for
from snvrg.training.assembly import Assembly
from snvrg.training.settings import Settings


def solver_samples(settings: Settings, assembly: Assembly) -> RunSamples:
    title, trainer = f"optimizer={settings.name_of('optimizer')}", settings.trainer
    for given, setting in (
        (settings.augment.shift or settings.augment.flip, "augment.*"),
        (trainer.precision == "bf16-mixed", "trainer.precision=bf16-mixed"),
        (trainer.gradient_clip_val, "trainer.gradient_clip_val"),
        (not assembly.separable, "a loss that is not the mean of its samples' losses"),
    ):
        if given:
            raise UserError(f"{title} needs each sample's exact gradient. Do without {setting}.")
    parts = assembly.model, assembly.problem, assembly.data, assembly.batch
    try:
        return samples_for(*parts, settings.chunk_size, fast=settings.parallel != "operators")
    except (ValueError, IndexError) as error:
        raise UserError(f"{title} cannot solve this problem. {first_line(error)}.") from error
