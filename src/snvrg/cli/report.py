"""`snvrg-report`: compare the runs below some folders."""

import argparse
import math
from pathlib import Path

from snvrg.analysis.report import Report
from snvrg.analysis.targets import Threshold
from snvrg.cli.exits import short_errors
from snvrg.errors import UserError


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="snvrg-report", description="Compare the runs below some folders."
    )
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
    parser.add_argument(
        "--out", type=Path, default=Path("report"), metavar="DIR", help="default: report"
    )
    parser.add_argument(
        "--target",
        action="append",
        default=[],
        metavar="METRIC=VALUE",
        help="report the cost to reach it, such as test_error=0.02; may be repeated",
    )
    parser.add_argument(
        "--baseline",
        metavar="NAME",
        help="the optimizer that speed-ups are measured against; default: the sweep's own",
    )
    arguments = parser.parse_args()
    with short_errors():
        folders = [folder.expanduser() for folder in arguments.folders]
        targets = [_target(text) for text in arguments.target]
        report = Report(folders, arguments.baseline, targets)
        print(f"Report: {report.write(arguments.out.expanduser())}")


def _target(text: str) -> Threshold:
    metric, _, number = text.partition("=")
    try:
        value = float(number)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise UserError(f"--target {text} is not METRIC=NUMBER, such as test_error=0.02.")
    return Threshold(metric, value)


if __name__ == "__main__":
    main()
