"""One look for every figure, and one colour and marker for each optimizer."""

import threading
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, LogLocator, PercentFormatter

# Okabe and Ito's palette, then Paul Tol's. Both are made for colour-blind readers.
COLOURS = {
    "snvrg": "#D55E00",
    "scsg": "#E69F00",
    "sgd": "#56B4E9",
    "momentum": "#0072B2",
    "adam": "#009E73",
    "svrg": "#CC79A7",
    "gd": "#000000",
    "snvrg_adam": "#882255",
    "snvrg_momentum": "#6699CC",
    "snvrg_pl": "#CC6677",
    "snvrg_neon": "#AA4499",
    "scsg_neon": "#999933",
    "nsgd": "#44AA99",
    "sarah": "#117733",
    "page": "#DDCC77",
    "storm": "#777777",
    "snvrg_adam_late": "#332288",
    "snvrg_k3": "#661100",
    "lbfgs": "#004488",
    "auto": "#AA3377",
    "saga": "#997700",
    "adamw": "#225555",
    "muon": "#EE99AA",
    "mars": "#994455",
}
_OTHERS = ("#E7298A", "#66A61E", "#7570B3", "#A6761D", "#00CED1", "#E31A1C", "#1F3A93", "#8C510A")
"""For users' optimizers: none is the colour of one of ours."""
_MARKERS = "osv^DPX<>"
DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (1, 3)))

RC: Any = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "lines.markersize": 4,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}
_DRAWING = threading.RLock()


@contextmanager
def styled() -> Iterator[None]:
    """Matplotlib's settings are the whole process's, so threads take turns."""
    with _DRAWING, matplotlib.rc_context(RC), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables still have the name
        yield


def look(optimizer: str, among: Sequence[str] = ()) -> dict[str, Any]:
    """The same in every report, unless two of a user's optimizers `among` those would match."""
    if optimizer in COLOURS:
        number = list(COLOURS).index(optimizer)
        return {"color": COLOURS[optimizer], "marker": _MARKERS[number % len(_MARKERS)]}
    taken: dict[str, int] = {}
    for name in sorted({optimizer, *among} - COLOURS.keys()):
        number, used = zlib.crc32(name.encode()), {n % len(_OTHERS) for n in taken.values()}
        while number % len(_OTHERS) in used and len(used) < len(_OTHERS):
            number += 1
        taken[name] = number
    number = taken[optimizer]
    return {"color": _OTHERS[number % len(_OTHERS)], "marker": _MARKERS[number % len(_MARKERS)]}


def literal(text: str) -> str:
    """Text that Matplotlib will not take for a formula."""
    return text.replace("$", r"\$")


def in_thousands(axes: Axes) -> None:
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.locator_params(axis="x", nbins=5)


def as_percent(axes: Axes, logarithmic: bool) -> None:
    if logarithmic:
        on_a_log_scale(axes, lambda value: f"{100 * value:g}%")
    else:
        axes.yaxis.set_major_formatter(PercentFormatter(1))


def on_a_log_scale(axes: Axes, label: Callable[[float], str] = "{:g}".format) -> None:
    """With plain labels, and as many as its range allows."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    if high < 200 * low:
        steps = (1, 2, 5) if high > 8 * low else (1, 1.2, 1.5, 2, 3, 4, 5, 6, 8)
        axes.yaxis.set_major_locator(LogLocator(subs=steps))
    axes.yaxis.set_major_formatter(lambda value, _: label(value))
    axes.minorticks_off()
