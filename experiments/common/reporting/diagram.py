"""The tutorial's picture of streams, prototypes and links."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse, Rectangle

from sdcjax.files import atomic

from .figures import COLOURS, STYLE

_LINKS = np.array([[0, 1, 2], [0, 2, 0], [1, 0, 2], [2, 1, 1], [1, 2, 0], [2, 0, 1]])
"""Six Gaussians in three streams."""
_MEANS = np.array([[-0.45, 0.2], [0.45, 0.4], [0.1, -0.5]])
_DEVIATIONS = np.array([[0.2, 0.36], [0.3, 0.2], [0.42, 0.17]])


def draw(stem: Path) -> None:
    """Writes `stem`.png and `stem`.pdf."""
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(7.6, 2.9), layout="constrained")
        panels = figure.subplots(1, 3, width_ratios=[1.15, 1, 0.8])
        titles = (
            "Streams\nEach Gaussian is cut alike",
            "Prototypes\nStream 1's pieces, in three clusters",
            "Links\nAll that a Gaussian keeps",
        )
        for axes, title, fill in zip(panels, titles, (_streams, _prototypes, _links), strict=True):
            fill(axes)
            axes.set_title(title)
            axes.set_axis_off()
        for suffix, metadata in (".png", {}), (".pdf", {"CreationDate": None}):
            with atomic(stem.with_suffix(suffix)) as partial:
                figure.savefig(partial, metadata=metadata)


def _table(axes: Axes, left: float) -> None:
    for stream in range(3):
        axes.text(stream + 0.45, -0.35, f"stream {stream + 1}", ha="center", size=8)
    axes.set(xlim=(left, 3), ylim=(6.6, -0.8))


def _streams(axes: Axes) -> None:
    _table(axes, -1.2)
    for row, stream, feature in np.ndindex(*_LINKS.shape, 2):
        colour = "#dddddd" if stream else COLOURS[_LINKS[row, 0]]
        corner = stream + 0.45 * feature, row
        axes.add_patch(Rectangle(corner, 0.45, 0.8, fc=colour, ec="white", alpha=0.6))
        axes.text(corner[0] + 0.22, row + 0.45, "μ σ", ha="center", va="center", size=7)
    for row in range(len(_LINKS)):
        axes.text(-0.1, row + 0.45, f"Gaussian {row + 1}", ha="right", va="center", size=8)
    axes.text(1.45, 6.4, "six features", ha="center", size=8)


def _prototypes(axes: Axes) -> None:
    for row, link in enumerate(_LINKS[:, 0]):
        side = 1 if link in _LINKS[:row, 0] else -1
        centre, size = _MEANS[link] + 0.06 * side, _DEVIATIONS[link] * (1.6 + 0.15 * side)
        axes.add_patch(Ellipse(tuple(centre), *size, fc=COLOURS[link], alpha=0.25))
    for link, (mean, deviation) in enumerate(zip(_MEANS, _DEVIATIONS, strict=True)):
        axes.add_patch(Ellipse(tuple(mean), *2 * deviation, fill=False, ec=COLOURS[link], lw=2))
        axes.text(mean[0], mean[1], str(link), ha="center", va="center", weight="bold")
    axes.plot([-0.85, -0.85, 0.9], [0.8, -0.85, -0.85], color="black", linewidth=0.8)
    axes.text(0, -1.02, "feature 1", ha="center", size=8)
    axes.text(-0.95, 0, "feature 2", ha="center", va="center", rotation=90, size=8)
    axes.set(xlim=(-1.05, 1), ylim=(-1.07, 0.9))


def _links(axes: Axes) -> None:
    _table(axes, -0.1)
    for (row, stream), link in np.ndenumerate(_LINKS):
        colour = "#dddddd" if stream else COLOURS[link]
        axes.add_patch(Rectangle((stream + 0.2, row), 0.5, 0.8, fc=colour, alpha=0.6))
        axes.text(stream + 0.45, row + 0.45, str(link), ha="center", va="center")
    axes.text(1.45, 6.4, "a byte each", ha="center", size=8)
