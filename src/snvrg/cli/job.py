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
from snvrg.training.run import Outcome, run
from snvrg.training.settings import Settings


def train(cfg: DictConfig, overrides: Sequence[str] = ()) -> Outcome:
    """Run what `cfg` describes. On a resume, only the `overrides` replace stored settings."""
    return execute(resolve(cfg), [key_of(override) for override in overrides])


def execute(config: Config, given: Sequence[str]) -> Outcome:
    source, saved = None, None
    if config["resume"] is not None:
        source = Path(str(config["resume"])).expanduser().absolute()
        stored, saved = resume.load(source)
        config = resume.merge(stored, config, given, source)
        resume.check_unchanged(stored, config)
    elif config["output_dir"] is None:
        names = (config["dataset"]["name"], config["optimizer"]["name"], secrets.token_hex(2))
        name = safe_name("_".join((time.strftime("%Y-%m-%d_%H-%M-%S"), *map(str, names))))
        config = config | {"output_dir": str(Path("outputs", name).absolute())}
    settings = to_settings(config)
    if (count := ranks.to_launch(settings.trainer)) is not None:
        return ranks.launch(config, given, settings.trainer, count)
    outcome = run(settings, source, saved)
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
    if outcome.wandb == "offline":
        runs = shlex.quote(str(folder / "wandb"))
        lines.append(f"  W&B logged offline. To upload: wandb sync {runs}/offline-run-*")
    elif outcome.wandb not in (None, "disabled"):
        lines.append(f"  W&B: {outcome.wandb}")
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
