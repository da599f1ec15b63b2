"""The plots of the reproduction."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from rankmesh.report import style
from rankmesh.reproduce.bench import METHODS, Run
from rankmesh.reproduce.detectors import Mask, detection_rates
from scenarios.dataset import Array, Network

# Each is thinner than the last, since the three often coincide.
_METHOD_LINES: dict[str, dict[str, Any]] = {
    method: {"color": colour, "lw": width}
    for method, colour, width in zip(METHODS, style.COLOURS, (5.0, 3.2, 1.6), strict=False)
}
_MOST_POINTS = 4000
_LEGEND_SHARE = 0.9
"""Of a figure's width. The rest allows for a browser's wider font."""


@style.styled()
def network_figure(network: Network) -> Figure:
    figure, axes = style.panel(f"{len(network.names)} agents in the unit square", size=(4.8, 4.6))
    places = network.positions
    assert places is not None
    edges = [places[[a, b]] for a, others in enumerate(network.neighbours) for b in others if a < b]
    axes.add_collection(LineCollection(edges, colors=style.FAINT, linewidths=1))
    axes.scatter(places[:, 0], places[:, 1], s=170, color=style.BLUE, zorder=2)
    for name, (x, y) in zip(network.names, places, strict=True):
        axes.text(x, y, name, color="white", size=8, ha="center", va="center_baseline")
    axes.set(aspect="equal", xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
    axes.grid(False)
    return figure


def _side_by_side(titles: Mapping[str, str], quantity: str) -> tuple[Figure, dict[str, Any]]:
    figure = Figure(figsize=(style.WIDE[0], 3.7))
    panels = dict(zip(titles, figure.subplots(1, len(titles), sharey=True), strict=True))
    for key, axes in panels.items():
        axes.set(title=titles[key], xlabel="sweep" if key == "tree" else "round")
        style.log_scale(axes)
    figure.axes[0].set_ylabel(quantity)
    return figure, panels


def _curves(axes: Axes, x: Array, curves: Mapping[str, Array]) -> None:
    """Methods in their colours, and baselines dashed."""
    dashes = cycle(style.DASHES[1:])
    for name, y in curves.items():
        look = _METHOD_LINES.get(name) or {"color": style.INK, "lw": 1.1, "ls": next(dashes)}
        axes.plot(x, y, label=name, **look)


def _one_legend(figure: Figure) -> Figure:
    """In as few rows as fit."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    for rows in range(1, len(labels) + 1):
        legend = figure.legend(handles, labels, loc="outside lower center", ncols=-(-len(labels) // rows))
        if rows == len(labels) or legend.get_window_extent().width < _LEGEND_SHARE * figure.bbox.width:
            break
        legend.remove()
    return figure


@style.styled()
def consensus_figure(runs: Mapping[str, Run], agents: list[str]) -> Figure:
    titles = {f"{part} {method}": f"{part}, {method}" for part in "QA" for method in runs}
    figure, panels = _side_by_side(titles, "distance from the mean, relative")
    for key, axes in panels.items():
        part, method = key.split()
        samples = runs[method].samples()
        for agent in agents:
            errors = [sample[f"consensus_{part}"].get(agent) or np.nan for sample in samples]
            axes.plot([sample["round"] for sample in samples], errors, lw=1.3, label=f"agent {agent}")
    return _one_legend(figure)


@style.styled()
def error_figure(runs: Mapping[str, Mapping[str, Run]], central: Mapping[str, float], part: str) -> Figure:
    """`runs` is by setting, then by method."""
    figure, panels = _side_by_side({method: method for method in METHODS}, f"relative error of {part}")
    for method, axes in panels.items():
        for colour, (setting, by_method) in zip(style.COLOURS, runs.items(), strict=False):
            axes.plot(*by_method[method].curve(f"error_{part}"), color=colour, label=setting)
            axes.axhline(central[setting], color=colour, lw=1, ls="--")
        axes.plot([], [], color=style.MUTED, lw=1, ls="--", label="central solution")
    return _one_legend(figure)


@style.styled()
def roc_figure(title: str, ours: Mapping[str, Array], others: Mapping[str, Array], truth: Mask, at: float) -> Figure:
    figure, axes = style.panel(title, "false alarms, P_FA", "detections, P_D", size=(4.8, 4.2))
    rates = np.geomspace(1e-4, 1, 160)
    _curves(axes, rates, {name: detection_rates(scores, truth, rates) for name, scores in {**ours, **others}.items()})
    axes.axvline(at, color=style.FAINT, lw=1)
    style.log_scale(axes, "x")
    axes.set(ylim=(-0.02, 1.02))
    figure.legend(loc="outside lower center", ncols=2)
    return figure


@style.styled()
def amplitude_figure(true: Array, A: Array, refitted: Array, names: tuple[str, ...]) -> Figure:
    """Each is (F, T). The flows with the most true anomalies are drawn."""
    counts = np.count_nonzero(true, axis=1)
    flows = np.argsort(-counts, kind="stable")[: min(4, np.count_nonzero(counts))]
    figure = Figure(figsize=(4.8, 4.2))
    panels = figure.subplots(len(flows), sharex=True, squeeze=False)[:, 0]
    for axes, flow in zip(panels, flows, strict=True):
        times = np.flatnonzero(true[flow])
        axes.plot(refitted[flow] / 1e6, lw=0.6, color=style.FAINT, label="refitted")
        axes.plot(A[flow] / 1e6, lw=0.7, color=style.BLUE, label="A")
        axes.plot(times, true[flow, times] / 1e6, "o", color=style.VERMILION, ms=3.5, mfc="none", mew=0.8, label="true")
        axes.set_ylabel(style.label(names[flow]), size=8)
    panels[0].set_title("Amplitudes, in millions")
    panels[-1].set_xlabel("five-minute slot of the second half")
    return _one_legend(figure)


@style.styled()
def prediction_figure(title: str, true: Array, predicted: Array) -> Figure:
    figure, axes = style.panel(title, "true round-trip time (ms)", "predicted (ms)")
    step, top = 1 + len(true) // _MOST_POINTS, float(np.quantile(true, 0.995))
    axes.plot(true[::step], predicted[::step], ".", ms=2.5, alpha=0.4, mew=0, rasterized=True)
    axes.plot([0, top], [0, top], color=style.INK, lw=0.8)
    axes.set(xlim=(0, top), ylim=(0, top))
    return figure


@style.styled()
def distribution_figure(title: str, quantity: str, errors: Mapping[str, Array], top: float) -> Figure:
    figure, axes = style.panel(title, quantity, "share with at most this error")
    limits = np.linspace(0, top, 200)
    shares = {name: np.searchsorted(np.sort(each), limits, side="right") / len(each) for name, each in errors.items()}
    _curves(axes, limits, shares)
    axes.set(xlim=(0, top), ylim=(0, 1))
    axes.legend(loc="lower right")
    return figure
