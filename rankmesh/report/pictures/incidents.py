"""The episodes: a map of their incidents, and for each leading one a series against its usual range."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator

from agents.model.findings import GROUP_SCOPES, IDLE_KINDS
from agents.model.linear import dense
from rankmesh.report import style
from rankmesh.report.network import positions_of
from rankmesh.report.page import Page
from rankmesh.report.pictures.tables import label_columns
from rankmesh.report.words import listed, sentence, shortened
from rankmesh.results.incidents import episode_records, own_labels
from rankmesh.results.run import Run
from rankmesh.results.wording import episode_count, how_long, scope, what_happened
from scenarios.data.links import label_of
from scenarios.dataset import Array
from scenarios.store.folder import Record
from scenarios.store.outline import Outline

_MOST_LISTED = 10
_MOST_DRAWN = 5
_MOST_MAPPED = 20
_MOST_LINKS = 2000
_MOST_NAMED = 15
"""On a larger map only the routers that are involved have their names."""
_BEFORE_A_PLACE = {"link": "link ", "router": "router ", "source": "from ", "destination": "to "}
_SHOWN_BESIDE = {"flow": "the flow's path", "several": "the first flow's path"}


def add_incidents(page: Page, run: Run) -> None:
    incidents, outline = run.incident_records, run.outline
    if incidents is None or outline is None:
        return
    page.heading("Episodes")
    episodes = list(episode_records(run, own_labels(run)))
    add_episode_table(
        page, episodes, "Sizes are in the input's units. All are in episodes.csv, and their parts in incidents.csv."
    )
    page.paragraph(f"{sentence(episode_count(run))} {sentence(scope(run.summary))}")
    places = positions_of(outline.network) if incidents and outline.problem == "anomalies" else None
    shown = (
        (one, first) for one in distinct(episodes) if (first := incidents[one["members"][0]["rank"] - 1])["excerpt"]
    )
    for episode, incident in islice(shown, _MOST_DRAWN):
        caption = f"It shows most clearly in {shortened(outline.row_labels[incident['row']], 60)}."
        caption += f" The map marks {_SHOWN_BESIDE.get(episode['scope'], 'the links')}." * (places is not None)
        page.figure(_episode(episode, incident, run, outline, places), f"incident-{episode['rank']}", caption)
    add_incident_map(page, run)
    if not run.arrays:  # At the coordinator of a private run.
        return
    figure, axes = style.panel("How unusual each slot is", "time", "score", size=(style.WIDE[0], 2.4))
    axes.plot(run.arrays["slot_scores"], linewidth=1)
    label_columns(axes, outline.column_labels)
    page.figure(style.with_fixed_margins(figure), "slot-scores", "As in scores.csv. Within the usual range it is 0.")


def distinct(episodes: Sequence[Record]) -> list[Record]:
    """The first of each place that is known here."""
    episodes = [one for one in episodes if one["members"]]
    return sorted({_place(one): one for one in reversed(episodes)}.values(), key=lambda one: one["rank"])


def _place(episode: Record) -> str:
    if episode["scope"] == "several":
        return str(episode["first"])
    return f"{_BEFORE_A_PLACE.get(episode['scope'], '')}{episode['where']}"


def add_episode_table(page: Page, episodes: Sequence[Record], caption: str) -> None:
    rows = [
        (
            *(one["rank"], shortened(one["where"], 60), shortened(what_happened(one), 80), shortened(one["start"], 40)),
            *(how_long(one), one["score"], listed(one["members"][0]["alternatives"] if one["members"] else (), 3)),
        )
        for one in episodes[:_MOST_LISTED]
    ]
    if rows:
        page.table(("Rank", "Where", "What", "When", "How long", "Score", "Or else"), rows, caption)


def add_incident_map(page: Page, run: Run) -> None:
    if run.incident_records and run.outline is not None:
        caption = "The episodes of the leading places. A mark's area shows the score, and a line how long it lasted."
        page.figure(_map(run, run.outline), "anomaly-map", f"{caption} Blue is down, orange is up.")


def _map(run: Run, outline: Outline) -> Figure:
    """One line for each place, named after its best rank."""
    episodes = list(episode_records(run, [*own_labels(run)[:2], range(len(outline.column_labels))]))
    leading = distinct(episodes)[:_MOST_MAPPED]
    lines = {_place(one): line for line, one in enumerate(leading)}
    marked = [one | {"line": lines[_place(one)]} for one in episodes if _place(one) in lines]
    y, starts, peaks, ends, sizes, scores = (
        np.array([one[key] for one in marked], float) for key in ("line", "start", "peak", "end", "size", "score")
    )
    figure, axes = style.panel("Anomaly map", "time", size=(style.WIDE[0], 1.2 + 0.2 * len(lines)))
    colours = np.where(sizes > 0, style.VERMILION, style.BLUE)
    axes.hlines(y, starts, ends, colours.tolist(), linewidth=1.5, alpha=0.6)
    axes.scatter(peaks, y, 8 + 90 * np.sqrt(scores / (scores.max() or 1)), colours, alpha=0.8, linewidths=0)
    label_columns(axes, outline.column_labels)
    names, T = [style.label(f"{one['rank']}. {_place(one)}", 28) for one in leading], len(outline.column_labels)
    axes.set(xlim=(-0.5 - 0.01 * T, 1.01 * T - 0.5), ylim=(len(lines) - 0.4, -0.6))
    axes.set_yticks(range(len(names)), names)
    return style.with_fixed_margins(figure)


def _episode(episode: Record, incident: Record, run: Run, outline: Outline, places: Array | None) -> Figure:
    if places is None:
        grid = (figure := Figure(figsize=(style.PANEL[0], 2.6))).add_gridspec(1, 1)
    else:
        # There is room for fixed margins here, and fitting them would double the time of drawing.
        figure = Figure(figsize=(style.WIDE[0], 2.6))
        figure.set_layout_engine("none")
        margins: dict[str, Any] = {"left": 0.085, "right": 0.96, "bottom": 0.11, "top": 0.86, "wspace": 0.16}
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
    axes.yaxis.set_major_formatter(
        EngFormatter(sep="") if np.abs(axes.get_ylim()).max() > 1e4 else FuncFormatter(lambda y, _: f"{y:.4g}")
    )
    axes.xaxis.set_major_locator(MaxNLocator(2 if places is None else 4, integer=True))
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda t, _: style.label(times[int(t)], 19) if 0 <= t < len(times) else "")
    )
    axes.set_title(f"{episode['rank']}. {style.label(_place(episode), 28)}: {episode['kind']}")
    if places is None:
        return style.with_fixed_margins(figure)
    _draw_path(figure.add_subplot(grid[1]), _rows_of(episode, incident, run), episode["where"], outline, places)
    return figure


def _rows_of(episode: Record, incident: Record, run: Run) -> list[int]:
    """The links that are down, or those that the flows cross."""
    members = [(run.incident_records or [])[one["rank"] - 1] for one in episode["members"]]
    if down := [one["row"] for one in members if one["kind"] in IDLE_KINDS]:
        return down
    if run.dataset is None or run.dataset.R is None:
        return [incident["row"]]
    flows, ends = np.array([incident["flow"]]), run.dataset.flow_ends
    if episode["scope"] in GROUP_SCOPES and ends is not None:
        flows = np.flatnonzero(
            ends[:, GROUP_SCOPES.index(episode["scope"])] == run.dataset.routers.index(episode["where"])
        )
    return np.flatnonzero(dense(run.dataset.R[:, flows]).any(axis=1)).tolist()


def _draw_path(axes: Axes, rows: Sequence[int], router: str, outline: Outline, places: Array) -> None:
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
            if f"{label} ".startswith(f"{label_of((names[link[0]], names[link[1]]))} "):
                involved.update(link)
                arrow = {"arrowstyle": "-|>", "color": style.VERMILION, "linewidth": 1.8}
                axes.annotate("", tuple(places[link[1]]), tuple(places[link[0]]), arrowprops=arrow)
    x, y = places[sorted(involved)].T
    axes.scatter(x, y, 24, style.VERMILION, zorder=3)
    named: list[Array] = []
    shown = range(len(names)) if len(names) <= _MOST_NAMED else involved
    for n in sorted(shown, key=lambda n: (names[n] != router, n not in involved)):
        # A name is left out where it would run into another.
        if any(
            (np.abs(places[n] - other) < np.ptp(places, axis=0) * [0.04 * len(names[n][:12]) + 0.05, 0.1]).all()
            for other in named
        ):
            continue
        named.append(places[n])
        text = axes.annotate(style.label(names[n], 12), tuple(places[n]), (0, 6), textcoords="offset points")
        text.set(ha="center", fontsize=8, in_layout=False)
    axes.margins(0.15)
    axes.set_axis_off()
