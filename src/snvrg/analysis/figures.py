"""The figures of one problem. Each function returns `None` if the runs have nothing for it."""

import math
import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from snvrg.analysis.labels import differing
from snvrg.analysis.problem import COST_TITLES, Problem, RunResult
from snvrg.analysis.statistics import curve, last, result
from snvrg.analysis.study import Section
from snvrg.analysis.targets import Cost, costs, median_cost
from snvrg.metrics import Metric
from snvrg.plot_style import DASHES, as_percent, in_thousands, literal, look, on_a_log_scale

WIDTH = 9.0
HUGE = 1e100
"""Matplotlib's arithmetic may overflow beyond this."""

Style = dict[str, Any]
ByStepSize = dict[float, list[RunResult]]


class Line(NamedTuple):
    label: str
    runs: Sequence[RunResult]
    style: Style


def all_figures(section: Section) -> dict[str, Figure | None]:
    return {
        "curves": curves(section),
        "targets": cost_to_targets(section),
        "sensitivity": sensitivity(section),
        "estimator": estimator_error(section.problem),
    }


def curves(section: Section) -> Figure | None:
    """Each metric against epochs, against gradient evaluations or tokens, and against seconds."""
    problem, columns = section.problem, section.main_metrics
    if not columns:
        return None
    units = ("epoch", section.cost, "train_seconds")
    figure = Figure(figsize=(WIDTH, 2.2 * len(columns) + 0.6), layout="constrained")
    grid = figure.subplots(len(columns), len(units), sharex="col", sharey="row", squeeze=False)
    lines = list(_lines(problem))
    for column, row in zip(columns, grid, strict=True):
        bands = []
        for unit, axes in zip(units, row, strict=True):
            for line in lines:
                found = curve(line.runs, unit, column)
                if found is not None:
                    _plot_median(axes, found, line.style)
                    bands.append((axes, found, line.style["color"]))
        metric = problem.metric(column)
        row[0].set_ylabel(wrapped(section.title_of(column), 28))
        bottom, top = scale(row[0], metric, _worst(problem.runs, metric))
        for axes, (x, _, low, high), colour in bands:
            edges = np.clip([low, high], bottom, top)
            axes.fill_between(x, *edges, color=colour, alpha=0.15, lw=0)
    for unit, axes in zip(units, grid[-1], strict=True):
        axes.set_xlabel(COST_TITLES[unit])
    in_thousands(grid[-1][1])
    legend(figure, [(line.label, line.style) for line in lines])
    return figure


def _lines(problem: Problem) -> Iterator[Line]:
    """One for each group's runs that ended. Any other run has a faint one of its own."""
    looks = styles({group.label: group.optimizer for group in problem.groups}, problem.optimizers)
    for group in problem.groups:
        style = looks[group.label]
        diverged = len(group.ended) - len(group.complete)
        if diverged:
            label = f"{group.label}, {diverged} of {len(group.ended)} diverged"
            yield Line(label, group.ended, style)
        elif group.ended:
            yield Line(group.label, group.ended, style)
        faint = style | {"alpha": 0.55, "lw": 1, "marker": "x"}
        for run in group.runs:
            if not run.ended:
                yield Line(f"{group.label}, {run.status}", [run], faint)


def _plot_median(axes: Axes, found: Sequence[np.ndarray], style: Style) -> None:
    """It ends in × where most seeds have diverged. The axes make room for the band too."""
    x, median, low, high = found
    shown = np.abs(median) < HUGE
    if not shown[-1]:
        style = style | {"marker": "x", "markersize": 8}
    if shown.any():
        axes.plot(x[shown], median[shown], markevery=[-1], **style)
    for edge in (low, high):
        axes.update_datalim(np.column_stack([x, edge])[np.abs(edge) < HUGE])


def cost_to_targets(section: Section) -> Figure | None:
    """A mark for each seed and a bar at their median. Misses stand in a column of their own."""
    if not section.targets:
        return None
    problem, unit = section.problem, section.cost
    groups = problem.groups
    labels = [wrapped(group.label, 40) for group in groups]
    row_height = 0.15 + 0.15 * max(len(label.splitlines()) for label in labels)
    figure = Figure(figsize=(WIDTH, row_height * len(groups) + 1.1), layout="constrained")
    panels = figure.subplots(1, len(section.targets), sharey=True, squeeze=False)[0]
    spent = [last(run, unit) for run in problem.runs if run.has(unit)]
    for target, axes in zip(section.targets, panels, strict=True):
        found = [costs(group, target, unit) for group in groups]
        reached = [cost.high for own in found for cost in own if math.isfinite(cost.high)]
        edge = max(reached or spent, default=0) or 1
        for row, (group, own) in enumerate(zip(groups, found, strict=True)):
            _plot_costs(axes, row, own, look(group.optimizer, problem.optimizers))
            misses = sum(math.isinf(cost.high) for cost in own)
            if misses or not own:
                note = f"{misses} of {len(own)} missed" if own else "unfinished"
                axes.text(1.06 * edge, row, note, va="center", fontsize=8)
        axes.set(xlim=(0, 1.45 * edge), xlabel=COST_TITLES[unit])
        axes.set_title(wrapped(target.words(problem), 40), fontsize=9)
        axes.grid(False, axis="y")
        in_thousands(axes)
    panels[0].set_yticks(range(len(groups)), labels)
    panels[0].set_ylim(len(groups) - 0.5, -0.5)
    return figure


def _plot_costs(axes: Axes, row: int, found: Sequence[Cost], style: Style) -> None:
    """A cost between rows that are far apart is a line from the one to the other."""
    for cost in found:
        if not cost.is_fine:
            axes.plot([cost.low, cost.high], [row, row], marker="|", color=style["color"])
        elif math.isfinite(cost.estimate):
            axes.plot(cost.estimate, row, **style)
    if found:
        median = median_cost(found)
        if median.is_fine and math.isfinite(median.estimate):
            axes.barh(row, median.estimate, height=0.6, color=style["color"], alpha=0.35)


def sensitivity(section: Section) -> Figure | None:
    """Final values against the step size: a line for each choice of the other settings."""
    problem = section.problem
    families = _families(problem)
    if not families:
        return None
    runs = [run for own in families.values() for f in own for each in f.values() for run in each]
    measured = [name for name in problem.metrics if any(run.has(name) for run in runs)]
    beside = [name for name in measured if name != "train_loss" and not name.startswith("test_")]
    beside.sort(key=lambda name: name != section.ranked_metric)
    metrics = [problem.metric(name) for name in ("train_loss", *beside[:1])]

    across = math.ceil(len(families) / math.ceil(len(families) / 5))
    down = math.ceil(len(families) / across)
    size = min(WIDTH * 1.2, 2 + 2.2 * across), down * (1.8 * len(metrics) + 1.4)
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(down * len(metrics), across, squeeze=False)
    columns = [column for block in np.split(grid, down) for column in block.T]
    for column, (name, own) in zip(columns, families.items(), strict=False):
        for axes, first in zip(column, columns[0], strict=True):
            axes.sharey(first)
        _plot_families(column, own, metrics, look(name, problem.optimizers))
        column[0].set_title(wrapped(name, 24), fontsize=9)
    for column in columns[len(families) :]:
        for spare in column:
            spare.remove()
    for metric, axes in zip(metrics, columns[0], strict=True):
        scale(axes, metric, _worst(runs, metric))
    for number, column in enumerate(columns[: len(families)]):
        for metric, axes in zip(metrics, column, strict=True):
            if number % across:
                axes.tick_params(axis="y", which="both", labelleft=False)
            else:
                axes.set_ylabel(wrapped(section.title_of(metric.name), 22))
    return figure


def _families(problem: Problem) -> dict[str, list[ByStepSize]]:
    """By optimizer, the sets of runs that differ only in the step size and the seed."""
    first_search = [run for run in problem.trials if run.is_trial and not run.retuned]
    alike: dict[tuple[str, str], ByStepSize] = defaultdict(lambda: defaultdict(list))
    for run in first_search or problem.trials:
        others = run.settings
        lr = others.pop("optimizer.lr", None)
        if lr and run.ended:
            alike[run.optimizer, str(sorted(others.items()))][lr].append(run)
    families = defaultdict(list)
    for name, others_key in sorted(alike):
        if len(alike[name, others_key]) > 1:
            families[name].append(alike[name, others_key])
    return families


def _plot_families(
    column: Sequence[Axes], families: Sequence[ByStepSize], metrics: Sequence[Metric], style: Style
) -> None:
    """One optimizer's, with a panel for each metric."""
    labels = _distinguish([next(iter(family.values()))[0] for family in families])
    ordered = sorted(zip(labels, families, strict=True), key=lambda pair: (len(pair[0]), pair[0]))
    tried = sorted({lr for family in families for lr in family})
    for metric, axes in zip(metrics, column, strict=True):
        for number, (label, family) in enumerate(ordered):
            own = {"ls": DASHES[number % len(DASHES)], "label": wrapped(label, 26)}
            _against_step_size(axes, family, metric, style | own)
        axes.set(xscale="log", xlim=(tried[0] / 1.5, tried[-1] * 1.5))
        axes.set_xticks(tried, [f"{lr:g}" for lr in tried], rotation=45)
        axes.set_xticks([], minor=True)
        axes.tick_params(axis="x", labelbottom=axes is column[-1])
    column[-1].set_xlabel("step size")
    if len(families) > 1:
        column[-1].legend(
            fontsize=7, handlelength=3.5, loc="upper center", bbox_to_anchor=(0.5, -0.5)
        )


def _distinguish(runs: Sequence[RunResult]) -> list[str]:
    """For each run, the settings other than the step size in which it differs from another."""
    keys = [key for key in differing([run.settings for run in runs]) if key != "optimizer.lr"]
    return [
        ", ".join(f"{k.removeprefix('optimizer.')}={run.config.get(k)}" for k in keys)
        for run in runs
    ]


def _against_step_size(axes: Axes, family: ByStepSize, metric: Metric, style: Style) -> None:
    lrs = np.array(sorted(family))
    ends = np.array([np.median([result(run, metric) for run in family[lr]]) for lr in lrs])
    diverged = np.abs(ends) >= HUGE
    axes.plot(lrs, np.where(diverged, np.nan, ends), **style)
    if diverged.any():
        worst_edge = np.full(diverged.sum(), 0.0 if metric.higher_is_better else 1.0)
        on_the_edge: Style = {"transform": axes.get_xaxis_transform(), "clip_on": False}
        axes.plot(lrs[diverged], worst_edge, "x", ms=7, color=style["color"], **on_the_edge)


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
                f"{wrapped(group.label, 40)}\nafter {moment:,.0f} gradient evaluations", fontsize=8
            )
        row[0].set_ylabel("‖v − ∇F(x)‖²")
        row[0].legend(fontsize=8)
    return figure


def _worst(runs: Sequence[RunResult], metric: Metric) -> float | None:
    """The worst value worth showing. A run that blows up would flatten all the others."""
    values = []
    for run in runs:
        if run.has(metric.name):
            badness = metric.sign * run.metrics[metric.name].dropna()
            start = badness.iloc[0]
            values.append(min(badness.max(), start + 9 * abs(start)) if run.complete else start)
    return metric.sign * max(values) if values else None


def scale(axes: Axes, metric: Metric, worst: float | None = None) -> tuple[float, float]:
    """Fix the vertical range of these axes and of those that share it, and return it.

    It goes no further than `worst`, and is logarithmic for a metric that falls by a large factor.
    """
    siblings = axes.get_shared_y_axes().get_siblings(axes)
    low = min(each.dataLim.y0 for each in siblings)
    high = max(each.dataLim.y1 for each in siblings)
    if not low <= high:  # nothing is drawn
        return axes.get_ylim()
    if worst is not None and low < worst < high:
        low, high = (worst, high) if metric.higher_is_better else (low, worst)
    logarithmic = not metric.higher_is_better and 0 < 5 * low < high
    if logarithmic:
        margin = (high / low) ** 0.05
        axes.set_ylim(low / margin, high * margin)
        on_a_log_scale(axes)
    else:
        margin = 0.05 * (high - low or abs(high) or 1)
        axes.set_ylim(low - margin, high + margin)
    if metric.is_share:
        as_percent(axes, logarithmic)
    return axes.get_ylim()


def styles(optimizers: Mapping[str, str], among: Sequence[str]) -> dict[str, Style]:
    """For each label, its optimizer's look. Dashes tell the labels of one optimizer apart."""
    namesakes: Counter[str] = Counter()
    found = {}
    for label, optimizer in optimizers.items():
        found[label] = look(optimizer, among) | {"ls": DASHES[namesakes[optimizer] % len(DASHES)]}
        namesakes[optimizer] += 1
    return found


def legend(figure: Figure, entries: Sequence[tuple[str, Style]]) -> None:
    looks = dict(entries)
    longest = min(60, max(map(len, looks)))
    columns = max(1, min(len(looks), int(13.5 * figure.get_figwidth()) // (longest + 10)))
    labels = [wrapped(label, 60) for label in looks]
    text_lines = sum(label.count("\n") + 1 for label in labels)
    figure.set_figheight(figure.get_figheight() + 0.2 * (math.ceil(text_lines / columns) - 1))
    handles = [Line2D([], [], **style) for style in looks.values()]
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, handlelength=3)


def wrapped(text: str, width: int) -> str:
    return literal(textwrap.fill(text, width))
