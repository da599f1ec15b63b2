"""From readings in any order to closed slots, in order.

A slot closes when every row has its reading, but for the rows that have gone silent; or when its `Deadline` is over. Of
two readings for one cell the first counts, and one that comes after its slot has closed is dropped. Both are counted.
"""

from collections.abc import Callable, Iterable
from math import ceil

import numpy as np

from agents.answers.live.backlog import Readings
from agents.answers.live.deadline import Deadline
from agents.types import Array, Indices
from scenarios.files.stamps import SECOND
from scenarios.stream.layout import Layout
from scenarios.stream.lines import Key, Reading

SILENT_AFTER = 3
"""Slots. A row that has missed so many is reported, and not waited for."""
BELIEVED_AHEAD = 3
"""Slots. A reading further ahead of its row's last one starts no wait, since its time may be wrong."""
MOST_OPEN_CELLS, MOST_OPEN_SLOTS, MOST_REMEMBERED = 10_000_000, 20_000, 100_000
UNKNOWN = -1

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
            row = self._by_label.get(label or "", UNKNOWN)
            if len(self._rows) < MOST_REMEMBERED:
                self._rows[series] = row
        holder, since = self._holders.get(row, (series, 0))
        if row == UNKNOWN or (holder != series and micros is not None and abs(micros - since) < self._quiet):
            self._tell("unknown", f"{dict(series)} is no series that the watch began with")
            return None
        self._holders[row] = series, micros or 0
        return row


class Slotter:
    def __init__(self, layout: Layout, rows: Indices, start: int, wait: float, tell: Tell, in_order: bool) -> None:
        """It keeps only these `rows`. If the readings come `in_order`, their own times count towards the wait too."""
        assert layout.clock is not None and layout.offsets is not None
        self.next, self._clock, self._tell, self._labels = start, layout.clock, tell, layout.rows
        self._matcher, self._places = Matcher(layout, tell), {row: place for place, row in enumerate(rows.tolist())}
        self._offsets: list[int] = layout.offsets.tolist()
        self._open: dict[int, Array] = {}
        """(2, rows) for each slot: the values, and how late each was. The second is NaN until it has come."""
        self._most_open = min(MOST_OPEN_SLOTS, MOST_OPEN_CELLS // max(len(rows), 1))
        self._deadline, self._allowance = Deadline(len(rows), wait, start), ceil(wait / layout.clock.seconds)
        self._in_order, self._newest, self._closed = in_order, start, list[Readings]()
        self._last, self._reached = np.full(len(rows), start - 1), np.full(len(rows), start)
        self._missed = np.zeros(len(rows), dtype=int)

    def add(self, readings: Iterable[Reading], now: float) -> None:
        clock = self._clock
        for series, micros, value in readings:
            if (row := self._matcher.row_of(series, micros)) is None or (place := self._places.get(row)) is None:
                continue
            slot = (micros - clock.origin - self._offsets[row] + clock.step // 2) // clock.step
            if self._in_order and slot != self._newest:
                self._newest = slot
                self._close(now, only_overdue=True)
            if slot < self.next:
                self._missed[place] *= slot < self.next - SILENT_AFTER
                self._drop("late", row, slot, "came after its slot had closed")
            elif slot not in self._open and len(self._open) >= self._most_open and slot > self.next + BELIEVED_AHEAD:
                self._drop("early", row, slot, "is too far ahead of the others")
            else:
                self._keep(place, row, slot, value, (micros - clock.origin - slot * clock.step) / SECOND)

    def _keep(self, place: int, row: int, slot: int, value: float, late: float) -> None:
        if (cells := self._open.get(slot)) is None:
            cells = self._open[slot] = np.full((2, len(self._places)), np.nan)
        if cells[1, place] == cells[1, place]:
            self._drop("repeated", row, slot, "came twice")
            return
        cells[0, place], cells[1, place] = value, late
        if slot <= max(self._last[place], self.next) + BELIEVED_AHEAD:
            self._reached[place] = max(self._reached[place], slot + 1)
        self._last[place] = slot

    def _drop(self, cause: str, row: int, slot: int, words: str) -> None:
        self._tell(cause, f"the reading of {self._labels[row]} at {self._clock.label(slot)} {words}")

    @property
    def next_at(self) -> float:
        """When to call `closed` even if nothing has come."""
        return self._deadline.next_at

    def closed(self, now: float, at_the_end: bool = False) -> list[Readings]:
        self._close(now, only_overdue=False)
        if at_the_end:
            near = [slot for slot in self._open if slot < self._reached.max(initial=0) + BELIEVED_AHEAD]
            self._close_before(max(near, default=0) + bool(near))
            for slot, cells in self._open.items():
                for row in np.array(list(self._places))[~np.isnan(cells[1])].tolist():
                    self._drop("early", row, slot, "is too far ahead of the others")
        closed, self._closed = self._closed, []
        return _joined(closed)

    def _close(self, now: float, only_overdue: bool) -> None:
        deadline = self._deadline
        deadline.take(self._reached, now)
        self._close_before(max(deadline.overdue(now), deadline.frontier - 1 - self._allowance if self._in_order else 0))
        while not only_overdue and (cells := self._open.get(self.next)) is not None:
            awaited = self._missed < SILENT_AFTER
            if np.isnan(cells[1, awaited if awaited.any() else slice(None)]).any():
                break
            self._close_before(self.next + 1)

    def _close_before(self, stop: int) -> None:
        if stop <= self.next:
            return
        for slot in sorted(self._open) if stop - self.next > len(self._open) else range(self.next, stop):
            if slot < stop and (cells := self._open.pop(slot, None)) is not None:
                self._missed = np.where(np.isnan(cells[1]), self._missed + 1, 0)
                self._closed.append(Readings(slot, cells[0, :, None], np.nan_to_num(cells[1, :, None])))
        if not self._closed or self._closed[-1].stop < stop:
            self._closed.append(
                Readings(stop - 1, np.full((len(self._places), 1), np.nan), np.zeros((len(self._places), 1)))
            )
        self.next = stop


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
