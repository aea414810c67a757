"""The report's figures. Each function returns `None` if the runs have nothing for it."""

import math
import textwrap
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from snvrg.analysis.results import Problem, RunResult, differing
from snvrg.analysis.statistics import RATES, TITLES, Threshold, costs, curve, last
from snvrg.plot_style import DASHES, as_percent, in_thousands, literal, look

WIDTH = 9.0


def all_figures(problem: Problem, targets: Sequence[Threshold]) -> dict[str, Figure]:
    drawn = {
        "curves": curves(problem),
        "targets": cost_to_targets(problem, targets),
        "sensitivity": sensitivity(problem),
        "estimator": estimator_error(problem),
    }
    return {kind: figure for kind, figure in drawn.items() if figure}


def curves(problem: Problem) -> Figure | None:
    """Each metric against epochs, gradient evaluations and seconds."""
    metrics = ["train_loss", problem.held_out, "recovery_error", "suboptimality", "grad_norm"]
    metrics = [metric for metric in metrics if problem.has(metric)]
    if not metrics:
        return None
    figure = Figure(figsize=(WIDTH, 2.5 * len(metrics) + 0.4), layout="constrained")
    grid = figure.subplots(len(metrics), 3, sharex="col", sharey="row", squeeze=False)
    lines = _lines(problem)
    for metric, row in zip(metrics, grid, strict=True):
        for unit, axes in zip(("epoch", "grad_evals", "train_seconds"), row, strict=True):
            for _, runs, style in lines:
                if (found := curve(runs, unit, metric)) is not None:
                    x, median, low, high = found
                    axes.plot(x, np.minimum(median, 1e100), markevery=[-1], **style)
                    axes.fill_between(
                        x, low, np.minimum(high, 1e100), color=style["color"], alpha=0.18, lw=0
                    )
            if metric == metrics[-1]:
                axes.set_xlabel(TITLES[unit])
        in_thousands(row[1])
        _scale(row[0], metric, problem.runs)
    legend(figure, [(label, style) for label, _, style in lines])
    return figure


def _lines(problem: Problem) -> list[tuple[str, Sequence[RunResult], dict[str, Any]]]:
    """A line for each group's complete runs. Any other run has a faint line of its own."""
    lines: list[tuple[str, Sequence[RunResult], dict[str, Any]]] = []
    namesakes: Counter[str] = Counter()
    for group in problem.groups:
        style = {
            **look(group.optimizer, problem.optimizers),
            "ls": DASHES[namesakes[group.optimizer] % len(DASHES)],
        }
        namesakes[group.optimizer] += 1
        if group.complete:
            lines.append((group.label, group.complete, style))
        faint = {**style, "alpha": 0.55, "lw": 1, "marker": "x"}
        lines += [
            (f"{group.label}, {run.status}", [run], faint) for run in group.runs if not run.complete
        ]
    return lines


def cost_to_targets(problem: Problem, targets: Sequence[Threshold]) -> Figure | None:
    """A dot for each seed and a bar at their median. Misses stand in a column of their own."""
    if not targets:
        return None
    groups = problem.groups
    figure = Figure(figsize=(WIDTH, 0.3 * len(groups) + 1.1), layout="constrained")
    panels = figure.subplots(1, len(targets), sharey=True, squeeze=False)[0]
    for target, axes in zip(targets, panels, strict=True):
        found = [costs(group, target) for group in groups]
        spent = [last(run, "grad_evals") for run in problem.runs if len(run.metrics)]
        edge = max([c for each in found for c in each if math.isfinite(c)] or spent or [1]) or 1
        for row, (group, values) in enumerate(zip(groups, found, strict=True)):
            style = look(group.optimizer, problem.optimizers)
            hits = list(filter(math.isfinite, values))
            if values and math.isfinite(median := float(np.median(values))):
                axes.barh(row, median, height=0.6, color=style["color"], alpha=0.35)
            axes.plot(hits, [row] * len(hits), ls="", **style)
            if len(hits) < len(values) or not values:
                note = (
                    f"{len(values) - len(hits)} of {len(values)} missed" if values else "unfinished"
                )
                axes.text(1.06 * edge, row, note, va="center", fontsize=8)
        axes.set(xlim=(0, 1.45 * edge), xlabel=TITLES["grad_evals"])
        axes.set_title(str(target), fontsize=9)
        axes.grid(False, axis="y")
        in_thousands(axes)
    panels[0].set_yticks(range(len(groups)), [_wrapped(group.label, 45) for group in groups])
    panels[0].set_ylim(len(groups) - 0.5, -0.5)
    return figure


def sensitivity(problem: Problem) -> Figure | None:
    """Final values against the step size: a line for each choice of the other settings."""
    first_search = [run for run in problem.trials if run.is_trial and not run.retuned]
    trials = first_search or problem.trials
    families: dict[tuple[str, str], dict[float, list[RunResult]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for run in trials:
        others = run.settings
        if (lr := others.pop("optimizer.lr", None)) and (run.complete or run.status == "diverged"):
            families[str(others["optimizer.name"]), str(sorted(others.items()))][lr].append(run)
    families = {key: by_lr for key, by_lr in families.items() if len(by_lr) > 1}
    if not families:
        return None
    runs = [run for by_lr in families.values() for each in by_lr.values() for run in each]
    others_shown = ("grad_norm", "recovery_error", "val_error", "val_rmse", "val_loss")
    metrics = ["train_loss", *[m for m in others_shown if any(last(r, m) >= 0 for r in runs)][:1]]
    names = sorted({name for name, _ in families})
    figure = Figure(
        figsize=(min(WIDTH * 1.3, 2 + 2.2 * len(names)), 2.2 * len(metrics) + 1),
        layout="constrained",
    )
    grid = figure.subplots(len(metrics), len(names), sharex="col", sharey="row", squeeze=False)
    for name, column in zip(names, grid.T, strict=True):
        own = [by_lr for (optimizer, _), by_lr in families.items() if optimizer == name]
        labels = distinguish([next(iter(by_lr.values()))[0] for by_lr in own])
        ordered = sorted(zip(labels, own, strict=True), key=lambda pair: (len(pair[0]), pair[0]))
        for number, (label, by_lr) in enumerate(ordered):
            style = {**look(name, problem.optimizers), "ls": DASHES[number % len(DASHES)]}
            for metric, axes in zip(metrics, column, strict=True):
                _against_step_size(axes, by_lr, metric, {**style, "label": _wrapped(label, 26)})
        column[0].set_title(literal(name), fontsize=9)
        column[-1].set(xscale="log", xlabel="step size")
        tried = sorted({lr for by_lr in own for lr in by_lr})
        column[-1].set_xticks(tried, [f"{lr:g}" for lr in tried], rotation=45)
        column[-1].tick_params(axis="x", which="minor", labelbottom=False)
        if len(own) > 1:
            column[-1].legend(
                fontsize=7, handlelength=3.5, loc="upper center", bbox_to_anchor=(0.5, -0.42)
            )
    for metric, row in zip(metrics, grid, strict=True):
        _scale(row[0], metric, runs)
    return figure


def distinguish(runs: Sequence[RunResult]) -> list[str]:
    """For each run, the settings other than the step size in which it differs from another."""
    keys = [key for key in differing([run.settings for run in runs]) if key != "optimizer.lr"]
    return [
        ", ".join(f"{k.removeprefix('optimizer.')}={run.config.get(k)}" for k in keys)
        for run in runs
    ]


def _against_step_size(
    axes: Axes, by_lr: dict[float, list[RunResult]], metric: str, style: dict[str, Any]
) -> None:
    lrs = np.array(sorted(by_lr))
    ends = np.array(
        [np.median([last(r, metric) if r.complete else math.inf for r in by_lr[lr]]) for lr in lrs]
    )
    axes.plot(lrs, np.where(ends < 1e100, ends, np.nan), **style)
    diverged = lrs[ends >= 1e100]
    top = {"transform": axes.get_xaxis_transform(), "clip_on": False, "color": style["color"]}
    if len(diverged):
        axes.plot(diverged, [1.0] * len(diverged), "x", markersize=7, **top)


def estimator_error(problem: Problem) -> Figure | None:
    """‖v − ∇F(x)‖² along a loop, early, midway and late in the first seed of each configuration."""
    shown = [
        (group, table)
        for group in problem.groups
        for table in [run.diagnostics for run in group.runs if run.diagnostics is not None][:1]
    ]
    if not shown:
        return None
    figure = Figure(figsize=(WIDTH, 2.3 * len(shown) + 0.3), layout="constrained")
    for (group, table), row in zip(
        shown, figure.subplots(len(shown), 3, squeeze=False), strict=True
    ):
        moments = table["grad_evals"].unique()
        moments = np.unique(moments[[0, len(moments) // 2, -1]])
        for spare in row[len(moments) :]:
            spare.remove()
        for axes, moment in zip(row, moments, strict=False):
            loop = table[table["grad_evals"] == moment]
            size = int(loop["minibatch_size"].iloc[0])
            # A full gradient's error is rounding, and would flatten the rest.
            errors = loop["estimator_error"].where(
                loop["estimator_error"] > 1e-12 * loop["minibatch_error"]
            )
            steps, style = loop["position"], look(group.optimizer, problem.optimizers)
            axes.plot(steps, errors, label="its estimate", **style)
            axes.plot(steps, loop["minibatch_error"], "--", c="0.4", label=f"minibatch of {size:,}")
            axes.set(yscale="log", xlabel="step of the outer loop")
            axes.set_title(
                f"{_wrapped(group.label, 40)}\nafter {moment:,.0f} gradient evaluations", fontsize=8
            )
        row[0].set_ylabel("‖v − ∇F(x)‖²")
        row[0].legend(fontsize=8)
    return figure


def _scale(axes: Axes, metric: str, runs: Sequence[RunResult]) -> None:
    """A logarithmic axis if it can be, which a run that blows up does not stretch."""
    columns = [run.metrics[metric].dropna() for run in runs if metric in run.metrics]
    columns = [column for column in columns if len(column)]
    positive = all((column > 0).all() for column in columns)
    axes.set_ylabel(TITLES[metric])
    if metric in RATES:
        as_percent(axes, positive)
    elif columns and all((c >= 0).all() for c in columns) and any(c.max() > 0 for c in columns):
        axes.set_yscale("log")  # a loss of exactly zero leaves at the bottom
        ceiling = 10 * max(column.iloc[0] for column in columns)
        least = min(column[column > 0].min() for column in columns if column.max() > 0)
        if axes.get_ylim()[1] > ceiling > least:
            axes.set_ylim(least / 2, ceiling)


def legend(figure: Figure, entries: Sequence[tuple[str, dict[str, Any]]]) -> None:
    styles = dict(entries)
    longest = min(60, max(map(len, styles)))
    columns = max(1, min(len(styles), 120 // (longest + 10)))
    labels = [_wrapped(label, 60) for label in styles]
    text_lines = sum(label.count("\n") + 1 for label in labels)
    figure.set_figheight(figure.get_figheight() + 0.2 * (math.ceil(text_lines / columns) - 1))
    handles = [Line2D([], [], **style) for style in styles.values()]
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, handlelength=3)


def _wrapped(text: str, width: int) -> str:
    return literal(textwrap.fill(text, width))
