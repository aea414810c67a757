"""How a run ended, and how to say so."""

import os
import shlex
import sys
from dataclasses import dataclass
from typing import Any

from snvrg.metrics import of_interest, recorded_in, sample_in_words
from snvrg.runs.folder import RunFolder
from snvrg.training.settings import Settings


@dataclass(frozen=True)
class Outcome:
    """A run's summary, the signal that stopped it if one did, and a line about its W&B run."""

    summary: dict[str, Any]
    signal: int | None = None
    wandb: str | None = None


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


def only_class_in_words(summary: dict[str, Any]) -> str:
    """Of a run whose model gives all samples the same class."""
    number, names = summary["only_class"], summary.get("class_names") or ()
    name = repr(names[number]) if number < len(names) else number
    kind = "the commonest" if summary["only_class_is_commonest"] else "one"
    return f"predicts only {kind} class ({name})"


def _values_in_words(summary: dict[str, Any]) -> list[str]:
    record = summary["data"]
    shown = of_interest(recorded_in(record), record["default_metric"])
    return [
        f"{metric.title} {metric.shown(summary[name])}"
        for name, metric in shown.items()
        if summary.get(name) is not None
    ]


def closing_words(outcome: Outcome, settings: Settings) -> str:
    summary, folder = outcome.summary, settings.folder
    costs = [] if summary["passes"] is None else [f"{summary['passes']:.4g} passes"]
    if summary.get("tokens") is not None:
        costs.append(f"{summary['tokens']:,} tokens")
    also = f" ({', '.join(costs)})" if costs else ""
    lines = [
        f"{summary['status'].capitalize()} at epoch {summary['epoch']:.4g}, after "
        f"{summary['grad_evals']:,} gradient evaluations{also} in "
        f"{summary['train_seconds']:.1f} s."
    ]
    values = _values_in_words(summary)
    if values:
        lines.append(f"  {', '.join(values)}")
    if "measured_samples" in summary:
        lines.append(f"  {sample_in_words(summary['measured_samples'])}")
    if summary.get("min_eigenvalue") is not None:
        verdict = {True: ": a local minimum", False: ": not a local minimum", None: ""}
        lines.append(
            f"  gradient norm {summary['grad_norm']:.2g}, smallest Hessian eigenvalue "
            f"{summary['min_eigenvalue']:.2g}{verdict[summary.get('local_minimum')]}"
        )
    if "only_class" in summary:
        lines.append(f"  It {only_class_in_words(summary)}.")
    if "stop_message" in summary:
        lines.append(f"  {summary['stop_message']}")
    if summary.get("fell_back"):
        lines.append("  These are of an earlier point, which is lower than the last iterate.")
    if summary.get("stopped_by_callback"):
        lines.append("  A callback ended it before the budget did.")
    if "output_step" in summary:
        lines.append(
            f"  These are of the random output, the iterate of step {summary['output_step']:,}."
        )
    lines.append(f"  Results: {folder}")
    if outcome.wandb:
        lines.append(f"  {outcome.wandb}")
    if summary["status"] == "interrupted" and summary.get("resumable", True):
        lines.append(f"  To continue: {command(f'resume={folder}')}")
    if summary["status"] == "diverged" and "stop_message" not in summary:
        kept = " The last good checkpoint is kept." if RunFolder(folder).checkpoint.exists() else ""
        lines.append(
            f"  The loss is not finite. Try {settings.optimizer.gentler()}, larger batches or "
            f"trainer.gradient_clip_val=1.{kept}"
        )
    return "\n".join(lines)
