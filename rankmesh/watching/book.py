"""The incidents and episodes of a watch, from the roots' notes.

A slot may be reported twice: after a resume, after a root has failed, or by both sides of a split network. So the book
remembers how far each row has been judged, knows an open incident by its series, and takes nothing twice.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import groupby

import numpy as np

from agents.detect.episodes import Grouper
from agents.model.findings import Incident
from agents.series.places import NEW, at_places, places_of
from agents.types import Indices, Mask
from agents.watch.rounds import Judged
from rankmesh.results.incidents import cause_of, length_of, what_moved
from rankmesh.watching.grouping import ENDED, Grouping, Groups, Member
from scenarios.runtime.watch.fleet import Fleet
from scenarios.runtime.watch.layout import Layout
from scenarios.runtime.watch.slotting import SILENT_AFTER
from scenarios.schema import Scenario
from scenarios.store.folder import Record

MOST_KEPT = 2000
LATEST_SHARE = 0.25
"""Incidents that have ended: those of the latest episodes, and of the leading others. The rest are filed away."""
PUBLIC = ("id", "flow", "kind", "start", "peak", "end", "size", "score", "slots", "row", "alternatives", "episode")


@dataclass
class Pages:
    """What is stored of a book. An entry has the `PUBLIC` keys, its `state`, and some numbers of rows and slots."""

    rows: list[int]
    """Those that are watched now, rising."""
    judged: list[int]
    last_read: list[int]
    """For each: the first slot that has not been judged, and the last in which it was read."""
    silent: list[int] = field(default_factory=list)
    silent_labels: list[str] = field(default_factory=list)
    entries: list[Record] = field(default_factory=list)
    raised: int = 0
    next: int = 0
    first: int | None = None
    """The first slot in which anything was read, or may have been by agents that were out of reach."""
    latest: str | None = None
    to_learn: int | None = None
    routing_from: int = 0
    episodes: list[Record] = field(default_factory=list)
    """The `id`, `score` and `peak` of each that is listed."""
    groups: Groups = field(default_factory=Groups)

    @property
    def progress(self) -> tuple[int, int | None]:
        """It changes with each slot that has a score, or is learnt from."""
        return self.groups.slots, self.to_learn

    def ranked_episodes(self, layout: Layout) -> list[Record]:
        """By the columns of episodes.csv, and with the `members` by rank."""
        members = defaultdict[int, list[Record]](list)
        for entry in ranked(self.entries):
            members[entry["episode"]].append(entry)
        records = []
        for rank, episode in enumerate(ranked([one for one in self.episodes if one["id"] in members]), 1):
            own = members[episode["id"]]
            causes = [one for one in own if "cause" in one] or own
            causes = causes + [one for one in own if one["peak"] == episode["peak"]]
            first, last = min(own, key=lambda one: one["first"]), max(causes, key=lambda one: one["last"])
            times = {"start": first["start"], "end": last["end"]} | length_of(
                last["last"] + 1 - first["first"], layout.step
            )
            state = "open" if any(one["state"] == "open" for one in own) else "closed"
            records.append(
                {
                    **episode,
                    **times,
                    **what_moved(own, bool(layout.routings)),
                    "rank": rank,
                    "state": state,
                    "members": own,
                }
            )
        return records


def ranked(records: Sequence[Record]) -> list[Record]:
    return sorted(records, key=lambda one: (-one["score"], one["id"]))


class Book:
    def __init__(
        self, layout: Layout, fleet: Fleet, label: Callable[[int], str | None], scenario: Scenario, pages: Pages | None
    ) -> None:
        """`label` gives None for a slot that the input does not have."""
        horizons, answer, self.routed = layout.horizons(scenario), scenario.answer, bool(layout.routings)
        self._layout, self._label, self._settle = layout, lru_cache(label), horizons.settle
        self._fleet, self._half, count = fleet, horizons.pace.half, len(layout.rows)
        self.pages = pages or Pages(list(range(count)), [0] * count, [-1] * count)
        threshold = 0.0 if answer.threshold == "auto" else answer.threshold
        grouper = Grouper(horizons.pace.half, self.routed, layout.router_map)
        self._grouping = Grouping(self.pages.groups, horizons.pace, grouper, fleet.job_of, threshold, answer.per_day)
        self._index()
        self.scores: list[tuple[str, float]] = []
        """Those that have not been written yet."""

    def _index(self) -> None:
        entries, self._episodes = self.pages.entries, {episode["id"]: episode for episode in self.pages.episodes}
        self._open = {entry["key"]: entry for entry in entries if entry["state"] == "open"}
        self._shifts = {(entry["key"], entry["first"]): entry for entry in entries if entry["state"] == "settled"}
        self._ended = {entry["key"]: entry["last"] for entry in entries if entry["state"] != "open"}

    def take(self, note: Judged) -> list[Record]:
        """The events that are news, in the order of their slots."""
        pages, stop = self.pages, note.start + len(note.scores)
        events = list(self._follow_the_fleet(note.start, stop)) if stop > pages.next else []
        # An agent that was away may still speak of rows that have been retired.
        places = places_of(note.rows, np.array(pages.rows, dtype=int))
        known, judged = places != NEW, np.array(pages.judged, dtype=int)
        note, places = replace(note, rows=note.rows[known], read=note.read[known]), places[known]
        if stop <= pages.next and (judged[places] >= stop).all():
            return []
        unread = np.array(pages.last_read)[places] < np.maximum(self._firsts()[places], pages.first or 0)
        first_read = note.read[unread].cumsum(axis=1) * note.read[unread] == 1
        events += self._status(note, stop)
        silences, exodus = self._silences(note, places)
        events, news = events + silences, defaultdict[int, list[Member]](list)
        judged_by_row = dict(zip(pages.rows, pages.judged, strict=True))
        for change in note.changes:
            if change.slot >= judged_by_row.get(change.incident.row, stop):
                news[max(change.slot, note.start)].append(Member(change.incident, change.state))
        for slot, score in enumerate(note.scores.tolist(), note.start):
            if slot >= pages.next:
                began = note.rows[unread][first_read[:, slot - note.start]].tolist()
                blackout = not note.read[:, slot - note.start].any() or slot == note.start > pages.next
                self._grouping.pass_slot(slot, score, began, blackout, slot in exodus)
                if pages.first is not None and slot >= pages.first and (label := self._label(slot)) is not None:
                    self.scores.append((label, score))
                    pages.latest = label
            events += self._tell(slot, score, news[slot])
        events += self._tell(stop - 1, np.nan, list(self._differences(note, stop, judged_by_row)))
        judged[places] = np.maximum(judged[places], stop)
        pages.judged, pages.next = judged.tolist(), max(pages.next, stop)
        return sorted(events, key=lambda event: event["slot"])

    def _follow_the_fleet(self, start: int, stop: int) -> Iterator[Record]:
        """The rows become those of the last of these slots."""
        pages, series = self.pages, self._fleet.series
        if (rows := self._fleet.rows_in(stop - 1)) == pages.rows:
            return
        before, gone = np.array(pages.rows, dtype=int), set(pages.rows).difference(rows)
        ending = [Member(one.incident, "closed") for row, (_, one) in self._grouping.open.items() if row in gone]
        yield from (event | {"retired": True} for event in self._tell(start, np.nan, ending))
        if labels := [series[row].label for row in sorted(gone) if row in series]:
            yield self._event("retired", start, rows=labels)
        for row in gone:
            self._ended.pop(row, None)
        self._grouping.forget(gone, rows)
        places = places_of(np.array(rows, dtype=int), before)
        joined = [series[row] for row, place in zip(rows, places, strict=True) if place == NEW]
        for first, together in groupby(joined, lambda one: max(one.first, start)):
            yield self._event("joined", first, rows=[one.label for one in together])
        pages.rows, pages.judged = rows, at_places(np.array(pages.judged, dtype=int), places, 0).tolist()
        last_read = at_places(np.array(pages.last_read, dtype=int), places, 0)
        pages.last_read = np.where(places == NEW, self._firsts() - 1, last_read).tolist()

    def _firsts(self) -> Indices:
        return np.array([self._fleet.series[row].first for row in self.pages.rows], dtype=int)

    def retired(self) -> list[Record]:
        """Take out some episodes that are over, once there are too many incidents."""
        pages = self.pages
        if len(pages.entries) <= MOST_KEPT + len(self._open):
            return []
        growing = {episode.id for episode in pages.groups.growing}
        over = [one for one in pages.ranked_episodes(self._layout) if one["id"] not in growing]
        latest = sorted(one["id"] for one in over)[int((1 - LATEST_SHARE) * len(over)) :]
        old, excess = [], len(pages.entries) - len(self._open) - MOST_KEPT * 9 // 10
        for episode in reversed(over):
            if excess > 0 and episode["id"] < latest[0]:
                old.append(episode)
                excess -= episode["incidents"]
        gone = {episode["id"] for episode in old}
        pages.entries = [entry for entry in pages.entries if entry["episode"] not in gone]
        pages.episodes, ended = [episode for episode in pages.episodes if episode["id"] not in gone], self._ended
        self._index()
        self._ended = ended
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

    def _silences(self, note: Judged, places: Indices) -> tuple[list[Record], set[int]]:
        """With the slots of an exodus: something is read, but most series of half a window before are silent."""
        pages, events, exodus = self.pages, list[Record](), set[int]()
        rows, firsts = np.array(pages.rows, dtype=int), self._firsts()
        last_read, silent = np.array(pages.last_read, dtype=int), np.isin(rows, pages.silent)

        def labels(chosen: Mask) -> list[str]:
            return [self._fleet.series[row].label for row in rows[chosen].tolist()]

        for slot, read in enumerate(note.read.T, note.start):
            if pages.first is None and (read.any() or len(places) < len(rows)):
                pages.first, last_read = slot, np.maximum(firsts, slot) - 1
            last_read[places[read]] = np.maximum(last_read[places[read]], slot)
            if pages.first is None or slot < max(pages.next, self._layout.live_from) or self._label(slot) is None:
                continue
            now_silent = np.where(silent, last_read < slot, last_read <= slot - SILENT_AFTER)
            now_silent &= (last_read >= pages.first).any()  # Before anything has been read, no row has fallen silent.
            for name, chosen in (("silent", now_silent & ~silent), ("back", silent & ~now_silent)):
                if chosen.any():
                    events.append(self._event(name, slot, rows=labels(chosen)))
            silent, earlier = now_silent, (firsts <= slot - self._half) & (last_read >= slot - self._half)
            if not self._fleet.is_fixed and read.any() and 2 * (earlier & silent).sum() > earlier.sum():
                exodus.add(slot)
        pages.last_read, pages.silent, pages.silent_labels = last_read.tolist(), rows[silent].tolist(), labels(silent)
        return events, exodus

    def _tell(self, slot: int, score: float, news: Sequence[Member]) -> Iterator[Record]:
        fresh = []
        for one in news:
            key = one.incident.series(self.routed)
            if one.state == "undone":
                if shift := self._shifts.pop((key, one.incident.start), None):
                    self._describe(shift, one.incident)
            elif key in self._grouping.open or one.incident.start > self._ended.get(key, -1):
                fresh.append(one)
        for episode, member in self._grouping.take(slot, score, fresh):
            if episode.id not in self._episodes:
                self.pages.episodes.append(self._episodes.setdefault(episode.id, {"id": episode.id, "peak": None}))
            listed = self._episodes[episode.id]
            listed |= {"score": episode.score, "peak": self._label(episode.peak) or listed["peak"]}
            if member is not None:
                yield from self._enter(member.incident, member.state, episode.id, slot)

    def _enter(self, incident: Incident, state: str, episode: int, slot: int) -> Iterator[Record]:
        if (key := incident.series(self.routed)) not in self._open:
            self.pages.raised += 1
            self._open[key] = {"id": self.pages.raised, "state": "open", "announced": False, "episode": episode}
            self.pages.entries.append(self._open[key])
        self._describe(entry := self._open[key], incident)
        if not entry["announced"] and slot >= self._layout.live_from:
            entry["announced"] = True
            yield self._about(entry, "opened", slot)
        elif entry["announced"] and state == "updated":
            yield self._about(entry, state, slot)
        if state in ENDED:
            entry["state"], self._ended[key] = state, self._open.pop(key)["last"]
            if state == "settled":
                self._shifts[key, incident.start] = entry
            if entry["announced"]:
                yield self._about(entry, state, slot)

    def _describe(self, entry: Record, incident: Incident) -> None:
        flows, first = self._layout.flows, entry.get("first", incident.start)
        times = {"start": first, "peak": incident.peak, "end": incident.end}
        entry |= {name: self._label(slot) or entry.get(name) for name, slot in times.items()}
        entry |= {"key": incident.series(self.routed), "place": incident.row}
        entry |= {"first": first, "last": incident.end}
        row = one.label if (one := self._fleet.series.get(incident.row)) else entry["row"]
        entry |= {"flow": flows[incident.flow] if self.routed else row, "kind": incident.kind, "row": row}
        entry |= {"size": float(incident.size), "score": float(incident.score), "slots": incident.end + 1 - first}
        entry |= cause_of(vars(incident), self._layout.rows, self._layout.routers)
        entry["alternatives"] = [flows[other] for other in incident.alternatives]

    def _about(self, entry: Record, name: str, slot: int) -> Record:
        return self._event(name, slot, **{key: entry[key] for key in (*PUBLIC, "cause") if key in entry})

    def _differences(self, note: Judged, stop: int, judged: Mapping[int, int]) -> Iterator[Member]:
        """What brings the book in line with the incidents that the agents hold open."""
        held, rows = {incident.series(self.routed): incident for incident in note.open}, set(note.rows.tolist())
        for key, (_, member) in self._grouping.open.items():
            seen = member.incident.row in rows and judged[member.incident.row] < stop
            if key not in held and (seen or stop - member.incident.end > 2 * self._settle + SILENT_AFTER):
                yield Member(member.incident, "closed")
        yield from (Member(incident, "open") for incident in held.values() if judged.get(incident.row, stop) < stop)
