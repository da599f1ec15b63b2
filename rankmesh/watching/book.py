"""The incidents of a watch, from the roots' notes.

A slot may be reported twice: after a resume, after a root has failed, or by both sides of a split network. So the book
remembers how far each row has been judged, knows an open incident by its flow, and takes nothing twice.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from agents.answers.live.ledger import Ledger
from agents.answers.live.rounds import Judged
from agents.model.findings import Incident
from agents.types import Indices
from scenarios.store.folder import Record
from scenarios.stream.layout import Layout
from scenarios.stream.slotting import SILENT_AFTER

MOST_KEPT, LATEST_SHARE = 2000, 0.25
"""Incidents that have ended: the latest, and of the others those with the highest scores. The rest are filed away."""
PUBLIC = ("id", "flow", "kind", "start", "peak", "end", "size", "score", "slots", "row", "alternatives")


@dataclass
class Pages:
    """What is stored of a book. An entry has the `PUBLIC` keys, its `state`, and some numbers of rows and slots."""

    judged: list[int]
    last_read: list[int]
    """By row: the first slot that has not been judged, and the last in which it was read."""
    silent: list[int] = field(default_factory=list)
    entries: list[Record] = field(default_factory=list)
    raised: int = 0
    next: int = 0
    first: int | None = None
    """The first slot in which anything was read, or may have been by agents that were out of reach."""
    latest: str | None = None
    to_learn: int | None = None
    routing_from: int = 0


class Book:
    def __init__(self, layout: Layout, label: Callable[[int], str | None], settle: int, pages: Pages | None) -> None:
        """`label` gives None for a slot that the input does not have."""
        self._layout, self._label, self._settle = layout, label, settle
        self.pages = pages or Pages([0] * len(layout.rows), [-1] * len(layout.rows))
        self._open = {entry["key"]: entry for entry in self.pages.entries if entry["state"] == "open"}
        self._ended = {entry["key"]: entry["last"] for entry in self.pages.entries if entry["state"] != "open"}
        self.scores: list[tuple[str, float]] = []
        """Those that have not been written yet."""

    def take(self, note: Judged) -> list[Record]:
        """The events that are news, in the order of their slots."""
        pages, stop, judged = self.pages, note.start + len(note.scores), np.array(self.pages.judged)
        if (judged[note.rows] >= stop).all():
            return []
        events = [*self._status(note, stop), *self._silences(note)]
        for change in note.changes:
            if change.slot >= judged[change.incident.row]:
                events += self._enter(change.incident, change.state, change.slot)
        events += self._reconcile(note, stop, judged)
        for slot in range(max(note.start, pages.next, stop if pages.first is None else pages.first), stop):
            if (label := self._label(slot)) is not None:
                self.scores.append((label, float(note.scores[slot - note.start])))
                pages.latest = label
        judged[note.rows] = np.maximum(judged[note.rows], stop)
        pages.judged, pages.next = judged.tolist(), max(pages.next, stop)
        return sorted(events, key=lambda event: event["slot"])

    def retired(self) -> list[Record]:
        """Take out some ended incidents, once there are too many."""
        entries, latest = self.pages.entries, int(LATEST_SHARE * MOST_KEPT)
        if len(entries) <= MOST_KEPT + len(self._open):
            return []
        ended = sorted((entry for entry in entries if entry["state"] != "open"), key=lambda entry: entry["last"])
        old = sorted(ended[:-latest], key=lambda entry: entry["score"])[: len(ended) - MOST_KEPT * 9 // 10]
        gone = {entry["id"] for entry in old}
        self.pages.entries = [entry for entry in entries if entry["id"] not in gone]
        return old

    def _event(self, name: str, slot: int, **details: object) -> Record:
        return {"event": name, "slot": slot, "at": self._label(slot), **details}

    def _status(self, note: Judged, stop: int) -> Iterator[Record]:
        pages = self.pages
        if stop <= pages.next:
            return
        if note.routing_from > pages.routing_from:
            pages.routing_from = note.routing_from
            yield self._event("rerouted", note.routing_from)
        if note.to_learn and not pages.to_learn:
            yield self._event("learning", note.start, slots=note.to_learn + int(note.read.any(axis=0).sum()))
        elif not note.to_learn and pages.to_learn != 0:
            yield self._event("watching", note.start)
        pages.to_learn = note.to_learn

    def _silences(self, note: Judged) -> Iterator[Record]:
        pages, labels = self.pages, self._layout.rows
        last_read, silent = np.array(pages.last_read), np.isin(np.arange(len(labels)), pages.silent)
        for slot, read in enumerate(note.read.T, note.start):
            if pages.first is None and (read.any() or len(note.rows) < len(labels)):
                pages.first, last_read[:] = slot, slot - 1
            last_read[note.rows[read]] = np.maximum(last_read[note.rows[read]], slot)
            if pages.first is None or slot < max(pages.next, self._layout.live_from) or self._label(slot) is None:
                continue
            now_silent = np.where(silent, last_read < slot, last_read <= slot - SILENT_AFTER)
            now_silent &= last_read.max() >= pages.first  # Before anything has been read, no row has fallen silent.
            for name, rows in (("silent", now_silent & ~silent), ("back", silent & ~now_silent)):
                if rows.any():
                    yield self._event(name, slot, rows=[labels[row] for row in np.flatnonzero(rows)])
            silent = now_silent
        pages.last_read, pages.silent = last_read.tolist(), np.flatnonzero(silent).tolist()

    def _enter(self, incident: Incident, state: str, slot: int) -> Iterator[Record]:
        key = Ledger.key(incident)
        # A link's drop may turn out to be its outage, which is filed under another key.
        if key not in self._open and self._open.get(incident.flow, {}).get("first") == incident.start:
            self._open[key] = self._open.pop(incident.flow)
        if key not in self._open:
            if incident.start <= self._ended.get(key, -1):
                return
            self.pages.raised += 1
            self._open[key] = {"id": self.pages.raised, "state": "open", "announced": False}
            self.pages.entries.append(self._open[key])
        entry = self._open[key]
        self._describe(entry, incident)
        if not entry["announced"]:
            yield from self._announce(entry, slot)
        elif state == "updated":
            yield self._about(entry, state, slot)
        if state in ("closed", "settled"):
            yield from self._end(entry, state, slot)

    def _describe(self, entry: Record, incident: Incident) -> None:
        flows, first = self._layout.flows, entry.get("first", incident.start)
        times = {"start": first, "peak": incident.peak, "end": incident.end}
        entry |= {name: self._label(slot) or entry.get(name) for name, slot in times.items()}
        entry |= {"key": Ledger.key(incident), "place": incident.row, "first": first, "last": incident.end}
        entry |= {"flow": flows[incident.flow], "kind": incident.kind, "row": self._layout.rows[incident.row]}
        entry |= {"size": float(incident.size), "score": float(incident.score), "slots": incident.end + 1 - first}
        entry["alternatives"] = [flows[other] for other in incident.alternatives]

    def _announce(self, entry: Record, slot: int) -> Iterator[Record]:
        if slot >= self._layout.live_from:
            entry["announced"] = True
            yield self._about(entry, "opened", slot)

    def _end(self, entry: Record, state: str, slot: int) -> Iterator[Record]:
        del self._open[entry["key"]]
        entry["state"], self._ended[entry["key"]] = state, entry["last"]
        if entry["announced"]:
            yield self._about(entry, state, slot)

    def _about(self, entry: Record, name: str, slot: int) -> Record:
        return self._event(name, slot, **{key: entry[key] for key in PUBLIC})

    def _reconcile(self, note: Judged, stop: int, judged: Indices) -> Iterator[Record]:
        """Bring the book in line with what the root holds open, where its notes and the book's past differ."""
        for incident in note.open:
            if judged[incident.row] < stop:
                yield from self._enter(incident, "open", stop - 1)
        held, rows = {Ledger.key(incident) for incident in note.open}, set(note.rows.tolist())
        for key, entry in list(self._open.items()):
            seen = entry["place"] in rows and judged[entry["place"]] < stop
            if key not in held and (seen or stop - entry["last"] > 2 * self._settle + SILENT_AFTER):
                yield from self._end(entry, "closed", stop - 1)
