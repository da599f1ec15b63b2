"""Drawing a matrix of any size, with its labels."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from rankmesh.report import style
from scenarios.dataset import Array

Indices = NDArray[np.int64]

MOST_CELLS = 300
"""Along each side of a map. More would be finer than a screen shows."""


def _label(axis: Axis, labels: Sequence[str], most: int, room: int) -> None:
    steps = MaxNLocator(most, integer=True, steps=[1, 2, 5, 10]).tick_values(0, max(len(labels) - 1, 1))
    places = sorted({int(place) for place in steps if 0 <= place < len(labels)})
    axis.set_ticks(places, [style.label(labels[place], room) for place in places])


def label_columns(axes: Axes, columns: Sequence[str]) -> None:
    """As many labels as fit side by side."""
    width = min(max(len(name) for name in columns[:: max(len(columns) // 50, 1)]), 19)
    inches = axes.figure.bbox.width / axes.figure.dpi - 1.8
    _label(axes.xaxis, columns, max(2, min(8, int(13 * inches / (width + 3)))), 19)


def label_axes(axes: Axes, rows: Sequence[str], columns: Sequence[str]) -> None:
    """Entry (i, j) is at x = j, y = i, with the first row on top."""
    label_columns(axes, columns)
    _label(axes.yaxis, rows, 12, 16)
    axes.set(xlim=(-0.5, len(columns) - 0.5), ylim=(len(rows) - 0.5, -0.5))
    axes.grid(False)
    axes.spines[:].set_visible(True)


def spaced(count: int) -> Indices:
    """At most MOST_CELLS evenly spaced indices."""
    return np.linspace(0, count - 1, min(count, MOST_CELLS)).round().astype(int)


def heat_map(
    title: str, cells: Array, rows: Sequence[str], columns: Sequence[str], limits: tuple[float, float]
) -> Figure:
    """`cells` may be a sample of the whole, spaced evenly. NaN is grey."""
    figure, axes = style.panel(title)
    low, high = limits
    signed = low < 0 < high
    colours: Colormap = (style.DIVERGING if signed else style.SEQUENTIAL).with_extremes(bad="#c9ced6")
    if signed:
        low, high = -max(-low, high), max(-low, high)
    extent = (-0.5, len(columns) - 0.5, len(rows) - 0.5, -0.5)
    image = axes.imshow(cells, colours, aspect="auto", interpolation="nearest", vmin=low, vmax=high, extent=extent)
    style.colour_bar(axes, image)
    label_axes(axes, rows, columns)
    return style.with_fixed_margins(figure)


def usual_range(cells: Array) -> tuple[float, float]:
    """Without the extremes, which would wash out all the rest."""
    known = cells[np.isfinite(cells)]
    low, high = np.percentile(known, [1, 99]) if known.size else (0.0, 1.0)
    return float(low), float(high)


def against_truth(title: str, x: str, y: str, true: Array, estimated: Array) -> Figure:
    """A scatter beside the line of equality. Logarithmic if positive values span decades, as latencies do."""
    figure, axes = style.panel(title, x, y)
    crowd = len(true) > 400
    axes.scatter(true, estimated, s=5 if crowd else 18, alpha=0.35 if crowd else 0.8, linewidths=0, rasterized=crowd)
    low, high = min(true.min(), estimated.min()), max(true.max(), estimated.max())
    if low > 0 and high > 30 * np.median(true):
        style.log_scale(axes, "x")
        style.log_scale(axes, "y")
    axes.plot([low, high], [low, high], color=style.MUTED, linewidth=1, linestyle=(0, (4, 3)))
    return figure
