"""One run, from its composed config to its closing summary."""

import os
import secrets
import shlex
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from omegaconf import DictConfig

from snvrg.cli import ranks, resume
from snvrg.cli.arguments import key_of
from snvrg.cli.config import Config, resolve, to_settings
from snvrg.runs import RunFolder, safe_name
from snvrg.training import cluster
from snvrg.training.roll_call import RollCall
from snvrg.training.run import Outcome, run
from snvrg.training.settings import Settings
from snvrg.training.wandb_client import agent_run


def train(cfg: DictConfig, overrides: Sequence[str] = (), base: Path = Path()) -> Outcome:
    """Run what `cfg` describes. On a resume, only the `overrides` replace stored settings."""
    config = resolve(cfg, base)
    if config["resume"] is None and config["output_dir"] is None:
        names = (config["dataset"]["name"], config["optimizer"]["name"], secrets.token_hex(2))
        agent = agent_run()
        words = ("wandb", *agent) if agent else (time.strftime("%Y-%m-%d_%H-%M-%S"), *names)
        folder = (base / "outputs" / safe_name("_".join(map(str, words)))).absolute()
        config["output_dir"] = str(folder)
        if agent and RunFolder(folder).holds_a_run:  # W&B has handed out this run again
            config["resume"] = str(folder)
    return execute(config, [key_of(override) for override in overrides])


def execute(config: Config, given: Sequence[str], slot: int = 0) -> Outcome:
    """`slot` tells the jobs that run side by side apart."""
    with RollCall() as roll_call:
        source, saved = None, None
        if config["resume"] is not None:
            source = Path(str(config["resume"])).absolute()
            stored, saved = resume.load(source)
            config = resume.merge(stored, config, given, source)
            resume.check_unchanged(stored, config)
        settings = to_settings(config)
        if (count := ranks.to_launch(settings.trainer)) is not None:
            roll_call.wait_for_all()  # none but this process, so far: its ranks hold their own
            return ranks.launch(config, given, slot, settings.trainer, count)
        outcome = run(settings, source, saved, slot, roll_call.wait_for_all)
    if cluster.rank() == 0:
        from snvrg.analysis.curves import draw_curves

        draw_curves(RunFolder(settings.folder))
        print(_closing_words(outcome, settings), flush=True)
    return outcome


def command(*arguments: str) -> str:
    """The command line that the user would type, safe to paste into a shell."""
    program = os.environ.get("SNVRG_PROGRAM", "snvrg-train")
    return f"{program} {shlex.join(arguments)}"


def remember_program() -> None:
    """Note how this command was started, for the advice that it and its ranks print."""
    script = sys.argv[0]
    if script.endswith(".py"):
        python = sys.orig_argv[0]
        os.environ["SNVRG_PROGRAM"] = shlex.join([python, script])


def _closing_words(outcome: Outcome, settings: Settings) -> str:
    summary, folder = outcome.summary, settings.folder
    passes = "" if summary["passes"] is None else f" ({summary['passes']:.4g} passes)"
    lines = [
        f"{summary['status'].capitalize()} at epoch {summary['epoch']:.4g}, after "
        f"{summary['grad_evals']:,} gradient evaluations{passes} in "
        f"{summary['train_seconds']:.1f} s."
    ]
    shown = {
        "train_loss": "training loss {:.4g}",
        "test_error": "test error {:.2%}",
        "val_error": "validation error {:.2%}",
        "recovery_error": "recovery error {:.2g}",
        "suboptimality": "{:.2g} above the minimum",
    }
    values = [text.format(summary[k]) for k, text in shown.items() if summary.get(k) is not None]
    lines += [f"  {', '.join(values)}"] if values else []
    if summary.get("min_eigenvalue") is not None:
        verdict = {True: ": a local minimum", False: ": not a local minimum", None: ""}
        lines.append(
            f"  gradient norm {summary['grad_norm']:.2g}, smallest Hessian eigenvalue "
            f"{summary['min_eigenvalue']:.2g}{verdict[summary.get('local_minimum')]}"
        )
    if "output_step" in summary:
        lines.append(
            f"  These are of the random output, the iterate of step {summary['output_step']:,}."
        )
    lines.append(f"  Results: {folder}")
    if outcome.wandb:
        lines.append(f"  {outcome.wandb}")
    if summary["status"] == "interrupted":
        lines.append(f"  To continue: {command(f'resume={folder}')}")
    if summary["status"] == "diverged":
        lr = getattr(settings.optimizer, "lr", None)
        smaller = f"optimizer.lr={lr / 10:.3g}" if lr else "a larger optimizer.smoothness"
        kept = " The last good checkpoint is kept." if RunFolder(folder).checkpoint.exists() else ""
        lines.append(
            f"  The loss is not finite. Try {smaller}, larger batches or "
            f"trainer.gradient_clip_val=1.{kept}"
        )
    return "\n".join(lines)
