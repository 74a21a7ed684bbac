"""One look for every study's figures."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import rcsetup, ticker, transforms
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .estimates import Estimate

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
"""Okabe and Ito's, which colour-blind readers can tell apart."""
MARKERS = "o", "s", "^", "D", "v", "P", "X"
"""One for each colour, for print without colour."""
LINES = "-", "--", ":", "-."

STYLE: dict[Any, Any] = {
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.prop_cycle": rcsetup.cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "figure.titlesize": 11,
    "font.size": 9,
    "grid.color": "#ebebeb",
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "lines.markersize": 4,
    "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
    "savefig.dpi": 150,
    "text.parse_math": False,  # A corpus may have a dollar in its name.
}

_LETTERS_AN_INCH = 11
_LABELS = {
    "agglomerative": "agglomeration",
    "algorithm2": "the paper's k-means",
    "letter": "the letter's MLDC",
    "bhattacharyya": "modified k-means",
    "euclidean": "Euclidean k-means",
    "mldc": "MLDC",
    "unweighted": "unweighted k-means",
}


def label(clustering: str) -> str:
    """What a reader calls a value of --clustering."""
    return _LABELS.get(clustering, str(clustering))


def headline(figure: Figure, text: str) -> None:
    """A title over the whole figure. Matplotlib's own wrapping would read `$` as mathematics."""
    figure.suptitle(textwrap.fill(text, int(_LETTERS_AN_INCH * figure.get_figwidth())))


def curve(
    axes: Axes,
    x: Sequence[float],
    estimates: Sequence[Estimate],
    label: str | None,
    band: bool = True,
    **style: Any,
) -> None:
    """A line through `estimates`, with error bars for their 95% intervals unless `band` is off.

    Lines at the same `x` stand a little aside from one another, so that no bar hides another.
    """
    value, low, high = np.array([(e.value, e.low, e.high) for e in estimates]).T
    (line,) = axes.plot(x, value, label=label, **{"marker": "o", **style})
    if "marker" not in style and line.get_color() in COLOURS:
        line.set_marker(MARKERS[COLOURS.index(line.get_color())])
    if band:
        mark = f"bars-{hash(tuple(np.round(x, 6).tolist()))}"
        place = sum(each.get_gid() == mark for each in axes.collections)
        points = 1.5 * ((place + 1) // 2) * (-1) ** place
        bars = axes.vlines(x, low, high, color=line.get_color(), linewidth=0.9, gid=mark)
        shift = transforms.ScaledTranslation(points / 72, 0, axes.figure.dpi_scale_trans)
        for artist in line, bars:
            artist.set_transform(axes.transData + shift)


def level(axes: Axes, estimate: Estimate, label: str, **style: Any) -> None:
    """A horizontal line, for a system that others are compared with."""
    look: dict[str, Any] = {"color": "#555555", "linestyle": "--", "linewidth": 1, **style}
    axes.axhline(estimate.value, label=label, **look)


def log_axis(axes: Axes, ticks: Iterable[float] | None = None, which: str = "x") -> None:
    """Makes an axis logarithmic, with plain numbers at `ticks` or at round values."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    round_values = ticker.LogLocator(subs=(1, 2, 5) if which == "x" else (1, 1.5, 2, 3, 5, 7))
    axis.set_major_locator(round_values if ticks is None else ticker.FixedLocator(list(ticks)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
