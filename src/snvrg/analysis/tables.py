"""The report's tables, and their CSV and LaTeX forms, in which users' names stay text."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from snvrg.analysis.pairs import COLUMNS
from snvrg.analysis.results import Group, Problem
from snvrg.analysis.statistics import (
    METRICS,
    TITLES,
    Threshold,
    cost_to_reach,
    costs,
    final,
    last,
    number,
    shown_metrics,
)
from snvrg.analysis.verdict import TextTable, Verdict
from snvrg.masking import without_secrets
from snvrg.runs.metrics import COUNTERS
from snvrg.training.budget import UNITS

_LATEX = {
    **{character: rf"\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "{''}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",  # after \\ these would be its arguments
    "≤": r"$\le$",
    "–": "--",
    "−": "$-$",
    "\n": " ",
    "\r": " ",
}


def results_table(problem: Problem) -> TextTable:
    """Medians over seeds, with the least and the greatest."""
    metrics = shown_metrics(problem)
    counters = [
        name for name in ("epoch", "passes", "grad_evals", "train_seconds") if problem.has(name)
    ]
    table = [["optimizer", "runs", *(TITLES[name] for name in counters + metrics)]]
    for group in problem.groups:
        statuses = Counter(run.status for run in group.runs)
        row = [group.label, ", ".join(f"{count} {status}" for status, count in statuses.items())]
        for name in counters + metrics:
            found = final(group, name)
            text = number(name, found.median) if found else "–"
            if found and name in metrics and found.low != found.high:
                text += f" ({number(name, found.low)} to {number(name, found.high)})"
            row.append(text)
        table.append(row)
    return table


def tuning_table(problem: Problem) -> TextTable:
    """What the trials cost, by optimizer. It is empty if there were none."""
    trials = [run for run in problem.trials if run.is_trial]
    columns = ("grad_evals", "train_seconds")
    table = [["optimizer", "runs", "diverged", *(TITLES[column] for column in columns)]]
    for name in problem.optimizers:
        if own := [run for run in trials if run.config["optimizer.name"] == name]:
            sums = (number(c, float(np.nansum([last(run, c) for run in own]))) for c in columns)
            table.append(
                [name, str(len(own)), str(sum(r.status == "diverged" for r in own)), *sums]
            )
    return table if trials else []


def targets_table(problem: Problem, targets: Sequence[Threshold]) -> TextTable:
    header = ["optimizer", *map(str, targets)]
    return [header, *([g.label, *(_cost(g, t) for t in targets)] for g in problem.groups)]


def _cost(group: Group, target: Threshold) -> str:
    found = costs(group, target)
    if not found:
        return "unfinished"
    hits, median = sum(map(math.isfinite, found)), float(np.median(found))
    text = number("grad_evals", median) if math.isfinite(median) else "missed"
    return text if hits == len(found) else f"{text} ({hits} of {len(found)} reached it)"


def results_csv(sections: Sequence[tuple[Problem, Sequence[Threshold]]]) -> str:
    """A row for each run, trials included."""
    rows: list[dict[str, Any]] = []
    for problem, targets in sections:
        labels = {run: group.label for group in problem.groups for run in group.runs}
        for run in problem.trials:
            row = {
                "problem": problem.title,
                "group": labels.get(run, ""),
                **{
                    key: run.config[f"{key}.name"]
                    for key in ("dataset", "model", "optimizer", "decay")
                },
                "seed": run.config.get("seed"),
                "stage": run.config.get("sweep.stage"),
                "status": run.status,
                **{name: last(run, name) for name in (*COUNTERS, *METRICS) if name in run.metrics},
            }
            for target in targets:
                cost = cost_to_reach(run, target)
                row[f"grad_evals_to_{target.metric}_{target.value:g}"] = (
                    cost if math.isfinite(cost) else "missed"
                )
            own = {k: v for k, v in run.settings.items() if not k.endswith((".name", "_target_"))}
            budget = {f"budget.{k}": own.pop(k) for k in UNITS if k in own}
            rows.append({**row, **budget, **own, "folder": without_secrets(str(run.path))})
    return _csv(list(dict.fromkeys(key for row in rows for key in row)), rows)


def pairs_csv(verdicts: Iterable[Verdict]) -> str:
    rows = [
        {column: getattr(pair, column) for column in COLUMNS}
        | {
            "problem": each.problem.title,
            "measure": each.measure if pair.logarithmic else f"exp({each.measure})",
        }
        for each in verdicts
        for pair in each.pairs
    ]
    return _csv([*COLUMNS, "problem", "measure"], rows)


def as_text(table: TextTable) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def _csv(columns: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_csv_cell, columns))
    writer.writerows([_csv_cell(row.get(column)) for column in columns] for row in rows)
    return text.getvalue()


def _csv_cell(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)
    if isinstance(value, float) and math.isnan(value):
        return ""
    if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return value


def latex(tables: Mapping[str, TextTable]) -> str:
    """A `table` for each caption. They need the packages booktabs and graphicx."""

    def escaped(text: str) -> str:
        return "".join(_LATEX.get(character, character) for character in text)

    blocks = [r"% Needs \usepackage{booktabs,graphicx}."]
    for caption, table in tables.items():
        header, *rows = (" & ".join(map(escaped, row)) + r" \\" for row in table)
        lines = [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{escaped(caption)}}}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{l{'r' * (len(table[0]) - 1)}}}",
            *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
            r"\end{tabular}}",
            r"\end{table}",
        ]
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks) + "\n"
