"""How the objective came down, against rounds, time and bytes."""

from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rankmesh.report import style
from rankmesh.report.faults import shade_faults
from rankmesh.report.page import Page
from rankmesh.report.series import Series, add_legend, mark_level
from rankmesh.text import byte_size, counted
from scenarios.dataset import Array


def add_convergence(page: Page, series: Sequence[Series]) -> None:
    page.heading("Convergence")
    drawn = [one for one in series if (one.history.column("objective") > 0).any()]
    if not drawn:
        page.paragraph("The trace holds no positive objective to draw.")
        return
    many = len(series) > 1
    page.paragraph(_explanation(drawn) if many else drawn[0].reference.explanation)
    measured = [one for one in drawn if one.reference.value is not None]
    title = f"Distance from the {'optimum' if any(one.reference.central for one in measured) else 'lower bound'}"
    transports = {one.run.summary["transport"] for one in drawn}
    clock = "simulated time" if transports == {"virtual"} else "time"
    mixed = " Runs on the virtual transport count simulated seconds, the others real ones." * (len(transports) > 1)
    page.figure(
        _objective(drawn, "round", "round", many),
        "objective",
        "The objective of the agents' parts put together. A dotted line leads from the last sample to the final "
        "estimate, which is the dot.",
    )
    views = (
        (
            "round",
            "rounds",
            "round",
            "|objective - reference| / reference, down to the reference's own accuracy. A round is a step of the "
            "fastest agent, or a sweep of the tree method.",
        ),
        (
            "time",
            "time",
            f"{clock} (s)",
            "In a long straight stretch, the agents were waiting or proving a bound." + mixed,
        ),
        ("bytes_delivered", "bytes", "bytes delivered", "All traffic between agents, counted once per receiver."),
    )
    for key, name, axis, caption in views:
        if measured:
            figure = _distance(measured, key, f"{title}, by {name}", axis, many)
        elif key == "round":
            continue
        else:
            figure = _objective(drawn, key, axis, many)
        page.figure(figure, f"convergence-{name}", caption)


def _explanation(series: Sequence[Series]) -> str:
    if len({one.reference.explanation for one in series}) == 1:
        return series[0].reference.explanation
    central = sum(one.reference.central for one in series)
    neither = sum(one.reference.value is None for one in series)
    kinds = (
        (central, "the central optimum, found by an independent solver"),
        (len(series) - central - neither, "the lower bound that the agents proved"),
        (neither, "none, which leaves them out of the charts of distance"),
    )
    told = "; ".join(f"for {counted(count, 'run')}, {kind}" for count, kind in kinds if count)
    return f"Each run is measured against a reference for its own problem: {told}."


def draw_run(axes: Axes, one: Series, x: Array, y: Array) -> None:
    """The samples as a line, and the end, which is the last of each array, as a dot."""
    kept = np.flatnonzero(np.isfinite(x[:-1]) & (y[:-1] > 0))
    few = len(kept) < 12 and "alpha" not in one.look
    axes.plot(x[kept], y[kept], marker="o" if few or len(kept) == 1 else "", markersize=3, **one.look)
    if np.isfinite(x[-1]) and y[-1] > 0:
        last = [*kept[-1:], -1]
        axes.plot(x[last], y[last], ":", color=one.look["color"], alpha=one.look.get("alpha"), linewidth=1.1)
        axes.plot(x[-1], y[-1], "o", color=one.look["color"], markeredgecolor="white", markersize=7, zorder=3)


def finish_chart(figure: Figure, axes: Axes, series: Sequence[Series], key: str, legend: bool) -> Figure:
    """The horizontal axis is logarithmic where a linear one would squeeze some runs against its edge."""
    ends = [end for one in series if (end := np.nanmax(one.history.column(key), initial=0)) > 0]
    if ends and max(ends) > 15 * min(ends):
        style.log_scale(axes, "x")
    else:
        axes.set_xlim(left=0)
        axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=key != "time", steps=[1, 2, 5, 10]))
    if key == "bytes_delivered":
        axes.xaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: byte_size(value)))
    if legend:
        add_legend(figure, series)
        return figure
    if key == "time":
        shade_faults(axes, series[0].run)
    return style.with_fixed_margins(figure)


def _objective(series: Sequence[Series], key: str, axis: str, legend: bool) -> Figure:
    figure, axes = style.panel("Objective", axis, "objective")
    style.log_scale(axes)
    for one in series:
        draw_run(axes, one, one.history.column(key), one.history.column("objective"))
    levels = [one.reference.value or 0.0 for one in series]
    if min(levels) > 0 and max(levels) < 1.001 * min(levels):
        mark_level(axes, levels[0], series[0].reference.name)
    axes.margins(y=0.1)
    return finish_chart(figure, axes, series, key, legend)


def _distance(series: Sequence[Series], key: str, title: str, axis: str, legend: bool) -> Figure:
    figure, axes = style.panel(title, axis, "relative distance")
    style.log_scale(axes)
    for one in series:
        assert one.reference.value is not None
        distance = np.abs(one.history.column("objective") / one.reference.value - 1)
        draw_run(axes, one, one.history.column(key), np.clip(distance, one.reference.accuracy, 1e250))
    tolerances = {one.run.summary["tolerance"] for one in series}
    if len(tolerances) == 1 and (tolerance := tolerances.pop()):
        mark_level(axes, tolerance, "tolerance")
    axes.margins(y=0.1)
    return finish_chart(figure, axes, series, key, legend)
