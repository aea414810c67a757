"""From plain settings to validated ones, with the components that they name."""

from snvrg.components import Config, Objects, Target, validate
from snvrg.data.own import source_of
from snvrg.training.methods.own import recipe_of
from snvrg.training.scheduler import decay_of
from snvrg.training.settings import AugmentOptions, Settings, TrainerOptions, WandbOptions


def to_settings(config: Config, objects: Objects | None = None) -> Settings:
    apart = ("resume", "sweep", "model", "loss")  # the last two need the data, and torch
    values = {key: value for key, value in config.items() if key not in apart}
    values |= {
        "config": {key: value for key, value in config.items() if key != "resume"},
        "objects": dict(objects or {}),
        "dataset": source_of(Target.of("dataset", config, objects)),
        "optimizer": recipe_of(Target.of("optimizer", config, objects)),
        "decay": decay_of(Target.of("decay", config, objects)),
        "wandb": validate(WandbOptions, config["wandb"], "wandb."),
        "augment": validate(AugmentOptions, config["augment"], "augment."),
        "trainer": validate(TrainerOptions, config["trainer"], "trainer."),
    }
    return validate(Settings, values, "")
