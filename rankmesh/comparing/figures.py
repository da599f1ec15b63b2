"""The distance from the optimum against each cost, at the size that a two-column paper prints it."""

from collections.abc import Mapping, Sequence
from math import inf
from typing import Any

import numpy as np
from matplotlib import rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rankmesh.comparing.findings import Findings, Standing
from rankmesh.comparing.spread import Band, band_of
from rankmesh.report import style

COLUMN = 3.5
"""Inches across one column of IEEE's journals."""
PAGE = 7.16
"""Inches across both columns."""
HEIGHT = 2.4
"""Inches, without the legend."""
_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<", ">", "*", "h")
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (2.2, 1.2)))
"""With the markers and the colours, counts that share no factor, so that a look is long in coming round again."""
_MARKS_ON_A_LINE = 5
_MOST_DECADES = 5
"""With more on an axis, the ticks between them run together."""
_BELOW_TOLERANCE = 30
"""The axis ends this factor below the tolerance. Going further says nothing, and would flatten what does."""
_ROOM = 1.1
_COSTS = {
    "rounds": "rounds",
    "bytes_delivered": "bytes delivered",
    "busiest_link": "bytes on the busiest link",
    "exchanges": "exchanges",
    "local_steps": "local steps",
}
_MEASURES = {
    "worst_distance": "distance of the worst agent",
    "average_distance": "distance of the average",
    "consensus_error": "consensus error",
}
_TOLERANCE: dict[str, Any] = {"color": style.MUTED, "linewidth": 0.7, "linestyle": (0, (6, 3))}
_PRINT: dict[Any, Any] = {
    **dict.fromkeys(("font.size", "axes.labelsize"), 8),
    **dict.fromkeys(("legend.fontsize", "xtick.labelsize", "ytick.labelsize"), 7.5),
    **dict.fromkeys(("text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color"), "black"),
    **dict.fromkeys(("xtick.labelcolor", "ytick.labelcolor"), "black"),
    **dict.fromkeys(("axes.linewidth", "grid.linewidth", "xtick.major.width", "ytick.major.width"), 0.6),
}


def distance_figure(
    findings: Findings, standings: Sequence[Standing], costs: Sequence[str], measure: str, x_axis: str
) -> Figure | None:
    """One panel for each of the `costs`, or None if there is nothing to draw. Call it inside `style.styled`."""
    bands = [{cost: band for cost in costs if (band := band_of(one.trials, cost, measure))} for one in standings]
    if not any(bands):
        return None
    tolerance = None if measure == "consensus_error" else findings.tolerance
    floor = 0.0 if tolerance is None else tolerance / _BELOW_TOLERANCE
    with rc_context(_PRINT):
        figure = Figure(figsize=(COLUMN if len(costs) == 1 else PAGE, HEIGHT))
        panels = figure.subplots(1, len(costs), sharey=True, squeeze=False)[0]
        for axes, cost in zip(panels, costs, strict=True):
            axes.set(xscale=x_axis, yscale="log", xlabel=_COSTS.get(cost, f"{findings.clock} (s)"))
            drawn = {index: own[cost] for index, own in enumerate(bands) if cost in own}
            reach = _reach(drawn, standings) if x_axis == "linear" else inf
            for index, band in drawn.items():
                _draw(axes, band, _look(index), index / len(standings), floor, reach)
            if x_axis == "linear":
                axes.set_xlim(0, reach)
        for axes in panels if tolerance else ():
            axes.axhline(tolerance, zorder=1.5, **_TOLERANCE)
        panels[0].set_ylabel(_MEASURES[f"{findings.judge}_distance" if measure == "distance" else measure])
        _set_height(panels[0], standings, measure, floor)
        for axes in panels:
            _set_ticks(axes)
        _add_legend(figure, standings, bands, with_tolerance=bool(tolerance))
    return figure


def _reach(bands: Mapping[int, Band], standings: Sequence[Standing]) -> float:
    """Of a linear axis. A method that stalls leaves by the right, rather than squeeze those that arrive."""
    ends = {index: max(band.end.median, float(band.cost[0])) for index, band in bands.items()}
    arriving = [
        end
        for index, end in ends.items()
        if standings[index].cost("rounds").median < inf and len(bands[index].cost) > 1
    ]
    points = [end for index, end in ends.items() if len(bands[index].cost) == 1]
    return _ROOM * max([*arriving, *points] if arriving else ends.values(), default=1.0)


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


def _draw(axes: Axes, band: Band, look: dict[str, Any], phase: float, floor: float, reach: float) -> None:
    """The line ends with the median run, in a filled marker. `phase` keeps the markers of close lines apart."""
    shown = band.cost <= max(band.end.median, band.cost[0])
    x, colour = band.cost[shown], look["color"]
    y, least, most = (np.maximum(values[shown], floor) for values in (band.median, band.least, band.most))
    if len(band.cost) == 1:
        axes.plot([band.end.least, band.end.most], [y[0], y[0]], color=colour, linewidth=0.8)
        axes.plot([x[0], x[0]], [least[0], most[0]], color=colour, linewidth=0.8)
    else:
        axes.fill_between(x, least, most, color=colour, alpha=0.18, linewidth=0)
        shares = (np.arange(_MARKS_ON_A_LINE) + phase) / (_MARKS_ON_A_LINE + 0.3)
        places = x[0] * (x[-1] / x[0]) ** shares if reach == inf else shares * min(x[-1], reach)
        marks = np.unique(np.searchsorted(x, places).clip(max=len(x) - 1)).tolist()
        axes.plot(x, y, markevery=marks, markerfacecolor="white", **look)
    last: dict[str, Any] = look | {"markersize": 4.4, "clip_on": not (y[-1] == floor and x[-1] <= reach)}
    axes.plot(x[-1], y[-1], zorder=3, **last)


def _set_height(axes: Axes, standings: Sequence[Standing], measure: str, floor: float) -> None:
    """A run that diverges leaves by the top, rather than flatten all the others."""
    trials = [trial for one in standings for trial in one.ended if trial.points]
    low, high = axes.get_ylim()
    if any(trial.status == "diverged" for trial in trials):
        values = np.concatenate([trial.curve[measure][: 1 if trial.status == "diverged" else None] for trial in trials])
        values = np.append(values, floor * _BELOW_TOLERANCE)
        low, high = values.min(where=values > 0, initial=high) / 3, 10 * values.max(where=values > 0, initial=low)
    axes.set_ylim(max(low, floor), high)


def _set_ticks(axes: Axes) -> None:
    """Only powers of ten are labelled, so a log axis is widened until it holds two."""
    for axis, limit in ((axes.xaxis, axes.set_xlim), (axes.yaxis, axes.set_ylim)):
        if axis.get_scale() == "linear":
            axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(ticker.EngFormatter(sep="") if axis.get_view_interval()[1] > 1e4 else "{x:g}")
            continue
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


def _add_legend(
    figure: Figure, standings: Sequence[Standing], bands: Sequence[Mapping[str, Band]], with_tolerance: bool
) -> None:
    """Under the panels, where it hides no line. The figure grows to make room."""
    handles, labels = [], []
    for index, (one, own) in enumerate(zip(standings, bands, strict=True)):
        if own:
            is_point = all(len(band.cost) == 1 for band in own.values())
            look: dict[str, Any] = _look(index) | ({"linestyle": ""} if is_point else {"markerfacecolor": "white"})
            handles.append(Line2D([], [], **look))
            # Matplotlib would leave out an entry that starts with an underscore.
            labels.append(" " * one.contender.name.startswith("_") + style.label(one.contender.name, 48))
    if with_tolerance:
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
