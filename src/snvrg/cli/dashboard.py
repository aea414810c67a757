"""`snvrg-dashboard`: create the comparison workspace in a W&B project."""

import argparse
from contextlib import ExitStack
from pathlib import Path

from snvrg.analysis.problem import RunResult
from snvrg.analysis.results import find_runs
from snvrg.cli.exits import short_errors
from snvrg.errors import UserError, first_line
from snvrg.training.recording.wandb_client import end_session, logged_in


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="snvrg-dashboard", description="Create the comparison workspace in a W&B project."
    )
    parser.add_argument("entity", help="your W&B user or team")
    parser.add_argument("--project", default="snvrg", help="default: snvrg")
    parser.add_argument(
        "--runs",
        type=Path,
        metavar="FOLDER",
        help="make the panels for the metrics of the runs below it; default: a classifier's",
    )
    arguments = parser.parse_args()
    with short_errors(), ExitStack() as stack:
        stack.callback(end_session)
        runs = _runs_below(arguments.runs.expanduser()) if arguments.runs else []
        if not logged_in():
            raise UserError("This needs a W&B login. Run `wandb login`, or set WANDB_API_KEY.")
        try:
            from snvrg.analysis.dashboard import workspace
        except ModuleNotFoundError as error:
            raise UserError(
                "This needs the dashboard extra: pip install wandb-workspaces."
            ) from error
        view = workspace(arguments.entity, arguments.project, runs)
        try:
            view.save()
        except Exception as error:
            raise UserError(
                f"W&B did not take the workspace ({first_line(error)}). Check that the project "
                f"{arguments.entity}/{arguments.project} exists and is yours."
            ) from error
        print(f"Dashboard: {view.url}")


def _runs_below(folder: Path) -> list[RunResult]:
    runs, unreadable = find_runs([folder])
    if not runs:
        raise UserError(next(iter(unreadable), f"--runs {folder}: there are no runs below it."))
    return runs
