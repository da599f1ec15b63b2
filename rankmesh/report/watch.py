"""The report of a watch, live or ended."""

import csv
from collections import deque
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from rankmesh.report import style
from rankmesh.report.overview import PROBLEMS
from rankmesh.report.page import Page, Tone
from rankmesh.report.pictures.tables import label_columns
from rankmesh.report.words import listed, sentence, shortened
from rankmesh.text import byte_size
from rankmesh.watching.folder import INCIDENTS, SCORES, Stored, ranked
from rankmesh.watching.views import facts, remarks, size
from rankmesh.watching.wording import UNPROVED, describe
from scenarios.errors import InputError
from scenarios.store.folder import Record, read_trace

_MOST_LISTED, _MOST_DRAWN, _MOST_MARKED, _MOST_SLOTS, _MOST_EVENTS, _CONTEXT = 15, 4, 150, 20_000, 40, 36
_TONES: dict[str, Tone] = {"running": "good", "finished": "good", "stopped": "plain", "interrupted": "warning"}


@style.styled()
def watch_page(stored: Stored) -> Page:
    known, entries = facts(stored), ranked(stored.state.book.entries)
    title = f"{PROBLEMS[known['problem']]}, watched: {shortened(stored.path.resolve().name, 60)}"
    page = Page(title, f"{size(known)}, over {known['transport']}")
    page.callout(
        known["status"].capitalize(),
        f"{sentence(known['reason'])} {sentence(UNPROVED)}",
        _TONES.get(known["status"], "bad"),
    )
    page.facts(
        [
            ("Slots", f"{known['slots']:,}", f"up to {known['latest']}" if known["latest"] else ""),
            ("Incidents", f"{known['incidents']:,}", f"{len(known['open']):,} open"),
            ("Silent rows", f"{len(known['silent']):,}", ""),
            ("Messages", f"{known['messages']:,}", byte_size(known["bytes_published"])),
        ]
    )
    for line in remarks(known):
        page.paragraph(sentence(line))
    page.heading("Incidents")
    _add_table(page, [entry for entry in entries if entry["state"] == "open"], "Open now.")
    _add_table(page, entries, f"The leading incidents. All are in {INCIDENTS}.")
    if not entries:
        page.paragraph("None has been raised.")
    _add_readings(page, stored, entries)
    if scores := _last_scores(stored.path / SCORES):
        page.heading("Slot scores")
        caption = f"The end of {SCORES}. A usual slot scores about 1. Marks show where the leading incidents began."
        page.figure(_scores(scores, entries[:_MOST_MARKED]), "slot-scores", caption)
    if events := [event for event in read_trace(stored.path)[0] if "id" not in event][-_MOST_EVENTS:]:
        page.heading("Latest events")
        page.code("\n".join(map(describe, events)))
    return page


def _add_table(page: Page, entries: Sequence[Record], caption: str) -> None:
    rows = [
        (
            one["id"],
            shortened(one["flow"], 60),
            one["kind"],
            one["state"],
            shortened(one["start"], 40),
            one["slots"],
            one["size"],
            one["score"],
            listed(one["alternatives"], 3),
        )
        for one in entries[:_MOST_LISTED]
    ]
    if rows:
        page.table(("Id", "Flow", "Kind", "State", "Start", "Slots", "Size", "Score", "Or else"), rows, caption)


def _add_readings(page: Page, stored: Stored, entries: Sequence[Record]) -> None:
    """For the leading incidents that the agents still remembered at their last checkpoint."""
    try:
        memories = stored.checkpoint().memories
    except InputError:
        return
    histories = {row: (place, one.own.history) for one in memories for place, row in enumerate(one.own.rows.tolist())}
    drawn = 0
    for entry in (entry for entry in entries if entry["place"] in histories):
        place, history = histories[entry["place"]]
        readings, oldest = history.past.readings[place], history.next - history.past.readings.shape[1]
        if drawn < _MOST_DRAWN and oldest <= entry["first"] < history.next:
            slots, drawn = (
                np.arange(max(entry["first"] - _CONTEXT, oldest), min(entry["last"] + _CONTEXT, history.next)),
                drawn + 1,
            )
            title = f"#{entry['id']} {style.label(entry['flow'])}: {entry['kind']}"
            figure, axes = style.panel(
                title, f"slots from {style.label(entry['start'], 19)}", size=(style.PANEL[0], 2.6)
            )
            axes.axvspan(-0.5, entry["slots"] - 0.5, color=style.ORANGE, alpha=0.25, linewidth=0)
            axes.plot(slots - entry["first"], readings[slots - oldest], linewidth=1.3, marker=".", markersize=3)
            page.figure(
                figure,
                f"incident-{entry['id']}",
                f"The readings of {shortened(entry['row'], 60)}, where it shows most clearly.",
            )


def _last_scores(path: Path) -> list[list[str]]:
    try:
        with path.open(newline="", encoding="utf-8", errors="replace") as file:
            file.readline()
            return [row for row in deque(csv.reader(file), _MOST_SLOTS) if len(row) == 2]
    except (OSError, csv.Error):
        return []


def _scores(rows: Sequence[Sequence[str]], entries: Sequence[Record]) -> Figure:
    figure, axes = style.panel("How unusual each slot is", "time", "score", size=(style.WIDE[0], 2.8))
    scores = np.genfromtxt([row[1] or "nan" for row in rows], ndmin=1)
    places = {row[0]: place for place, row in enumerate(rows)}
    marked = [places[entry["start"]] for entry in entries if entry["start"] in places]
    axes.plot(scores, linewidth=1)
    axes.plot(marked, scores[marked], "o", color=style.VERMILION, markersize=3)
    label_columns(axes, [row[0] for row in rows])
    return figure
