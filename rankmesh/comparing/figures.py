"""The distance from the optimum against each cost, at the size that a two-column paper prints it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rankmesh.comparing.findings import Findings, Standing
from rankmesh.comparing.spread import Band
from rankmesh.report import style

COLUMN, PAGE, HEIGHT = 3.5, 7.16, 2.4
"""Inches: one column and both, in IEEE's journals, and the height without the legend."""
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<", ">", "*", "h")
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (2.2, 1.2)))
"""With the markers and the colours, counts that share no factor, so that a look is long in coming round again."""
_MARKS_ON_A_LINE = 5
_MOST_DECADES = 5
"""With more on an axis, the ticks between them run together."""
_TOLERANCE: dict[str, Any] = {"color": style.MUTED, "linewidth": 0.7, "linestyle": (0, (6, 3))}
_PRINT: dict[Any, Any] = {
    **dict.fromkeys(("font.size", "axes.labelsize"), 8),
    **dict.fromkeys(("legend.fontsize", "xtick.labelsize", "ytick.labelsize"), 7.5),
    **dict.fromkeys(("text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color"), "black"),
    **dict.fromkeys(("xtick.labelcolor", "ytick.labelcolor"), "black"),
    **dict.fromkeys(("axes.linewidth", "grid.linewidth", "xtick.major.width", "ytick.major.width"), 0.6),
}


def distance_figure(findings: Findings, standings: Sequence[Standing], costs: Sequence[str]) -> Figure:
    """One panel for each of the `costs`. Call it inside `style.styled`."""
    labels = {"rounds": "rounds", "bytes_delivered": "bytes delivered", "time": f"{findings.clock} (s)"}
    with rc_context(_PRINT):
        figure = Figure(figsize=(COLUMN if len(costs) == 1 else PAGE, HEIGHT))
        panels = figure.subplots(1, len(costs), sharey=True, squeeze=False)[0]
        for axes, cost in zip(panels, costs, strict=True):
            axes.set(xscale="log", yscale="log", xlabel=labels[cost])
            for index, one in enumerate(standings):
                if cost in one.bands:
                    _draw(axes, one.bands[cost], _look(index), index / len(standings))
        for axes in panels:
            axes.axhline(findings.tolerance, zorder=1.5, **_TOLERANCE)
        panels[0].set_ylabel("relative distance from optimum")
        _cut_off_divergence(panels[0], standings, findings.tolerance)
        for axes in panels:
            _set_ticks(axes)
        _add_legend(figure, standings)
    return figure


def _look(index: int) -> dict[str, Any]:
    """Dashes and markers tell the lines apart where colour is lost."""
    return {
        "color": style.COLOURS[index % len(style.COLOURS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linewidth": 1.2,
        "markersize": 3.6,
        "markeredgewidth": 0.8,
    }


def _draw(axes: Axes, band: Band, look: dict[str, Any], phase: float) -> None:
    """The line ends with the median run, in a filled marker. `phase` keeps the markers of close lines apart."""
    shown = band.cost <= max(band.end.median, band.cost[0])
    x, y, colour = band.cost[shown], band.median[shown], look["color"]
    if len(band.cost) == 1:
        axes.plot([band.end.least, band.end.most], [y[0], y[0]], color=colour, linewidth=0.8)
        axes.plot([x[0], x[0]], [band.least[0], band.most[0]], color=colour, linewidth=0.8)
    else:
        axes.fill_between(x, band.least[shown], band.most[shown], color=colour, alpha=0.18, linewidth=0)
        places = x[0] * (x[-1] / x[0]) ** ((np.arange(_MARKS_ON_A_LINE) + phase) / (_MARKS_ON_A_LINE + 0.3))
        marks = np.unique(np.searchsorted(x, places).clip(max=len(x) - 1)).tolist()
        axes.plot(x, y, markevery=marks, markerfacecolor="white", **look)
    last: dict[str, Any] = look | {"markersize": 4.4}
    axes.plot(x[-1], y[-1], zorder=3, **last)


def _cut_off_divergence(axes: Axes, standings: Sequence[Standing], level: float) -> None:
    """A run that diverges leaves by the top, rather than flatten all the others."""
    trials = [trial for one in standings for trial in one.ended if trial.points]
    distances = [trial.curve["distance"][: 1 if trial.status == "diverged" else None] for trial in trials]
    if any(trial.status == "diverged" for trial in trials):
        low, high = min(level, *(each.min() for each in distances)), max(level, *(each.max() for each in distances))
        axes.set_ylim(low / 3, high * 10)


def _set_ticks(axes: Axes) -> None:
    """Only powers of ten are labelled, so each axis is widened until it holds two."""
    for axis, limit in ((axes.xaxis, axes.set_xlim), (axes.yaxis, axes.set_ylim)):
        low, high = np.log10(axis.get_view_interval())
        if np.floor(high) - np.ceil(low) < 1:
            limit(10 ** np.floor(low), 10 ** np.ceil(high))
        axis.set_major_locator(ticker.LogLocator(numticks=8))
        axis.set_minor_locator(
            ticker.LogLocator(subs=range(2, 10), numticks=12) if high - low < _MOST_DECADES else ticker.NullLocator()
        )
        axis.set_minor_formatter(ticker.NullFormatter())
        axis.set_major_formatter(
            ticker.FuncFormatter(lambda value, _: rf"$\mathregular{{10^{{{np.log10(value):.0f}}}}}$")
        )
    # Ticks are made at drawing, when `_PRINT` no longer holds.
    axes.tick_params(labelsize=_PRINT["xtick.labelsize"], colors="black", width=0.6, length=2.5, grid_linewidth=0.6)
    axes.tick_params(which="minor", color="black", width=0.4, length=1.4)


def _add_legend(figure: Figure, standings: Sequence[Standing]) -> None:
    """Under the panels, where it hides no line. The figure grows to make room."""
    handles, labels = [], []
    for index, one in enumerate(standings):
        if one.bands:
            is_point = all(len(band.cost) == 1 for band in one.bands.values())
            look: dict[str, Any] = _look(index) | ({"linestyle": ""} if is_point else {"markerfacecolor": "white"})
            handles.append(Line2D([], [], **look))
            # Matplotlib would leave out an entry that starts with an underscore.
            labels.append(" " * one.contender.name.startswith("_") + style.label(one.contender.name, 48))
    handles.append(Line2D([], [], **_TOLERANCE))
    labels.append("tolerance")
    rows = next((n for n in range(1, len(labels)) if _legend_width(labels, n) < figure.get_figwidth()), len(labels))
    figure.set_figheight(HEIGHT + 0.15 * rows + 0.1)
    spacing = {"columnspacing": 1.2, "handlelength": 2.8, "handletextpad": 0.5, "labelspacing": 0.35}
    figure.legend(handles, labels, loc="outside lower center", ncols=-(-len(labels) // rows), **spacing)


def _legend_width(labels: Sequence[str], rows: int) -> float:
    """In inches, roughly: each column's handle and longest label."""
    columns = np.array_split([len(label) for label in labels], -(-len(labels) // rows))
    return float(sum(0.48 + 0.06 * column.max() for column in columns))
