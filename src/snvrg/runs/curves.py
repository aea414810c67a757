"""curves.png: one run's metrics against gradient evaluations."""

import io

import numpy as np
from matplotlib.figure import Figure

from snvrg.plot_style import as_percent, in_thousands
from snvrg.runs.folder import RunFolder, write_atomically

ERRORS = {"test_error": "test", "val_error": "validation"}


def draw_curves(folder: RunFolder) -> None:
    rows = np.atleast_1d(np.genfromtxt(folder.metrics, delimiter=",", names=True))
    columns = {name: rows[name] for name in rows.dtype.names or () if np.isfinite(rows[name]).any()}
    cost = columns["grad_evals"]
    errors = [name for name in ERRORS if name in columns]
    others = ("recovery_error", "suboptimality", "test_loss", "val_loss")
    known = [name for name in others if name in columns][:1]
    marker = "." if len(rows) <= 60 else ""

    gap = ["suboptimality"] if errors and "suboptimality" in columns else []
    panels = [["train_loss"], gap, errors or known, ["epoch"]]
    panels = [names for names in panels if names and names[0] in columns]
    figure, width = Figure(figsize=(4 * len(panels), 3.2)), 4 * len(panels)
    figure.subplots_adjust(
        1.2 / width, 0.16, 1 - 0.15 / width, 0.96, 0.4
    )  # a layout engine is slow
    for axes, names in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        for name in names:
            shown = np.where(np.abs(columns[name]) < 1e100, columns[name], np.nan)
            axes.plot(cost, shown, marker=marker, label=ERRORS.get(name))
        if names == errors:
            rates = folder.errors_are_rates()
            axes.set(ylabel="error" if rates else "root mean squared error", ylim=(0, None))
            if rates:
                as_percent(axes, logarithmic=False)
            axes.legend(frameon=False)
        else:
            title = names[0].replace("train_", "training ").replace("val_", "validation ")
            axes.set_ylabel(title.replace("_", " "))
            if names != ["epoch"] and np.nanmax(columns[names[0]]) > 0:
                axes.set_yscale("log")
        axes.set_xlabel("gradient evaluations")
        in_thousands(axes)
        axes.grid(alpha=0.3)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    write_atomically(folder.curves, image.getvalue())
