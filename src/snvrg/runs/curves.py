"""curves.png: one run's metrics against gradient evaluations."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from snvrg import metrics
from snvrg.metrics import HELD_OUT, SPLIT_TITLES, Metric
from snvrg.plot_style import as_percent, in_thousands
from snvrg.runs.folder import RunFolder, write_atomically

Panel = dict[str, Metric]
"""Its curves, by the held-out split's title. Any other curve is alone, and has none."""


def draw_curves(folder: RunFolder) -> None:
    rows = np.atleast_1d(np.genfromtxt(folder.metrics, delimiter=",", names=True))
    columns = {name: rows[name] for name in rows.dtype.names or () if np.isfinite(rows[name]).any()}
    record = folder.read_record()
    panels = _panels(metrics.described(columns, record), record.get("default_metric"))
    marker = "." if len(rows) <= 60 else ""

    width, sampled = 4 * (len(panels) + 1), record.get("measured_samples")
    figure = Figure(figsize=(width, 3.2))
    top = 0.9 if sampled else 0.96
    figure.subplots_adjust(1.2 / width, 0.16, 1 - 0.15 / width, top, 0.4)  # an engine is slow
    if sampled:
        figure.suptitle(metrics.sample_in_words(sampled), fontsize="medium")
    every = figure.subplots(1, len(panels) + 1, squeeze=False)[0]
    for axes, panel in zip(every, panels, strict=False):
        for label, metric in panel.items():
            values = np.where(np.abs(columns[metric.name]) < 1e100, columns[metric.name], np.nan)
            axes.plot(columns["grad_evals"], values, marker=marker, label=label)
        _label(axes, panel)
    every[-1].plot(columns["grad_evals"], columns["epoch"], marker=marker)
    every[-1].set_ylabel("epoch")
    for axes in every:
        axes.set_xlabel("gradient evaluations")
        in_thousands(axes)
        axes.grid(alpha=0.3)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    write_atomically(folder.curves, image.getvalue())


def _panels(measured: dict[str, Metric], default: str | None) -> list[Panel]:
    """One for each measure, with the held-out splits together."""
    panels: dict[tuple[bool, str], Panel] = {}
    for name, metric in metrics.of_interest(measured, default).items():
        split, _, measure = name.partition("_")
        if split in HELD_OUT:
            panels.setdefault((True, measure), {})[SPLIT_TITLES[split]] = metric
        else:
            panels[False, name] = {"": metric}
    return list(panels.values())


def _label(axes: Axes, panel: Panel) -> None:
    label, metric = next(iter(panel.items()))
    title = metric.title.removeprefix(f"{label} ")
    axes.set_ylabel(f"{title} (higher is better)" if metric.higher_is_better else title)
    if label:
        axes.legend(frameon=False)
    lowest = min(np.nanmin(line.get_ydata(), initial=np.inf) for line in axes.lines)
    if metric.is_share:
        axes.set_ylim(0, None)
        as_percent(axes, logarithmic=False)
    elif not metric.higher_is_better and 0 <= lowest < axes.dataLim.y1:
        axes.set_yscale("log")
