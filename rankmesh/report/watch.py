"""The report of a watch, live or ended."""

import csv
from collections import deque
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from rankmesh.report import style
from rankmesh.report.overview import PROBLEMS
from rankmesh.report.page import Page, Tone
from rankmesh.report.pictures.incidents import add_episode_table, distinct
from rankmesh.report.pictures.tables import label_columns
from rankmesh.report.words import sentence, shortened
from rankmesh.text import byte_size
from rankmesh.watching.excerpts import excerpt_of
from rankmesh.watching.folder import EPISODES, SCORES, Stored
from rankmesh.watching.views import facts, remarks, size
from rankmesh.watching.wording import UNPROVED, describe
from scenarios.errors import InputError
from scenarios.store.folder import Record, read_trace

_MOST_DRAWN = 4
_MOST_MARKED = 150
_MOST_SLOTS = 20_000
_MOST_EVENTS = 40
_TONES: dict[str, Tone] = {"running": "good", "finished": "good", "stopped": "plain", "interrupted": "warning"}


@style.styled()
def watch_page(stored: Stored) -> Page:
    known, episodes = facts(stored), stored.episodes()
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
            ("Episodes", f"{known['episodes']:,}", f"{sum(one['state'] == 'open' for one in episodes):,} open"),
            ("Silent rows", f"{len(known['silent']):,}", ""),
            ("Messages", f"{known['messages']:,}", byte_size(known["bytes_published"])),
        ]
    )
    for line in remarks(known):
        page.paragraph(sentence(line))
    page.heading("Episodes")
    add_episode_table(page, [one for one in episodes if one["state"] == "open"], "Open now.")
    add_episode_table(page, episodes, f"The leading episodes. All are in {EPISODES}.")
    if not episodes:
        page.paragraph("None has been raised.")
    _add_readings(page, stored, episodes)
    if scores := _last_scores(stored.path / SCORES):
        page.heading("Slot scores")
        caption = f"The end of {SCORES}. Within the usual range it is 0. Marks show where the leading episodes began."
        page.figure(_scores(scores, episodes[:_MOST_MARKED]), "slot-scores", caption)
    if events := [event for event in read_trace(stored.path)[0] if "id" not in event][-_MOST_EVENTS:]:
        page.heading("Latest events")
        page.code("\n".join(map(describe, events)))
    return page


def _add_readings(page: Page, stored: Stored, episodes: Sequence[Record]) -> None:
    """For the open and then the leading episodes that the agents still remembered at their last checkpoint."""
    try:
        memories = stored.checkpoint().memories
    except InputError:
        return
    pace, histories = stored.layout.horizons(stored.scenario).pace, [one.own for one in memories]
    shown = (
        (one, found)
        for state in ("open", "closed")
        for one in distinct([one for one in episodes if one["state"] == state])
        if (found := excerpt_of(one["members"][0], histories, pace, bool(stored.layout.routings)))
    )
    for episode, (slots, excerpt) in islice(shown, _MOST_DRAWN):
        entry = episode["members"][0]
        title = f"{episode['rank']}. {style.label(entry['flow'])}: {entry['kind']}"
        figure, axes = style.panel(title, f"slots from {style.label(entry['start'], 19)}", size=(style.PANEL[0], 2.6))
        axes.axvspan(-0.5, entry["slots"] - 0.5, color=style.ORANGE, alpha=0.25, linewidth=0)
        axes.fill_between(slots, excerpt.low, excerpt.high, color=style.MUTED, alpha=0.25, linewidth=0)
        axes.plot(slots, excerpt.readings, linewidth=1.3, marker=".", markersize=3)
        caption = f"It shows most clearly in {shortened(entry['row'], 60)}. The band is the usual range."
        page.figure(figure, f"incident-{entry['id']}", caption)


def _last_scores(path: Path) -> list[list[str]]:
    try:
        with path.open(newline="", encoding="utf-8", errors="replace") as file:
            file.readline()
            return [row for row in deque(csv.reader(file), _MOST_SLOTS) if len(row) == 2]
    except (OSError, csv.Error):
        return []


def _scores(rows: Sequence[Sequence[str]], episodes: Sequence[Record]) -> Figure:
    figure, axes = style.panel("How unusual each slot is", "time", "score", size=(style.WIDE[0], 2.8))
    scores = np.genfromtxt([row[1] or "nan" for row in rows], ndmin=1)
    places = {row[0]: place for place, row in enumerate(rows)}
    marked = [places[one["start"]] for one in episodes if one["start"] in places]
    axes.plot(scores, linewidth=1)
    axes.plot(marked, scores[marked], "o", color=style.VERMILION, markersize=3)
    label_columns(axes, [row[0] for row in rows])
    return figure
