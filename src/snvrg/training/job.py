"""One run, from its plain settings to its closing summary."""

import secrets
import time
from collections.abc import Sequence
from pathlib import Path

from snvrg.components import Config, Objects
from snvrg.errors import UserError
from snvrg.runs.folder import RunFolder, safe_name
from snvrg.training import resume
from snvrg.training.configuration import to_settings
from snvrg.training.outcome import Outcome, closing_words
from snvrg.training.processes import cluster, ranks
from snvrg.training.processes.roll_call import RollCall
from snvrg.training.recording.wandb_client import agent_run
from snvrg.training.run import run


def train(config: Config, given: Sequence[str] = (), base: Path = Path()) -> Outcome:
    """Run what `config` describes, by default in a new folder below `base`."""
    if config["resume"] is None and config["output_dir"] is None:
        names = (config["dataset"]["name"], config["optimizer"]["name"], secrets.token_hex(2))
        agent = agent_run()
        words = ("wandb", *agent) if agent else (time.strftime("%Y-%m-%d_%H-%M-%S"), *names)
        folder = (base / "outputs" / safe_name("_".join(map(str, words)))).absolute()
        config["output_dir"] = str(folder)
        if agent and RunFolder(folder).holds_a_run:  # W&B has handed out this run again
            config["resume"] = str(folder)
    return execute(config, given)


def execute(
    config: Config, given: Sequence[str], slot: int = 0, objects: Objects | None = None
) -> Outcome:
    """On a resume, only the `given` keys replace stored settings. `slot` picks the GPUs."""
    with RollCall() as roll_call:
        source, saved = None, None
        if config["resume"] is not None:
            source = Path(str(config["resume"])).absolute()
            stored, saved = resume.load(source)
            config = resume.merge(stored, config, given, source)
            resume.check_unchanged(stored, config)
        settings = to_settings(config, objects)
        if "sweep" in given and config["sweep"]["stage"]:
            settings = settings.model_copy(update={"quiet": True})
        if (count := ranks.to_launch(settings.trainer)) is not None:
            if objects:
                raise UserError("Python objects stay in their process. Leave trainer.devices at 1.")
            roll_call.wait_for_all()  # none but this process, so far: its ranks hold their own
            return ranks.launch(config, given, slot, settings.trainer, count)
        outcome = run(settings, source, saved, slot, roll_call.wait_for_all)
    if cluster.rank() == 0:
        from snvrg.analysis.curves import draw_curves

        if config.get("sweep", {}).get("stage") != "tuning":  # a trial has just two rows
            draw_curves(RunFolder(settings.folder))
        if not settings.quiet:
            print(closing_words(outcome, settings), flush=True)
    return outcome
