"""The episodes: a map of their incidents, and for each leading one a series against its usual range."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from agents.model.findings import IDLE_KINDS
from agents.model.linear import dense
from rankmesh.report import style
from rankmesh.report.network import positions_of
from rankmesh.report.page import Page
from rankmesh.report.pictures.tables import label_axes, label_columns
from rankmesh.report.words import listed, sentence, shortened
from rankmesh.results.incidents import episode_records, own_labels
from rankmesh.results.run import Run
from rankmesh.results.wording import episode_count, scope, what_happened
from scenarios.data.links import label_of
from scenarios.dataset import Array
from scenarios.store.folder import Record
from scenarios.store.outline import Outline

_MOST_LISTED, _MOST_DRAWN, _MOST_MAPPED, _MOST_LINKS = 10, 5, 150, 2000


def add_incidents(page: Page, run: Run) -> None:
    incidents, outline = run.incident_records, run.outline
    if incidents is None or outline is None:
        return
    page.heading("Episodes")
    page.paragraph(f"{sentence(episode_count(run))} {sentence(scope(run.summary))}")
    episodes = list(islice(episode_records(run, own_labels(run)), _MOST_LISTED))
    add_episode_table(
        page, episodes, "The leading episodes. All are in episodes.csv, and their parts in incidents.csv."
    )
    places = positions_of(outline.network) if incidents and outline.problem == "anomalies" else None
    for episode in episodes[:_MOST_DRAWN]:
        if (incident := incidents[episode["members"][0]["rank"] - 1])["excerpt"] is not None:
            caption = f"It shows most clearly in {shortened(outline.row_labels[incident['row']], 60)}."
            caption += " Beside it is the flow's path." * (places is not None)
            page.figure(
                _incident(episode["rank"], incident, run, outline, places), f"incident-{episode['rank']}", caption
            )
    add_incident_map(page, run)
    figure, axes = style.panel("How unusual each slot is", "time", "score", size=(style.WIDE[0], 2.4))
    axes.plot(run.arrays["slot_scores"], linewidth=1)
    label_columns(axes, outline.column_labels)
    page.figure(style.with_fixed_margins(figure), "slot-scores", "As in scores.csv. Within the usual range it is 0.")


def add_episode_table(page: Page, episodes: Sequence[Record], caption: str) -> None:
    rows = [
        (
            *(one["rank"], shortened(one["where"], 60), shortened(what_happened(one), 80), shortened(one["start"], 40)),
            *(one["slots"], one["score"], listed(one["members"][0]["alternatives"], 3)),
        )
        for one in episodes[:_MOST_LISTED]
    ]
    if rows:
        page.table(("Rank", "Where", "What", "Start", "Slots", "Score", "Or else"), rows, caption)


def add_incident_map(page: Page, run: Run) -> None:
    if (incidents := run.incident_records) and run.outline is not None:
        caption = "A mark's area shows the score, and a line how long the incident lasted. Blue is down, orange is up."
        caption += " The leading ones have their rank beside them."
        caption += f" The first {_MOST_MAPPED} are drawn." * (len(incidents) > _MOST_MAPPED)
        page.figure(_map(incidents[:_MOST_MAPPED], run.outline), "anomaly-map", caption)


def _noun(outline: Outline) -> str:
    return "flow" if outline.problem == "anomalies" else "series"


def _map(incidents: Sequence[Record], outline: Outline) -> Figure:
    figure, axes = style.panel("Anomaly map", "time", _noun(outline), size=(style.WIDE[0], 3.9))
    flows, starts, peaks, ends, sizes, scores = (
        np.array([one[key] for one in incidents], float) for key in ("flow", "start", "peak", "end", "size", "score")
    )
    colours = np.where(sizes > 0, style.VERMILION, style.BLUE)
    axes.hlines(flows, starts, ends, colours.tolist(), linewidth=1.5, alpha=0.6)
    axes.scatter(peaks, flows, 8 + 90 * np.sqrt(scores / scores.max()), colours, alpha=0.8, linewidths=0)
    for rank, place in enumerate(zip(peaks[:_MOST_DRAWN], flows, strict=False), 1):
        axes.annotate(str(rank), place, (7, 0), textcoords="offset points", va="center", fontsize=8.5)
    label_axes(axes, outline.flow_labels, outline.column_labels)
    F, T = len(outline.flow_labels), len(outline.column_labels)
    axes.set(xlim=(-0.5 - 0.01 * T, 1.01 * T - 0.5), ylim=(1.03 * F - 0.5, -0.5 - 0.03 * F))
    return style.with_fixed_margins(figure)


def _incident(rank: int, incident: Record, run: Run, outline: Outline, places: Array | None) -> Figure:
    if places is None:
        grid = (figure := Figure(figsize=(style.PANEL[0], 2.6))).add_gridspec(1, 1)
    else:
        # There is room for fixed margins here, and fitting them would double the time of drawing.
        figure = Figure(figsize=(style.WIDE[0], 2.6))
        figure.set_layout_engine("none")
        margins: dict[str, Any] = {"left": 0.075, "right": 0.98, "bottom": 0.11, "top": 0.88, "wspace": 0.16}
        grid = figure.add_gridspec(1, 2, width_ratios=(5, 2), **margins)
    axes, apart = figure.add_subplot(grid[0]), np.array(incident["excerpt"], float)
    slots = incident["excerpt_start"] + np.arange(len(apart))
    axes.axvspan(incident["start"] - 0.5, incident["end"] + 0.5, color=style.ORANGE, alpha=0.25, linewidth=0)
    if "readings" in incident:
        readings, low, high = (np.array(incident[key], float) for key in ("readings", "low", "high"))
        axes.fill_between(slots, low, high, color=style.MUTED, alpha=0.25, linewidth=0, label="usual range")
        axes.plot(slots, readings, linewidth=1.3, marker=".", markersize=3 * (len(slots) < 200), label="observed")
    else:  # Answers of format 1 have no range.
        axes.plot(slots, apart, linewidth=1.3, label="deviation")
    axes.legend(loc="best")
    times = outline.column_labels
    axes.xaxis.set_major_locator(MaxNLocator(2 if places is None else 4, integer=True))
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda t, _: style.label(times[int(t)], 19) if 0 <= t < len(times) else "")
    )
    axes.set_title(f"{rank}. {style.label(outline.flow_labels[incident['flow']])}: {incident['kind']}")
    if places is None:
        return style.with_fixed_margins(figure)
    _draw_path(figure.add_subplot(grid[1]), _rows_crossed(incident, run), outline, places)
    return figure


def _rows_crossed(incident: Record, run: Run) -> list[int]:
    if run.dataset is None or run.dataset.R is None or incident["kind"] in IDLE_KINDS:
        return [incident["row"]]
    return np.flatnonzero(dense(run.dataset.R[:, [incident["flow"]]])).tolist()


def _draw_path(axes: Axes, rows: Sequence[int], outline: Outline, places: Array) -> None:
    """A row named after two neighbours is drawn as their link, and any other as the agent that holds it."""
    names, neighbours = outline.network.names, outline.network.neighbours
    links = list(islice(((n, m) for n, near in enumerate(neighbours) for m in near if n < m), _MOST_LINKS))
    axes.add_collection(LineCollection([places[list(link)] for link in links], colors=style.RULE, linewidths=1.2))
    axes.scatter(places[:, 0], places[:, 1], 10, style.FAINT, zorder=2)
    involved = set()
    for row in rows:
        owner, label = int(outline.owners[row]), outline.row_labels[row]
        involved.add(owner)
        for link in (pair for m in neighbours[owner] for pair in ((owner, m), (m, owner))):
            if label == label_of((names[link[0]], names[link[1]])):
                involved.update(link)
                arrow = {"arrowstyle": "-|>", "color": style.VERMILION, "linewidth": 1.8}
                axes.annotate("", tuple(places[link[1]]), tuple(places[link[0]]), arrowprops=arrow)
    x, y = places[sorted(involved)].T
    axes.scatter(x, y, 24, style.VERMILION, zorder=3)
    for n in sorted(involved)[:_MOST_LISTED]:
        text = axes.annotate(style.label(names[n], 12), tuple(places[n]), (0, 6), textcoords="offset points")
        text.set(ha="center", fontsize=8, in_layout=False)
    axes.margins(0.12)
    axes.set_axis_off()
