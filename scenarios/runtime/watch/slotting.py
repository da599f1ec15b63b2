"""From readings in any order to closed slots, in order.

A slot closes when every row has its reading, but for the rows that have gone silent; or when its wait is over, by the
clock or by the readings' own times. Of two readings for one cell the first counts, and one that comes after its slot
has closed is dropped. Both are counted.
"""

import time
from collections.abc import Callable, Iterable
from math import ceil

import numpy as np

from agents.watch.backlog import Readings
from agents.watch.deadline import Deadline
from readers.live.lines import Key, Reading
from readers.times.stamps import SECOND
from scenarios.runtime.watch.layout import Layout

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
MOST_REMEMBERED = 100_000
"""Series whose rows are remembered. The row of any other is worked out for each reading."""
UNKNOWN = -1
LEFT_OUT = -2
"""In place of a row, for a series that was there at the start and is not wanted."""

Tell = Callable[[str, str], None]
"""Counts one more of something that was dropped, with a line on it."""


class Matcher:
    """Finds a series' row. A new series takes over the row of its name only once the old one has gone quiet."""

    def __init__(self, layout: Layout, tell: Tell) -> None:
        self._naming, self._tell = layout.naming, tell
        self._by_label = {label: row for row, label in enumerate(layout.rows)}
        self._holders: dict[int, tuple[Key, int]] = {}
        self._rows: dict[object, int] = {one.tags: one.row for one in layout.series}
        self._quiet = layout.clock.step * 3 // 2 if layout.clock else 0

    def row_of(self, series: Key, micros: int | None) -> int | None:
        """With no time, as for a stretch of history, any series may give the row of its name."""
        if (row := self._rows.get(series)) is None:
            label = self._naming.label(series) if self._naming else None
            row = LEFT_OUT if label == "" else self._by_label.get(label or "", UNKNOWN)
            if len(self._rows) < MOST_REMEMBERED:
                self._rows[series] = row
        if row == LEFT_OUT:
            return None
        holder, since = self._holders.get(row, (series, 0))
        if row == UNKNOWN or (holder != series and micros is not None and micros - since < self._quiet):
            self._tell("unknown", f"{dict(series)} is no series that the watch began with")
            return None
        self._holders[row] = series, micros or 0
        return row


class Slotter:
    def __init__(self, layout: Layout, start: int, wait: float, tell: Tell, in_order: bool) -> None:
        assert layout.clock is not None and layout.offsets is not None
        self.next, self._clock, self._labels, rows = start, layout.clock, layout.rows, len(layout.rows)
        self._tell, self._matcher = tell, Matcher(layout, lambda *drop: self._tell(*drop))
        self._offsets: list[int] = layout.offsets.tolist()
        self._open: dict[int, dict[int, Reading]] = {}
        """By slot and row."""
        self._most_open = min(MOST_OPEN_SLOTS, MOST_OPEN_CELLS // rows)
        self._deadline, self._allowance = Deadline(rows, wait, start), ceil(wait / layout.clock.seconds)
        self._in_order, self._newest, self._closed = in_order, start, list[Readings]()
        self._reached, self._missed = np.full(rows, start), np.zeros(rows, dtype=int)
        self._front, self._leeway = start, round(wait * SECOND) + 2 * layout.clock.step
        self._ahead: dict[int, list[tuple[int, Reading]]] = {}
        """By slot: each reading that has jumped ahead since the last that did not, with its row."""

    def add(self, readings: Iterable[Reading], now: float) -> None:
        clock = self._clock
        for reading in readings:
            series, micros, _ = reading
            if (row := self._matcher.row_of(series, micros)) is None:
                continue
            slot = (micros - clock.origin - self._offsets[row] + clock.step // 2) // clock.step
            if self._in_order and slot != self._newest:
                self._newest = slot
                self._close(now, only_overdue=True)
            if slot < self.next:
                self._missed[row] *= slot < self.next - SILENT_AFTER
                self._drop("late", row, slot, "came after its slot had closed")
            elif slot <= max(self._front, self.next) + BELIEVED_AHEAD or self._follows_the_wall_clock(slot, micros):
                self._settle_the_jump(believed=False, before=slot)
                self._keep(row, slot, reading)
            elif self._is_in_the_future(micros) or len(self._ahead.get(slot, ())) >= len(self._reached):
                self._drop("early", row, slot, "is too far ahead of the others")
            else:
                self._hold(row, slot, reading)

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

    def _hold(self, row: int, slot: int, reading: Reading) -> None:
        # The clock has gone back, so it was wrong before.
        for later in [later for later in self._ahead if later > slot + BELIEVED_AHEAD]:
            for other, _ in self._ahead.pop(later):
                self._drop("early", other, later, "is too far ahead of the others")
        self._ahead.setdefault(slot, []).append((row, reading))
        if len(self._ahead) >= BELIEVED_AFTER:
            self._settle_the_jump(believed=True)

    def _is_in_the_future(self, micros: int) -> bool:
        """The wall clock says nothing of a feed that has already overtaken it, as a simulation's may."""
        limit = _now() + self._leeway + FURTHEST_ZONE * self._in_order
        return micros > limit >= self._clock.origin + self._front * self._clock.step

    def _settle_the_jump(self, believed: bool, before: int = 0) -> None:
        """Readings that came on the way to a slot that is believed are believed too."""
        for slot in sorted(self._ahead):
            for row, reading in self._ahead.pop(slot):
                if believed or slot <= before:
                    self._keep(row, slot, reading)
                else:
                    self._drop("early", row, slot, "is too far ahead of the others")

    def _keep(self, row: int, slot: int, reading: Reading) -> None:
        if (cells := self._open.get(slot)) is None:
            if len(self._open) >= self._most_open:
                self._close_before(min(self._open) + 1)
            if slot < self.next:
                return self._drop("late", row, slot, "came after its slot had closed")
            cells = self._open[slot] = {}
        if row in cells:
            return self._drop("repeated", row, slot, "came twice")
        cells[row] = reading
        self._reached[row], self._front = max(self._reached[row], slot + 1), max(self._front, slot)

    def _drop(self, cause: str, row: int, slot: int, words: str) -> None:
        self._tell(cause, f"the reading of {self._labels[row]} at {self._clock.label(slot)} {words}")

    @property
    def next_at(self) -> float:
        """When to call `closed` even if nothing has come."""
        return self._deadline.next_at

    def closed(self, now: float, at_the_end: bool = False) -> list[Readings]:
        self._close(now, only_overdue=False)
        if at_the_end:
            self._settle_the_jump(believed=len(self._ahead) > 1)
            self._close_before(max(self._open, default=-1) + 1)
        closed, self._closed = self._closed, []
        return _joined(closed)

    def _close(self, now: float, only_overdue: bool) -> None:
        deadline = self._deadline
        deadline.take(self._reached, now)
        moved_on = deadline.frontier_before(0.0 if self._in_order else GRACE, now) - 1 - self._allowance
        self._close_before(max(deadline.overdue(now), moved_on))
        while not only_overdue and (cells := self._open.get(self.next)) is not None:
            awaited = np.flatnonzero(self._missed < SILENT_AFTER).tolist() or range(len(self._missed))
            if not all(row in cells for row in awaited):
                break
            self._close_before(self.next + 1)

    def _close_before(self, stop: int) -> None:
        if stop <= self.next:
            return
        for slot in sorted(self._open) if stop - self.next > len(self._open) else range(self.next, stop):
            if slot < stop and (cells := self._open.pop(slot, None)) is not None:
                self._missed += 1
                self._missed[list(cells)] = 0
                self._closed.append(self._slot(slot, cells))
        if not self._closed or self._closed[-1].stop < stop:
            self._closed.append(self._slot(stop - 1, {}))
        self.next = stop

    def _slot(self, slot: int, cells: dict[int, Reading]) -> Readings:
        values, late = np.full((len(self._missed), 1), np.nan), np.zeros((len(self._missed), 1))
        moment = self._clock.origin + slot * self._clock.step
        values[list(cells), 0] = [reading.value for reading in cells.values()]
        late[list(cells), 0] = [(reading.micros - moment) / SECOND for reading in cells.values()]
        return Readings(slot, values, late)


def _now() -> int:
    return time.time_ns() // 1000


def _joined(batches: list[Readings]) -> list[Readings]:
    runs: list[list[Readings]] = []
    for batch in batches:
        if not runs or runs[-1][-1].stop != batch.start:
            runs.append([])
        runs[-1].append(batch)
    return [
        Readings(run[0].start, np.hstack([one.values for one in run]), np.hstack([one.late for one in run]))
        for run in runs
    ]
