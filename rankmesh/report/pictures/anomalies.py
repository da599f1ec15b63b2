"""The entries of A: the largest, a map for a run without incidents, and the ROC where the truth is known."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import sparse

from agents.model.linear import dense
from rankmesh.report import style
from rankmesh.report.page import Page
from rankmesh.report.pictures.tables import (
    Indices,
    against_truth,
    heat_map,
    label_axes,
    label_columns,
    spaced,
    usual_range,
)
from rankmesh.report.series import Series, add_legend
from rankmesh.report.words import number, shortened
from rankmesh.results.anomalies import as_solved_parts
from rankmesh.results.run import Run
from rankmesh.scoring import anomaly_scores
from rankmesh.text import counted
from scenarios.dataset import Array
from scenarios.store.outline import Outline

_MOST_MARKS = 4000
_MOST_LISTED = 10
_MOST_SCORED = 25_000_000
_ROC_CAPTION = (
    "The share of the planted anomalies found, against the share of other entries flagged, "
    "as the threshold on the score falls."
)


def scores_of(run: Run) -> Array | None:
    """None without dense inputs, or without a finite estimate."""
    dataset, A = run.dataset, run.A
    if dataset is None or A is None or sparse.issparse(dataset.Y) or A.size > _MOST_SCORED or run.status == "diverged":
        return None
    scores = anomaly_scores(*parts) if (parts := as_solved_parts(run)) else np.full(1, np.nan)
    return scores if np.isfinite(scores).all() else None


def planted(run: Run) -> Array | None:
    truth = run.dataset.truth if run.dataset else None
    return None if truth is None or truth.A is None else np.asarray(dense(truth.A))


def roc(scores: Array, positive: NDArray[np.bool_]) -> tuple[Array, Array]:
    """False-alarm and detection rates at the corners of the curve. Entries with equal scores are flagged together."""
    hits, others = np.sort(scores[positive]), np.sort(scores[~positive])
    levels = np.unique(hits)[::-1]

    def flagged(values: Array) -> Array:
        above, reached = (1 - np.searchsorted(values, levels, side) / len(values) for side in ("right", "left"))
        return np.concatenate([[0.0], np.column_stack([above, reached]).ravel(), [1.0]])

    return flagged(others), flagged(hits)


def add_anomalies(page: Page, run: Run, outline: Outline) -> None:
    A, truth, scores = run.A, planted(run), scores_of(run)
    assert A is not None
    noun = "flow" if outline.problem == "anomalies" else "row"
    found = int(np.count_nonzero(A))
    if run.incident_records is None:
        caption = f"A has {counted(found, 'non-zero')}. Area and colour show an entry's size."
        caption += f" The largest {_MOST_MARKS:,} are drawn." * (found > _MOST_MARKS)
        caption += " Rings mark the planted anomalies, up to as many." * (truth is not None)
        page.figure(_map(A, truth, outline, noun), "anomaly-map", caption)
    if truth is not None and (curve := _curve(scores, truth)) is not None:
        figure, axes = _roc_panel(truth.size)
        axes.plot(*curve)
        area = float(np.trapezoid(curve[1], curve[0]))
        page.figure(style.with_fixed_margins(figure), "roc", f"{_ROC_CAPTION} The area under the curve is {area:.4f}.")
        either = largest(np.maximum(np.abs(A), np.abs(truth)), 5 * _MOST_MARKS)
        figure = against_truth("Estimated against true size", "true", "estimated", truth[either], A[either])
        caption = "Entries that are non-zero in either. The penalty shrinks them towards zero."
        page.figure(style.with_fixed_margins(figure), "amplitudes", caption)
    elif found and run.L is not None and run.Q is not None:
        page.figure(_busiest(A, outline, noun), "largest-anomalies", f"The {noun}s with the largest entries of A.")
        cells = run.L[spaced(len(run.L))] @ run.Q[spaced(len(run.Q))].T
        figure = heat_map("Low-rank part", cells, outline.row_labels, outline.column_labels, usual_range(cells))
        page.figure(figure, "low-rank", "X, the normal pattern that is left without the anomalies.")
    if found:
        ranked = largest(np.abs(A) if scores is None else np.where(A != 0, scores, 0.0), _MOST_LISTED)
        extras = {name: table for name, table in (("Score", scores), ("Planted", truth)) if table is not None}
        rows = [
            (
                shortened(outline.flow_labels[f], 80),
                shortened(outline.column_labels[t], 80),
                *(number(table[f, t]) for table in (A, *extras.values())),
            )
            for f, t in zip(*ranked, strict=True)
        ]
        order = "size" if scores is None else "score, which is an entry's refitted size in units of its noise"
        page.table((noun.capitalize(), "Time", "Size", *extras), rows, f"The leading entries of A by {order}.")


def add_roc_overlay(page: Page, series: Sequence[Series]) -> None:
    curves, entries = [], 1
    for one in series:
        if one.run.summary["problem"] in ("anomalies", "rpca") and (truth := planted(one.run)) is not None:
            curves.append((one, _curve(scores_of(one.run), truth)))
            entries = max(entries, truth.size)
    if drawn := [(one, curve) for one, curve in curves if curve is not None]:
        figure, axes = _roc_panel(entries)
        for one, curve in drawn:
            axes.plot(*curve, **one.look)
        add_legend(figure, [one for one, _ in drawn])
        page.figure(figure, "roc-compared", f"{_ROC_CAPTION} Runs that reach the same optimum coincide.")


def largest(sizes: Array, most: int) -> tuple[Indices, ...]:
    """Where the largest positive entries are, in falling order."""
    flat = sizes.ravel()
    places = np.flatnonzero(flat > 0)
    if len(places) > most:
        places = places[np.argpartition(-flat[places], most)[:most]]
    return np.unravel_index(places[np.argsort(-flat[places], kind="stable")], sizes.shape)


def _curve(scores: Array | None, truth: Array) -> tuple[Array, Array] | None:
    return None if scores is None or not truth.any() or truth.all() else roc(scores, truth != 0)


def _roc_panel(entries: int) -> tuple[Figure, Axes]:
    figure, axes = style.panel("Detection (ROC)", "false-alarm rate", "detection rate")
    # Anomalies are rare, so only small false-alarm rates are of use, and a linear axis would hide them.
    style.log_scale(axes, "x")
    chance = np.geomspace(min(1 / entries, 0.01), 1)
    axes.plot(chance, chance, color=style.FAINT, linewidth=1, linestyle=(0, (4, 3)))
    axes.text(0.3, 0.2, "chance", color=style.MUTED, fontsize=8.5)
    axes.set(xlim=(chance[0], 1), ylim=(-0.02, 1.03))
    return figure, axes


def _map(A: Array, truth: Array | None, outline: Outline, noun: str) -> Figure:
    figure, axes = style.panel("Anomaly map", "time", noun, size=(style.WIDE[0], 3.9))
    flows, times = (places[::-1] for places in largest(np.abs(A), _MOST_MARKS))
    sizes, peak = A[flows, times], float(np.abs(A).max(initial=0)) or 1.0
    area = min(max(14_000 / (1 + int(np.count_nonzero(np.abs(sizes) > peak / 5))), 9), 60)
    marks = axes.scatter(
        times, flows, 2 + area * np.abs(sizes) / peak, sizes, linewidths=0, rasterized=len(sizes) > 500
    )
    marks.set(cmap=style.SIGNED_MARKS, clim=(-peak, peak))
    figure.colorbar(marks, ax=axes, aspect=28, pad=0.015, label="size").ax.spines["outline"].set_visible(False)
    if truth is not None:
        flows, times = largest(np.abs(truth), _MOST_MARKS)
        ring = {"facecolors": "none", "edgecolors": style.INK, "linewidths": 0.6 if area > 20 else 0.3}
        axes.scatter(times, flows, 2.2 * area, rasterized=len(flows) > 500, **ring)  # type: ignore[arg-type]
    label_axes(axes, outline.flow_labels, outline.column_labels)
    F, T = A.shape
    axes.set(xlim=(-0.5 - 0.005 * T, 1.005 * T - 0.5), ylim=(1.02 * F - 0.5, -0.5 - 0.02 * F))
    return figure


def _busiest(A: Array, outline: Outline, noun: str) -> Figure:
    figure, axes = style.panel(f"Most anomalous {noun}s", "time", "size")
    for flow in largest(np.abs(A).max(axis=1), 3)[0]:
        axes.plot(A[flow], linewidth=1.2, label=f" {style.label(outline.flow_labels[flow], 16)}")
    label_columns(axes, outline.column_labels)
    figure.legend(loc="lower center", ncols=3, columnspacing=1, handlelength=1.2)
    return style.with_fixed_margins(figure)
