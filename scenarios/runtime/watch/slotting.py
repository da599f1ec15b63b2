"""From readings in any order to closed slots, in order.

A slot closes when every row has its reading, but for the rows that have gone silent; or when its wait is over, by the
clock or by the readings' own times. Of two readings for one cell the first counts, and one that comes after its slot
has closed is dropped. Both are counted.
"""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from math import ceil

import numpy as np

from agents.watch.deadline import Deadline
from agents.watch.horizons import BLOCK
from readers.live.lines import Reading
from readers.times.stamps import SECOND
from scenarios.runtime.watch.fleet import Fleet, Slots, Tell
from scenarios.runtime.watch.layout import MOST_SERIES, Layout
from scenarios.runtime.watch.matching import Matcher

SILENT_AFTER = 3
"""Slots. A row that has missed so many is reported, and not waited for."""
BELIEVED_AHEAD = 3
"""Slots. A reading further ahead of all others may have a wrong time, and would make every right one late."""
BELIEVED_AFTER = 12
"""Such a jump is believed after this many slots of nothing else, or in its second slot if the wall clock agrees."""
FURTHEST_ZONE = 14 * 3600 * SECOND
"""Times with no zone, as CSV may have, are at most this far ahead of UTC."""
GRACE = 1.0
"""Seconds. Where readings may come out of order, the rest get so long once most have moved on."""
MOST_OPEN_CELLS = 2_000_000
MOST_OPEN_SLOTS = 20_000
MOST_AWAITED = 2 * MOST_SERIES
"""Series: the most that a watch takes, and as many that replace them."""


@dataclass
class _Awaited:
    """A series that has not gone silent."""

    place: int
    """Among the deadline's members."""
    offset: int
    """How long after its slot's time it is polled."""
    missed: int = 0


class Slotter:
    def __init__(self, layout: Layout, fleet: Fleet, start: int, wait: float, tell: Tell, in_order: bool) -> None:
        assert layout.clock is not None and layout.offsets is not None
        self.next, self._clock, self._tell = start, layout.clock, tell
        self._matcher = Matcher(layout, fleet.is_fixed, lambda *drop: self._tell(*drop))
        self._first_offsets: dict[str, int] = dict(zip(layout.rows, layout.offsets.tolist(), strict=True))
        self._usual_offset = int(np.median(layout.offsets))
        self._open: dict[int, dict[str, Reading]] = {}
        """By slot and label."""
        self._deadline, self._allowance = Deadline(0, wait, start), ceil(wait / layout.clock.seconds)
        self._in_order, self._newest, self._closed = in_order, start, list[tuple[int, dict[str, Reading]]]()
        self._awaited, self._reached, self._free = dict[str, _Awaited](), np.zeros(0, dtype=int), list[int]()
        self._front, self._leeway = start, round(wait * SECOND) + 2 * layout.clock.step
        self._ahead: dict[int, list[tuple[str, Reading]]] = {}
        """By slot: each reading that has jumped ahead since the last that did not, with its label."""
        for label, one in fleet.present.items():
            if fleet.missed(one) < SILENT_AFTER:
                self._await(label, self._first_offsets.get(label, self._usual_offset)).missed = fleet.missed(one)

    def add(self, readings: Iterable[Reading], now: float) -> None:
        clock = self._clock
        for reading in readings:
            series, micros, _ = reading
            if (label := self._matcher.label_of(series, micros)) is None:
                continue
            if label not in self._awaited and len(self._awaited) >= MOST_AWAITED:
                self._tell("unknown", f"{label} is one series too many")
                continue
            slot = (micros - clock.origin - self._offset(label, micros) + clock.step // 2) // clock.step
            if self._in_order and slot != self._newest:
                self._newest = slot
                self._close(now, only_overdue=True)
            if slot < self.next:
                if slot >= self.next - SILENT_AFTER:
                    self._await(label, self._offset(label, micros)).missed = 0
                self._drop("late", label, slot, "came after its slot had closed")
            elif slot <= max(self._front, self.next) + BELIEVED_AHEAD or self._follows_the_wall_clock(slot, micros):
                self._settle_the_jump(believed=False, before=slot)
                self._keep(label, slot, reading)
            elif self._is_in_the_future(micros) or len(self._ahead.get(slot, ())) >= MOST_AWAITED:
                self._drop("early", label, slot, "is too far ahead of the others")
            else:
                self._hold(label, slot, reading)

    def _offset(self, label: str, micros: int) -> int:
        """A new series belongs to the round of polls that is nearest."""
        if (awaited := self._awaited.get(label)) is not None:
            return awaited.offset
        earliest = self._usual_offset - self._clock.step // 2
        return self._first_offsets.get(label, earliest + (micros - self._clock.origin - earliest) % self._clock.step)

    def _await(self, label: str, offset: int) -> _Awaited:
        if label not in self._awaited:
            if not self._free:
                self._free = list(range(members := len(self._reached), 2 * members + 1))
                self._reached = np.pad(self._reached, (0, members + 1))
                self._deadline.grow(len(self._reached))
            self._awaited[label] = _Awaited(self._free.pop(), offset)
        return self._awaited[label]

    def add_again(self, readings: Iterable[Reading]) -> None:
        """After a resume. Those that are dropped have been counted, or are in a closed slot."""
        tell, self._tell = self._tell, lambda *_: None
        self.add(readings, 0.0)
        self._tell = tell

    def waiting(self) -> list[Reading]:
        """The readings that are in no closed slot yet."""
        kept = [reading for slot in sorted(self._open) for reading in self._open[slot].values()]
        return kept + [reading for held in self._ahead.values() for _, reading in held]

    def _follows_the_wall_clock(self, slot: int, micros: int) -> bool:
        """True from a jump's second slot on. One is no proof: a stray line with no time gets the present one."""
        return abs(micros - _now()) <= self._leeway and any(slot > held for held in self._ahead)

    def _hold(self, label: str, slot: int, reading: Reading) -> None:
        # The clock has gone back, so it was wrong before.
        for later in [later for later in self._ahead if later > slot + BELIEVED_AHEAD]:
            for other, _ in self._ahead.pop(later):
                self._drop("early", other, later, "is too far ahead of the others")
        self._ahead.setdefault(slot, []).append((label, reading))
        if len(self._ahead) >= BELIEVED_AFTER:
            self._settle_the_jump(believed=True)

    def _is_in_the_future(self, micros: int) -> bool:
        """The wall clock says nothing of a feed that has already overtaken it, as a simulation's may."""
        limit = _now() + self._leeway + FURTHEST_ZONE * self._in_order
        return micros > limit >= self._clock.origin + self._front * self._clock.step

    def _settle_the_jump(self, believed: bool, before: int = 0) -> None:
        """Readings that came on the way to a slot that is believed are believed too."""
        for slot in sorted(self._ahead):
            for label, reading in self._ahead.pop(slot):
                if believed or slot <= before:
                    self._keep(label, slot, reading)
                else:
                    self._drop("early", label, slot, "is too far ahead of the others")

    def _keep(self, label: str, slot: int, reading: Reading) -> None:
        if (cells := self._open.get(slot)) is None:
            if len(self._open) >= min(MOST_OPEN_SLOTS, MOST_OPEN_CELLS // max(len(self._awaited), 1)):
                self._close_before(min(self._open) + 1)
            if slot < self.next:
                return self._drop("late", label, slot, "came after its slot had closed")
            cells = self._open[slot] = {}
        if label in cells:
            return self._drop("repeated", label, slot, "came twice")
        place = (self._awaited.get(label) or self._await(label, self._offset(label, reading.micros))).place
        cells[label] = reading
        self._reached[place], self._front = max(self._reached[place], slot + 1), max(self._front, slot)

    def _drop(self, cause: str, label: str, slot: int, words: str) -> None:
        self._tell(cause, f"the reading of {label} at {self._clock.label(slot)} {words}")

    @property
    def next_at(self) -> float:
        """When to call `closed` even if nothing has come."""
        return self._deadline.next_at

    def closed(self, now: float, at_the_end: bool = False) -> Iterator[Slots]:
        self._close(now, only_overdue=False)
        if at_the_end:
            self._settle_the_jump(believed=len(self._ahead) > 1)
            self._close_before(max(self._open, default=-1) + 1)
        closed, self._closed = self._closed, []
        if closed:
            self._matcher.forget(self._clock.origin + (self.next - 1) * self._clock.step)
        runs = groupby(enumerate(closed), lambda one: (one[1][0] - one[0], one[1][0] // BLOCK))
        return (self._slots([one for _, one in run]) for _, run in runs)

    def _close(self, now: float, only_overdue: bool) -> None:
        deadline = self._deadline
        deadline.take(self._reached, now)
        moved_on = deadline.frontier_before(0.0 if self._in_order else GRACE, now) - 1 - self._allowance
        self._close_before(max(deadline.overdue(now), moved_on))
        while not only_overdue and (cells := self._open.get(self.next)) is not None:
            if not all(label in cells or one.missed >= SILENT_AFTER for label, one in self._awaited.items()):
                break
            self._close_before(self.next + 1)

    def _close_before(self, stop: int) -> None:
        if stop <= self.next:
            return
        for slot in sorted(self._open) if stop - self.next > len(self._open) else range(self.next, stop):
            if slot < stop and (cells := self._open.pop(slot, None)) is not None:
                self._closed.append((slot, cells))
                self._count_the_missing(slot, cells)
        if not self._closed or self._closed[-1][0] < stop - 1:
            self._closed.append((stop - 1, {}))
        self.next = stop

    def _count_the_missing(self, slot: int, cells: dict[str, Reading]) -> None:
        for label, one in list(self._awaited.items()):
            one.missed = 0 if label in cells else one.missed + 1
            if one.missed >= SILENT_AFTER and self._reached[one.place] <= slot:
                self._free.append(self._awaited.pop(label).place)

    def _slots(self, run: list[tuple[int, dict[str, Reading]]]) -> Slots:
        series = {label: reading.series for _, cells in run for label, reading in cells.items()}
        places, shape = {label: place for place, label in enumerate(series)}, (len(series), len(run))
        values, late = np.full(shape, np.nan), np.zeros(shape)
        for column, (slot, cells) in enumerate(run):
            rows, moment = [places[label] for label in cells], self._clock.origin + slot * self._clock.step
            values[rows, column] = [reading.value for reading in cells.values()]
            late[rows, column] = [(reading.micros - moment) / SECOND for reading in cells.values()]
        return Slots(run[0][0], series, values, late)


def _now() -> int:
    return time.time_ns() // 1000
